"""What the API shows: the store's records joined with what only the core and the monitor know."""

import itertools
import sqlite3
from collections import Counter
from collections.abc import Mapping
from typing import cast

from broker.cluster.monitor import ConnectedNode, Monitor
from broker.core.machine import Core
from broker.core.model import Attempt, Place, Task
from broker.core.reasons import why_waiting
from broker.model.report import Record
from broker.server.output import LiveOutput, after
from broker.store import reports, results
from broker.store.accounts import earned_between
from broker.store.batches import StoredBatch, batch_id, find_batch, task_id
from broker.store.clock import Clock
from broker.store.database import Database
from broker.store.records import figures
from broker.store.retention import MINUTES_KEPT_FOR

TASKS_ASKED = 1000  # how many of a batch's waiting tasks are asked why


class Views:
    """Builds the statuses of nodes, batches and tasks."""

    def __init__(
        self, database: Database, core: Core, monitor: Monitor, clock: Clock, output: LiveOutput
    ) -> None:
        self._output = output
        self._database, self._core, self._monitor, self._clock = database, core, monitor, clock
        self._earnings: dict[str, tuple[int, tuple[float, ...]]] = {}

    def nodes(self, owner: str | None = None) -> list[Record]:
        return [self.node(connected, owner) for _, connected in sorted(self._monitor.present.items())]

    def node(self, connected: ConnectedNode, owner: str | None = None) -> Record:
        """With an owner, other people's tasks are shown without their names."""
        slots = connected.node.slots if connected.node else []
        running = []
        for attempt in (slot.attempts[0] for slot in slots if slot.attempts):
            named = self._name(attempt.task) if owner in (None, _batch(attempt.task).owner) else {}
            doing = {"progress": attempt.progress, "suspended": attempt.suspended_at is not None}
            running.append(
                {
                    "id": None,
                    "function": None,
                    **named,
                    "elapsed": attempt.run_time_at(self._clock()),
                    **doing,
                }
            )
        return {**self._monitor.describe(connected), "running": running, **self._earned(connected.name)}

    def _name(self, task: Task) -> Record:
        batch = _batch(task)
        function = reports.function_name(self._database.sql, batch.number, task.id)
        return {"id": task_id(batch.number, task.id - batch.first_task), "function": function}

    def _earned(self, name: str) -> Record:
        """Minutes that are over are added up once and remembered."""
        sql, minute = self._database.sql, int(self._clock() // 60 * 60)
        until, past = self._earnings.get(name, (0, (0.0,) * 4))
        if until < minute - MINUTES_KEPT_FOR + 60:  # later minutes may have been folded into an earlier day
            until, past = 0, (0.0,) * 4
        if until < minute:
            past = tuple(map(sum, zip(past, earned_between(sql, name, until, minute), strict=True)))
            self._earnings[name] = (minute, past)
        present = earned_between(sql, name, minute, minute + 120)
        tasks, run_time, earned, energy = map(sum, zip(past, present, strict=True))
        return {"tasks": int(tasks), "run_time": run_time, "earned": earned, "energy": energy}

    def running(self) -> dict[int, Task]:
        """The tasks that are on nodes, by id."""
        return {a.task.id: a.task for a in self._core.lifecycle.attempts.values() if a.ending is None}

    def unfinished(self, row: sqlite3.Row) -> Mapping[int, Task]:
        """The batch's tasks that the core has, by id."""
        batch = self._core.lifecycle.batches.get(batch_id(row["number"]))
        return batch.tasks if batch else {}

    def statuses(self, owner: str | None, limit: int) -> list[Record]:
        """The newest batches first."""
        running = Counter(task.batch.id for task in self.running().values())
        rows = reports.newest_batches(self._database.sql, owner, limit)
        return [
            {**reports.status(row, running[batch_id(row["number"])]), "installs": self._installs(row)}
            for row in rows
        ]

    def status(self, row: sqlite3.Row) -> Record:
        live = self.live(row).values()
        status = reports.status(row, sum(task["state"] == "running" for task in live))
        reasons = Counter(task["reason"] for task in live if task["state"] == "waiting")
        return {
            **status,
            "reasons": [{"reason": why, "tasks": count} for why, count in reasons.most_common()],
            "installs": self._installs(row),
        }

    def _installs(self, row: sqlite3.Row) -> list[Record]:
        """The nodes that are installing the batch's packages."""
        batch = self._core.lifecycle.batches.get(batch_id(row["number"]))
        environment = cast(StoredBatch, batch).environment if batch else None
        return [
            {"node": name, "elapsed": self._clock() - setup.since}
            for name, node in self._core.fleet.nodes.items()
            if (setup := node.packages.get(environment)) and setup.state == "installing"
        ]

    def printed(self, row: sqlite3.Row, index: int, attempt: int = 0, offset: int = 0) -> Record:
        """A task's output from this place on, over its attempts in the order that they were sent."""
        sql, number = self._database.sql, row["first_task"] + index
        task = self.unfinished(row).get(number)
        outputs = [tuple(stored) for stored in reports.printed_from(sql, number, attempt)]
        if task and task.attempts and (first := task.attempts[0].id) >= attempt:
            outputs = [*(stored for stored in outputs if stored[0] < first), (first, *self._output.of(first))]
        text = ""
        for own, printed, length in outputs:
            text += after(printed, length, offset if own == attempt else 0)
            attempt, offset = own, length
        result, live = results.result_of(sql, number), self.live_task(task) if task else {}
        state = result["state"] if result else live.get("state", "running")
        return {
            "text": text,
            "attempt": attempt,
            "offset": offset,
            "state": state,
            "progress": live.get("progress"),
        }

    def live(self, row: sqlite3.Row) -> dict[int, Record]:
        """The state of a batch's running tasks, and of the first of those that wait, by task id."""
        batch = self._core.lifecycle.batches.get(batch_id(row["number"]))
        if batch is None:
            return {}
        tasks = [task for task in self.running().values() if task.batch is batch]
        tasks += itertools.islice(batch.tasks.values(), TASKS_ASKED)
        blocked = itertools.islice(self._core.waiting.blocked.values(), 100 * TASKS_ASKED)
        tasks += itertools.islice((task for task in blocked if task.batch is batch), TASKS_ASKED)
        reasons: dict[object, str] = {}
        return {task.id: self.live_task(task, reasons) for task in tasks}

    def live_among(self, row: sqlite3.Row, start: int, most: int) -> dict[int, Record]:
        """Likewise, for the unfinished ones among `most` tasks from this position on."""
        tasks, first = self.unfinished(row), row["first_task"] + start
        reasons: dict[object, str] = {}
        return {n: self.live_task(tasks[n], reasons) for n in range(first, first + most) if n in tasks}

    def live_task(self, task: Task, reasons: dict[object, str] | None = None) -> Record:
        if task.place is Place.SENT:
            attempt = min(task.attempts, key=lambda one: one.suspended_at is not None)
            end = max(attempt.start + attempt.duration, self._clock()) + attempt.slot.node.round_trip
            return {
                "state": "running",
                "node": attempt.slot.node.name,
                "tier": attempt.slot.node.tier,
                "slot": attempt.slot.number,
                "start": (attempt.first_start or attempt.start) - task.received,
                "progress": attempt.progress,
                "predicted_finish": end - task.received,
                "suspended": attempt.suspended_at is not None and _why_suspended(attempt),
                "predicted_response_time": task.predicted_response,
                "predicted_at_acceptance": task.predicted_at_acceptance,
            }
        reasons = {} if reasons is None else reasons
        alike = (task.place, bool(task.answers), not task.waits, task.needs, task.memory, task.slot)
        if alike not in reasons:
            reasons[alike] = why_waiting(task, self._core.fleet)
        return {
            "state": "waiting",
            "reason": reasons[alike],
            "predicted_at_acceptance": task.predicted_at_acceptance,
        }

    async def report(self, row: sqlite3.Row) -> Record:
        live, present = self.live(row), [figures(node) for node in self._core.fleet.nodes.values()]
        name = batch_id(row["number"])
        return await self._database.read(
            lambda sql: reports.report(sql, find_batch(sql, name, None), live, present)
        )


def _batch(task: Task) -> StoredBatch:
    return cast(StoredBatch, task.batch)


def _why_suspended(attempt: Attempt) -> str:
    return "its node's owner has paused it" if attempt.slot.frozen else "a more urgent task has its slot"
