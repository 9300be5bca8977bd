"""Feeds the core events by hand. Plans are made at once, and every invariant is checked after each event."""

import itertools

from broker.common.messages.jobs import Environment, Prepared
from broker.core import commands, events
from broker.core.machine import Core
from broker.core.model import Batch, CoreConfig, Needs, Node, Prices, Task
from broker.scheduling.registry import get_policy
from tests.core import invariants


class Rig:
    def __init__(self, policy="min-v", **config):
        self.core = Core(get_policy(policy), CoreConfig(**config))
        self.now = 0.0
        self.commands = []
        self.results = {}  # by task
        self._ids = itertools.count()

    def tell(self, event):
        asked = []
        for command in self.core.handle(event, self.now):
            self.commands.append(command)
            if isinstance(command, commands.MakePlan):
                asked.append(command.round)
            elif isinstance(command, commands.RecordResult):
                assert command.task not in self.results
                self.results[command.task] = command
        invariants.check(self.core)
        for one in asked:
            self.tell(events.PlanMade(one, self.core.policy.plan(one.problem, one.search)))

    def wait(self, seconds):
        end = self.now + seconds
        while self.core.next_wake <= end:
            self.now = max(self.now, self.core.next_wake)
            self.tell(events.Tick())
        self.now = end

    def join(self, name, price=1.0, memory=1000.0, slots=1, mips=1000.0, guest=None):
        node = Node(name, "fog", Prices(price, 0.0, 0.0), slots, mips, memory, 0.001, guest=guest)
        self.tell(events.NodeJoined(node))
        return node

    def leave(self, name, lost=True):
        self.tell(events.NodeLeft(name, "it went silent", lost))

    def prepared(self, name, pip, state="ready", reason=""):
        self.tell(events.PackagesInstalled(name, Environment(pip=pip), Prepared(state, reason)))

    def submit(
        self, count=1, budget=None, pip=(), cores=1, owner="", share=1.0, function="function", **options
    ):
        guests = options.pop("guests", False)
        wants = Needs(environment=Environment(pip=pip) if pip else None, cores=cores, guests=guests)
        batch, estimate = Batch(f"b{next(self._ids)}", count, budget), self.core.estimator.of(function)
        batch.owner, batch.share = owner, share
        tasks = [
            Task(next(self._ids), batch, estimate, self.now, wants=wants, **options) for _ in range(count)
        ]
        self.tell(events.TasksArrived(batch, tasks))
        return tasks

    def end(self, attempt, ending="succeeded", seconds=0.01, **fields):
        self.wait(seconds)
        if ending in ("raised", "crashed", "missing"):
            fields["fault"] = {"type": ending, "message": "what went wrong", "traceback": ""}
        self.tell(events.AttemptsEnded([{"id": attempt.id, "ending": ending, "run_time": seconds, **fields}]))

    def end_on(self, task, name, ending="succeeded", **fields):
        """End the task's one attempt, which must be on this node."""
        assert where(task) == [name]
        self.end(task.attempts[0], ending, **fields)

    def issued(self, kind):
        return [command for command in self.commands if isinstance(command, kind)]

    def state(self, task):
        return self.results[task].state if task in self.results else None

    def error(self, task):
        return "{type}: {message}".format(**self.results[task].fault)


def where(task):
    return [attempt.slot.node.name for attempt in task.attempts]
