"""Decides whether a guest's result is accepted, by running its task again under another owner.

Whether a result is checked is drawn only once it has arrived, and a replica is an ordinary attempt, so a
guest cannot tell. Once a member has answered, only members run the task again, so guests never outvote one.
"""

import random
from dataclasses import replace
from functools import lru_cache

from msgspec import structs

from broker.common.messages.attempts import Outcome
from broker.core.commands import Command, Compare, RecordStanding, Retract
from broker.core.lifecycle import Lifecycle, reason
from broker.core.placement.fleet import Fleet
from broker.core.specs import NO_LINKS, CoreConfig, GuestSpec, Links, TaskSpec
from broker.core.state.attempt import Answer, Attempt
from broker.core.state.guest import Guest
from broker.core.state.task import Task
from broker.core.state.transitions import TaskState, Wait
from broker.core.state.waiting import Waiting
from broker.model.options import ResolvedOptions

MOST_ANSWERS = 3
NOT_REPEATABLE = (
    "three runs gave three different answers, so the task is not repeatable and a guest's result cannot be "
    "checked; take its randomness from `random` or NumPy, or give it a tolerance, verify='never' or "
    "guests=False"
)


def _obviously_same(one: Outcome, other: Outcome) -> bool | None:
    """None if only their decoded values can tell."""
    if one["ending"] != other["ending"]:
        return False
    if one["ending"] == "raised":  # a message may hold a path or an address
        return one["fault"]["type"] == other["fault"]["type"]
    if set(one.get("files", ())) != set(other.get("files", ())):
        return False
    return (one.get("value"), one.get("digest")) == (other.get("value"), other.get("digest")) or None


def _is_copy(one: Outcome, other: Outcome) -> bool:
    return one["ending"] == "succeeded" and _obviously_same(one, other) is True


def _standing(answer: Answer) -> float:
    return float("inf") if answer.guest is None else answer.guest.streak


def _afresh(spec: TaskSpec) -> TaskSpec:
    """For a finished task that is to run again: its parents have succeeded, and its checkpoint is gone."""
    links = Links(takes_inputs=True) if spec.links.takes_inputs else NO_LINKS
    return structs.replace(spec, options=_always_checked(spec.options), links=links, checkpoint=None)


@lru_cache(maxsize=16)
def _always_checked(options: ResolvedOptions) -> ResolvedOptions:
    return replace(options, verify="always")


