"""Which nodes are asked to install an environment.

Every node is asked whether it has one, which is quick. It installs it only if the tasks would end sooner for
that, counting the time that it takes. No task is sent to a node before it is ready.
"""

import itertools
import math

from broker.common.messages.attempts import Environment, Prepared
from broker.core.commands import Command, Install
from broker.core.placement.fit import could_run
from broker.core.placement.fleet import Fleet
from broker.core.prediction.work import is_sized, work_of
from broker.core.state.batch import Batch
from broker.core.state.node import UNCHECKED, Node, Setup
from broker.core.state.task import Task
from broker.core.state.transitions import TaskState
from broker.core.state.waiting import Waiting

PERIOD = 1.0  # seconds between decisions, and the longest that one waits for nodes to answer
FIRST_GUESS, GUESS_A_PACKAGE = 3.0, 1.5  # seconds to install, on a node that has not yet been timed
GUESS_FOR_CONDA = 15.0
RETRY, RETRY_INSTALLS = 60.0, 20  # seconds, and installs' lengths, before one that left some out is redone
TASKS_ASKED = 200  # of each batch


class Setups:
    """The environments of the unfinished batches."""

    def __init__(self, fleet: Fleet, waiting: Waiting, commands: list[Command]) -> None:
        self.next_wake = math.inf
        self._early: dict[Environment, dict[Node, Setup]] = {}  # answers that wait for the other nodes'
        self._fleet, self._waiting, self._commands = fleet, waiting, commands
        self._batches: dict[Environment, dict[Batch, None]] = {}
        self._checked: dict[
            tuple[Environment, bool], object
        ] = {}  # the table whose nodes have all been asked

    def batch_began(self, batch: Batch, environment: Environment, now: float) -> None:
        """A new batch gets a new try where an install failed, since the cause may have passed."""
        idle, guests = environment not in self._batches, batch.environments[environment]
        self._batches.setdefault(environment, {})[batch] = None
        if self._checked.get(kind := (environment, guests)) is not self._fleet.table:
            setups = []
            for node in (node for node in self._fleet.table.nodes if guests or not node.guest):
                setup = node.packages.get(environment, UNCHECKED)
                rested = now - setup.since > max(RETRY, RETRY_INSTALLS * (node.setup_time or 0.0))
                unused = idle or setup.state == "no_python"
                if setup.state == "failed" or (
                    setup.state != "refused" and setup.reason and rested and unused
                ):
                    del node.packages[environment]
                    self._fleet.table.forget_needs()
                self._check(node, environment, now)
                setups.append(node.packages[environment])
            if all(setup.state == "ready" and not setup.reason for setup in setups):
                self._checked = {**dict(list(self._checked.items())[-8:]), kind: self._fleet.table}
            else:
                self.next_wake = now

    def batch_ended(self, batch: Batch) -> None:
        for environment in batch.environments:
            del self._batches[environment][batch]
            if not self._batches[environment]:
                del self._batches[environment]

    def node_ready(self, node: Node, now: float) -> None:
        for environment, batches in self._batches.items():
            if not node.guest or any(batch.environments[environment] for batch in batches):
                self._check(node, environment, now)
        self.look_again(now)

    def look_again(self, now: float) -> None:
        if self._batches:
            self.next_wake = min(self.next_wake, now)

    def _check(self, node: Node, environment: Environment, now: float) -> None:
        if environment not in node.packages:
            node.packages[environment] = Setup("checking", since=now)
            self._commands.append(Install(node.name, environment, build=False))

    def answered(self, node: Node, environment: Environment, prepared: Prepared, now: float) -> None:
        before = node.packages.get(environment, UNCHECKED)
        if before.state == "installing" and prepared.state == "ready":
            node.setup_time = now - before.since
        setup = Setup(prepared.state, prepared.reason, now)
        if before.state == "checking" and setup.state == "ready":
            self._early.setdefault(environment, {})[node] = setup
        else:
            self._early.get(environment, {}).pop(node, None)
            node.packages[environment] = setup
            self._fleet.table.forget_needs()
        self._release_early(now)
        self.look_again(now)

    def _release_early(self, now: float) -> None:
        """Nodes become ready together, or the first to answer would get the tasks whatever it costs."""
        for environment, answers in list(self._early.items()):
            others = (
                node.packages.get(environment) for node in self._fleet.table.nodes if node not in answers
            )
            asked = [setup.since for setup in others if setup and setup.state == "checking"]
            if now < (until := max(asked, default=-math.inf) + PERIOD):
                self.next_wake = min(self.next_wake, until)
                continue
            for node, setup in self._early.pop(environment).items():
                node.packages[environment] = setup
            self._fleet.table.forget_needs()
            self._waiting.unblock()

    def consider(self, now: float) -> None:
        self.next_wake = math.inf
        self._release_early(now)
        for environment, batches in self._batches.items():
            setups = [node.packages.get(environment, UNCHECKED) for node in self._fleet.table.nodes]
            if not any(setup.state == "buildable" for setup in setups):
                continue
            if any(setup.state == "checking" and now < setup.since + PERIOD for setup in setups):
                self.next_wake = min(self.next_wake, now + PERIOD)
                continue
            unfinished = sum(batch.unfinished for batch in batches)
            firsts = [
                task
                for batch in batches
                for task in itertools.islice(batch.tasks.values(), TASKS_ASKED)
                if task.wants.environment == environment
            ]
            blocked = [
                task for task in self._waiting.blocked.values() if task.wants.environment == environment
            ]
            unsent = sorted(
                (task for task in firsts + blocked if task.state is not TaskState.SENT), key=lambda t: -t.due
            )
            for task in {(task.wants, task.options.memory): task for task in unsent}.values():
                if self._build_for(task, environment, unfinished, now):
                    self.next_wake = min(self.next_wake, now + PERIOD)

    def _build_for(self, task: Task, environment: Environment, count: int, now: float) -> bool:
        """On the cheapest nodes first. Returns whether any is left that might be worth it later."""
        able = [node for node in self._fleet.table.nodes if could_run(task, node)]
        states = {node: node.packages.get(environment, UNCHECKED).state for node in able}
        have = [node for node in able if states[node] in ("ready", "installing")]
        slots = sum(len(node.working) // task.wants.cores for node in have)
        speed = sum(len(node.working) // task.wants.cores * node.mips for node in have)
        fastest, work, left = max((node.mips for node in have), default=0.0), work_of(task), False
        guess = FIRST_GUESS + GUESS_A_PACKAGE * (len(environment.packages) + 3 * len(environment.pip))
        guess += GUESS_FOR_CONDA * bool(environment.conda)
        for node in sorted(able, key=lambda node: node.price_a_second / node.mips):
            if states[node] != "buildable":
                continue
            setup = guess if node.setup_time is None else node.setup_time
            if not slots:
                worth_it = True
            elif is_sized(task):
                there = setup + work / node.mips
                sooner = count > slots and count * work / speed > there
                worth_it = sooner or now + there <= task.due < now + work / fastest
            else:
                worth_it = count > slots and "ready" not in states.values()
            if worth_it or now - task.received > max(2 * setup, work / node.mips):
                node.packages[environment] = Setup("installing", since=now)
                self._commands.append(Install(node.name, environment, build=True))
                slots += len(node.working) // task.wants.cores
                speed += len(node.working) // task.wants.cores * node.mips
                fastest = max(fastest, node.mips)
                if not worth_it:  # it has waited for longer than an install takes, so one more node joins in
                    return True
            else:
                left = True
        return left
