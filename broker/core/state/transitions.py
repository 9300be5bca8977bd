"""The core's states and their legal moves. docs/architecture.md draws these tables."""

from enum import StrEnum, auto


class TaskState(StrEnum):
    ADMITTING = auto()  # where it is to wait is about to be decided
    HELD = auto()  # it could not run even on a free slot
    QUEUED = auto()  # it lacks only a place to run
    PLANNED = auto()  # it has a slot in the plan, or is in the round that is being planned
    SENT = auto()  # it has one or two attempts under way
    DONE = auto()


class Wait(StrEnum):
    """What a held or queued task waits for."""

    PARENTS = auto()
    INPUTS = auto()  # its parents' results, from the store
    DEADLINE = auto()  # one that is derived from its batch's `finish_by`
    TURN = auto()  # in the schedule for its batch's `finish_by`
    COMPARISON = auto()  # of the answers that its attempts gave
    NODE = auto()  # it fits none that takes work
    SIZE = auto()  # it has a deadline, but nothing is known of its work
    CORES = auto()  # several slots of one node at once
    SPARE_SLOT = auto()  # it has no deadline
    PLAN = auto()  # the next round, or a later one if it is beyond the horizon


class AttemptState(StrEnum):
    SENT = auto()  # it runs, or waits on its node behind others
    SUSPENDED = auto()  # by its node's owner or for an urgent task; or its node cannot be reached
    CLOSED = auto()  # its end is decided and billed, but it still holds its slot
    RELEASED = auto()  # its node has reported its end, or has gone


class NodeState(StrEnum):
    JOINING = auto()
    READY = auto()  # the one state in which it takes work
    DRAINING = auto()  # it may finish what it has
    PAUSED = auto()  # it lends no slot
    QUARANTINED = auto()
    DRAINED = auto()  # by the operator; it may finish what it has
    DISCONNECTED = auto()  # it cannot be reached, and may still be working
    GONE = auto()  # if it comes back, it gets a new record


class MachineState(StrEnum):
    """Of one that is rented."""

    WANTED = auto()  # it boots, or takes work
    DRAINING = auto()  # it may finish what it has
    ENDING = auto()  # its provider has been told to end it


_T, _A, _N, _M = TaskState, AttemptState, NodeState, MachineState

TASK_MOVES = {
    _T.ADMITTING: {_T.ADMITTING, _T.HELD, _T.QUEUED, _T.SENT, _T.DONE},
    _T.HELD: {_T.ADMITTING, _T.DONE},
    _T.QUEUED: {_T.ADMITTING, _T.QUEUED, _T.PLANNED, _T.SENT, _T.DONE},
    _T.PLANNED: {_T.ADMITTING, _T.QUEUED, _T.SENT, _T.DONE},
    _T.SENT: {_T.ADMITTING, _T.HELD, _T.PLANNED, _T.SENT, _T.DONE},
    _T.DONE: set(),
}
WAITS_IN = {
    **dict.fromkeys((Wait.PARENTS, Wait.INPUTS, Wait.DEADLINE, Wait.TURN, Wait.COMPARISON), _T.HELD),
    **dict.fromkeys((Wait.NODE, Wait.SIZE, Wait.CORES, Wait.SPARE_SLOT, Wait.PLAN), _T.QUEUED),
}
ATTEMPT_MOVES = {
    _A.SENT: {_A.SUSPENDED, _A.CLOSED},
    _A.SUSPENDED: {_A.SENT, _A.CLOSED},
    _A.CLOSED: {_A.RELEASED},
    _A.RELEASED: set(),
}
NODE_MOVES = {
    _N.JOINING: {_N.READY, _N.PAUSED, _N.QUARANTINED, _N.DRAINED, _N.DISCONNECTED},
    _N.READY: {_N.DRAINING, _N.PAUSED, _N.QUARANTINED, _N.DISCONNECTED},
    _N.DRAINING: {_N.DRAINING, _N.PAUSED, _N.DISCONNECTED},
    _N.PAUSED: {_N.READY, _N.DRAINING, _N.PAUSED, _N.QUARANTINED, _N.DRAINED, _N.DISCONNECTED},
    _N.QUARANTINED: {_N.READY, _N.DRAINING, _N.PAUSED, _N.DISCONNECTED},
    _N.DRAINED: {_N.DRAINING, _N.PAUSED, _N.DISCONNECTED},
    _N.DISCONNECTED: {_N.GONE},
    _N.GONE: set(),
}
MACHINE_MOVES = {_M.WANTED: {_M.DRAINING}, _M.DRAINING: {_M.WANTED, _M.ENDING}, _M.ENDING: set()}


class IllegalMove(RuntimeError):
    """A fault in the core. The broker stops, and its next start reads the store."""

    def __init__(self, what: str, before: StrEnum, after: StrEnum) -> None:
        super().__init__(f"{what} cannot go from {before} to {after}")