class Verification:
    """The guests, and the results that wait for a verdict."""

    def __init__(
        self,
        config: CoreConfig,
        fleet: Fleet,
        waiting: Waiting,
        lifecycle: Lifecycle,
        commands: list[Command],
    ) -> None:
        self.guests: dict[str, Guest] = {}
        self.accepted: list[Answer] = []  # for the caller to learn from
        self._fleet, self._waiting, self._lifecycle, self._commands = fleet, waiting, lifecycle, commands
        self._random = random.Random(config.check_seed)

    def known(self, guest: GuestSpec) -> Guest:
        """The one record of a guest that has just joined."""
        known = self.guests.setdefault(guest.key, Guest(**guest._asdict()))
        known.address = guest.address
        return known

    def offer(self, attempt: Attempt, outcome: Outcome, now: float) -> None:
        """An attempt has been closed, but not recorded, with a result or an exception as plain data."""
        task, answer = attempt.task, Answer(attempt, outcome, attempt.slot.node.guest)
        self._lifecycle.hold_answer(answer, now)
        if len(task.answers) > 1:
            self._compare(task, now)
        elif answer.guest and self._wants_check(task, answer.guest):
            self._lifecycle.admit(task, now)
        else:
            if answer.guest:
                answer.guest.unchecked += 1
                if not self._lifecycle.graph.has_children(task):
                    spec = structs.replace(task.spec, charged=task.failures.charged)
                    self._lifecycle.unchecked.add(answer.guest.key, task.batch, spec)
            self._accept(task, answer, [], now)

    def restored(self, task: Task, now: float) -> None:
        """It has answers from before the broker started. If it also has an attempt, they were compared."""
        if task.attempts:
            self._lifecycle.choose_checkers(task)
            task.needs = task.wants
        elif len(task.answers) > 1:
            self._waiting.move(task, TaskState.ADMITTING)
            self._compare(task, now)
        else:
            self._lifecycle.admit(task, now)

    def _compare(self, task: Task, now: float) -> None:
        matches = [_obviously_same(one.outcome, task.answers[-1].outcome) for one in task.answers[:-1]]
        if None in matches:
            self._waiting.wait(task, Wait.COMPARISON)
            self._commands.append(Compare(task, task.answers, matches))
        else:
            self.compared(task, task.answers, [bool(match) for match in matches], now)

    def _wants_check(self, task: Task, guest: Guest) -> bool:
        """A result that feeds other tasks is always checked, since it could not be taken back from them."""
        sure = task.options.verify == "always" or self._lifecycle.graph.has_children(task)
        check = task.options.verify != "never" and (sure or self._random.random() < guest.check_rate)
        guest.checked_share += 0.1 * (check - guest.checked_share)
        self._fleet.guest_changed(guest)
        return check

    def compared(self, task: Task, answers: tuple[Answer, ...], matches: list[bool], now: float) -> None:
        """`matches` says of each earlier answer whether it is the same as the last."""
        if task.answers is not answers:  # it was cancelled meanwhile
            return
        agreeing = [one for one, same in zip(answers, [*matches, True], strict=True) if same]
        if len(agreeing) > 1:
            systems = {answer.attempt.node_spec.system for answer in agreeing}
            for answer in answers:
                if answer.attempt.node_spec.system in systems:
                    self._judge(answer, answer in agreeing, now)
                elif answer.guest:  # it may be honest, but nothing shows that
                    self._withhold_pay(answer, "unconfirmed")
            trusted = max(agreeing, key=_standing)
            # The first to give those very bytes has the credit.
            best = next(one for one in agreeing if one is trusted or _is_copy(one.outcome, trusted.outcome))
            self._accept(task, best, [answer for answer in agreeing if answer is not best], now)
        elif len(answers) < MOST_ANSWERS:
            self._lifecycle.admit(task, now)
        else:
            self._lifecycle.finish(task, "failed", now, reason("NotRepeatable", NOT_REPEATABLE))

    def _judge(self, answer: Answer, right: bool, now: float) -> None:
        attempt, guest = answer.attempt, answer.guest
        if guest is None:  # two runs on members differ, so the task is at fault
            return
        if right:
            guest.streak, guest.confirmed = guest.streak + 1, guest.confirmed + 1
            self._commands.append(RecordStanding(guest))
            return
        guest.streak, guest.checked_share = 0, 1.0
        # A checkpoint that leaves out a generator makes an honest run differ, so this excludes nobody.
        guest.refuted += attempt.resumes is None
        self._fleet.guest_changed(guest)
        self._withhold_pay(answer, "refuted")
        self._commands.append(RecordStanding(guest))
        self._retract(guest, now)

    def _withhold_pay(self, answer: Answer, verdict: str) -> None:
        bill = answer.attempt.bill
        answer.attempt.task.batch.spent -= bill.cost
        bill.verdict = verdict
        bill.computation_cost = bill.communication_cost = bill.energy_cost = 0.0

    def _retract(self, guest: Guest, now: float) -> None:
        """Run again, with a check, the tasks whose results rest on this guest's word alone."""
        retraction = Retract(guest.key, [])
        self._commands.append(retraction)  # ahead of whatever becomes of those tasks
        for batch, specs in self._lifecycle.unchecked.take(guest.key).items():
            if not batch.stopped:
                batch.unfinished += len(specs)
                retraction.tasks += self._lifecycle.receive(batch, [_afresh(spec) for spec in specs], now)

    def _accept(self, task: Task, answer: Answer, confirming: list[Answer], now: float) -> None:
        for other in confirming:
            other.attempt.bill.verdict = "confirming"
        outcome = answer.outcome
        answer.attempt.bill.verdict = outcome["ending"]
        answer.checked = "confirmed" if confirming else "unchecked" if answer.guest else None
        self.accepted += [answer, *confirming]
        failed = outcome["ending"] == "raised"
        fault, node = outcome.get("fault") if failed else None, answer.attempt.slot.node.name
        self._lifecycle.finish(task, "failed" if failed else "succeeded", now, fault, node, outcome)
