"""What the API shows: the store's records joined with what only the core and the monitor know."""

import sqlite3
from collections import Counter
from collections.abc import Iterable
from typing import cast

from broker.cluster.monitor import ConnectedNode, Monitor
from broker.core.queries import AttemptView, BatchOutlook, Outlook, Queries, TaskView
from broker.model.report import DEADLOCK, STATES, Record
from broker.server.engine.forecaster import Forecaster
from broker.server.engine.output import LiveOutput, after
from broker.store import reports, results
from broker.store.accounts import earned_between
from broker.store.batches import StoredBatch, batch_id, find_batch
from broker.store.clock import Clock
from broker.store.database import Database
from broker.store.records import figures
from broker.store.retention import MINUTES_KEPT_FOR
from broker.store.retries import latest_retry

TASKS_ASKED = 1000  # how many of a batch's waiting tasks are asked why


class Views:
    """Builds the statuses of nodes, batches and tasks."""

    def __init__(
        self,
        database: Database,
        queries: Queries,
        forecaster: Forecaster,
        monitor: Monitor,
        clock: Clock,
        output: LiveOutput,
    ) -> None:
        self._database, self._queries, self._forecaster = database, queries, forecaster
        self._monitor, self._clock, self._output = monitor, clock, output
        self._earnings: dict[tuple[str, str | None], tuple[int, tuple[float, ...]]] = {}

    def nodes(self, owner: str | None = None) -> list[Record]:
        return [self.node(connected, owner) for _, connected in sorted(self._monitor.present.items())]

    def node(self, connected: ConnectedNode, owner: str | None = None) -> Record:
        """With an owner, other people's tasks are shown without their names, and left out of its earnings."""
        running = [
            {
                **(self._name(one) if owner in (None, one.batch.owner) else {"id": None, "function": None}),
                "elapsed": one.run_time,
                "progress": one.progress,
                "suspended": one.suspended is not None,
            }
            for one in self._queries.attempts_on(connected.name, self._clock())
        ]
        return {**self._monitor.describe(connected), "running": running, **self.earned(connected.name, owner)}

    def for_volunteer(self, connected: ConnectedNode) -> Record:
        """With the attempts' numbers, by which it can name its tasks while it has no link."""
        node, attempts = self.node(connected), self._queries.attempts_on(connected.name, self._clock())
        for task, attempt in zip(node["running"], attempts, strict=True):
            task["attempt"] = attempt.id
        return node

    def _name(self, attempt: AttemptView) -> Record:
        batch = cast(StoredBatch, attempt.batch)
        function = reports.function_name(self._database.sql, batch.number, attempt.task)
        return {"id": batch.task_name(attempt.task), "function": function}

    def earned(self, name: str, owner: str | None) -> Record:
        """Minutes that are over are added up once and remembered."""
        sql, minute = self._database.sql, int(self._clock() // 60 * 60)
        until, past = self._earnings.get((name, owner), (0, (0.0,) * 4))
        if until < minute - MINUTES_KEPT_FOR + 60:  # later minutes may have been folded into an earlier day
            until, past = 0, (0.0,) * 4
        if until < minute:
            past = tuple(map(sum, zip(past, earned_between(sql, name, owner, until, minute), strict=True)))
            self._earnings[name, owner] = (minute, past)
        present = earned_between(sql, name, owner, minute, minute + 120)
        tasks, run_time, earned, energy = map(sum, zip(past, present, strict=True))
        return {"tasks": int(tasks), "run_time": run_time, "earned": earned, "energy": energy}

    def forget_earnings(self) -> None:
        """Results that are taken back no longer count in their minutes."""
        self._earnings.clear()

    async def statuses(self, owner: str | None, limit: int, wanted: reports.Filter) -> list[Record]:
        """The newest batches first."""
        outlook = await self._forecaster.outlook() if self._queries.batches() else {}
        running = self._queries.running_tasks().values()
        return self.statuses_of(
            reports.newest_batches(self._database.sql, owner, limit, wanted, set(running)), outlook
        )

    def statuses_of(self, rows: Iterable[sqlite3.Row], outlook: Outlook) -> list[Record]:
        running, suspended = Counter(self._queries.running_tasks().values()), self._queries.suspended_tasks()
        names = ((row, batch_id(row["number"])) for row in rows)
        return [self._status(row, running[name], suspended[name], outlook) for row, name in names]

    async def status(self, row: sqlite3.Row, forecast: bool = True) -> Record:
        """Without `forecast`, which takes time, an unfinished batch has no `predicted_finish`."""
        name, outlook = batch_id(row["number"]), Outlook()
        if forecast and name in self._queries.batches():
            outlook = await self._forecaster.outlook()
            row = find_batch(self._database.sql, name, None)  # more may have ended meanwhile
        return self.with_reasons(row, outlook)

    def with_reasons(self, row: sqlite3.Row, outlook: Outlook) -> Record:
        live = self.live(row).values()
        status = self.statuses_of([row], outlook)[0]
        reasons = Counter(task["reason"] for task in live if task["state"] == "waiting")
        if live and self._is_deadlocked():
            reasons = Counter({DEADLOCK: status["waiting"]})
        return status | {"reasons": [{"reason": why, "tasks": count} for why, count in reasons.most_common()]}

    def _is_deadlocked(self) -> bool:
        capacity = self._queries.capacity()
        if not 0 < capacity.slots == capacity.busy or not (
            parents := reports.waiting_parents(self._database.sql)
        ):
            return False
        started = self._queries.started(self._clock())
        return all(cast(StoredBatch, one.batch).seed_of(one.task) in parents for one in started)

    def _status(self, row: sqlite3.Row, running: int, suspended: int, outlook: Outlook) -> Record:
        """The row may be newer than the counts."""
        running = min(running, row["size"] - sum(row[state] for state in STATES[2:]))
        name, now = batch_id(row["number"]), self._clock()
        installs = self._queries.installs(name).items()
        return {
            **reports.status(row, running),
            "suspended": min(suspended, running),
            "suspect": reports.suspect_results(self._database.sql, row["number"]),
            "renting": self.renting(row),
            "retried_as": latest_retry(self._database.sql, row["number"]),
            "predicted_finish": predicted_finish(row, outlook.get(name), now),
            "elapsed": (row["finished"] or now) - row["received"],
            "installs": [{"node": node, "elapsed": now - since} for node, since in installs],
        }

    def renting(self, row: sqlite3.Row) -> str | None:
        """Why machines are rented for an unfinished batch, or are not. None if that is beside the point."""
        if row["finished"] is not None or not row["max_rent"]:
            return None
        if not self._queries.providers(self._clock()):
            return "the broker has no providers"
        return self._queries.why_rented(batch_id(row["number"]))

    def task(self, row: sqlite3.Row, index: int) -> TaskView | None:
        """While it is unfinished."""
        number = row["first_task"] + index
        return self._tasks(row, [number]).get(number)

    def progress(self, row: sqlite3.Row, index: int) -> Record:
        """The values stay text, since JSON proper has no NaN, which is what a loss often becomes."""
        attempt = task.attempt if (task := self.task(row, index)) else None
        fraction, values = self._output.progress.get(attempt.id if attempt else 0, (None, ""))
        return {"fraction": fraction, "values": values or "{}"}

    def printed(self, row: sqlite3.Row, index: int, attempt: int = 0, offset: int = 0) -> Record:
        """A task's output from this place on, over its attempts in the order that they were sent."""
        sql, number = self._database.sql, row["first_task"] + index
        task = self.task(row, index)
        outputs = reports.printed_from(sql, number, attempt)
        if task and (first := task.first_attempt) is not None and first >= attempt:
            outputs = [*(stored for stored in outputs if stored[0] < first), (first, *self._output.of(first))]
        text = ""
        for own, printed, length in outputs:
            text += after(printed, length, offset if own == attempt else 0)
            # A broker that has restarted knows none of a running attempt's until its node is back.
            attempt, offset = own, max(length, offset if own == attempt else 0)
        result, live = results.result_of(sql, number), _live(task, row["received"]) if task else {}
        state = result["state"] if result else live.get("state", "running")
        return {
            "text": text,
            "attempt": attempt,
            "offset": offset,
            "state": state,
            "progress": live.get("progress"),
            **({"reused": result["reused"]} if result and result["reused"] else {}),
        }

    def live(self, row: sqlite3.Row) -> dict[int, Record]:
        """The state of a batch's running tasks, and of the first of those that wait, by task id."""
        queries, name = self._queries, batch_id(row["number"])
        if name not in queries.batches():
            return {}
        running = [task for task, batch in queries.running_tasks().items() if batch == name]
        waiting = queries.first_tasks(name, TASKS_ASKED) + queries.blocked_tasks(name, TASKS_ASKED)
        return self.live_of(row, running + waiting)

    def live_among(self, row: sqlite3.Row, start: int, most: int) -> dict[int, Record]:
        """Likewise, for the unfinished ones among `most` tasks from this position on."""
        return self.live_of(row, range(row["first_task"] + start, row["first_task"] + start + most))

    def live_of(self, row: sqlite3.Row, ids: Iterable[int]) -> dict[int, Record]:
        return {number: _live(task, row["received"]) for number, task in self._tasks(row, ids).items()}

    def _tasks(self, row: sqlite3.Row, ids: Iterable[int]) -> dict[int, TaskView]:
        present = self._monitor.present
        paused = sorted(name for name, one in present.items() if one.state == "paused" and not one.joined)
        return self._queries.tasks(batch_id(row["number"]), ids, self._clock(), paused)

    async def report(self, row: sqlite3.Row) -> Record:
        live, present = self.live(row), [figures(node) for node in self._queries.nodes()]
        name = batch_id(row["number"])
        return await self._database.read(
            lambda sql: reports.report(sql, find_batch(sql, name, None), live, present)
        )


def predicted_finish(row: sqlite3.Row, outlook: BatchOutlook | None, now: float) -> float | None:
    """Seconds from the batch's receipt. Once it has finished, the time that it took."""
    if row["finished"] is not None:
        return float(row["finished"] - row["received"])
    if outlook is None or outlook.finish is None:
        return None
    return max(outlook.finish, float(now - row["received"]))


def _live(task: TaskView, received: float) -> Record:
    either: Record = {"predicted_at_acceptance": task.predicted_at_acceptance}
    if task.unreachable:
        either["unreachable_on"] = list(task.unreachable)
    if (attempt := task.attempt) is None:
        return {"state": "waiting", "reason": task.reason, **either}
    return {
        "state": "running",
        "node": attempt.node,
        "tier": attempt.tier,
        "slot": attempt.slot,
        "start": attempt.start - received,
        "progress": attempt.progress,
        "predicted_finish": attempt.expected_end - received,
        "suspended": attempt.suspended or False,
        **({"starved": True} if attempt.starving else {}),
        "predicted_response_time": task.predicted_when_sent,
        **either,
    }
