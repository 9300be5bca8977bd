"""Gathers each page. The event loop only copies a bounded amount from the core; a thread reads and draws."""

import asyncio
import datetime
import heapq
import sqlite3
from collections import Counter
from collections.abc import Awaitable, Callable

from markupsafe import Markup

from broker.core.queries import AttemptView, Outlook
from broker.model.report import Record
from broker.server.api.nodes import volunteers_of
from broker.server.dashboard import batch_page, documents, overview, task_page
from broker.server.dashboard.cache import PageCache
from broker.server.dashboard.charts import Ends, charts
from broker.server.dashboard.forms import Choice
from broker.server.dashboard.graph_chart import graph_card
from broker.server.dashboard.ledger_page import ledger_page
from broker.server.dashboard.machines_card import machines_card
from broker.server.dashboard.markup import join, rows_of
from broker.server.service import Service
from broker.store import reports
from broker.store.accounts import accounts
from broker.store.batches import batch_id, find_batch
from broker.store.graphs import read_graph
from broker.store.timelines import Bar, read_figures


class Pages:
    """The caller must have checked that a batch is the viewer's to see: its pages are shared."""

    def __init__(self, service: Service) -> None:
        self._service, self._cache = service, PageCache()

    def forget(self) -> None:
        self._cache.forget()

    async def front(self, owner: str | None) -> Markup:
        risks = await self._risks()

        async def make() -> Markup:
            nodes = self._nodes(owner, 1, overview.GLANCE)
            batches = await self._batches(owner, risks, Choice(), 1, overview.GLANCE)
            return join(await asyncio.to_thread(overview.overview, nodes, batches), self._machines(owner, 3))

        return await self._cache.get(("overview", owner), make)

    async def nodes(self, owner: str | None, page: int) -> Markup:
        async def make() -> Markup:
            nodes = self._nodes(owner, page, overview.PAGE)
            listed = await asyncio.to_thread(overview.node_list, nodes, page)
            return join(listed, self._machines(owner, overview.PAGE))

        return await self._cache.get(("nodes", owner, page), make)

    async def batches(self, owner: str | None, choice: Choice, page: int) -> Markup:
        risks = await self._risks()

        async def make() -> Markup:
            batches = await self._batches(owner, risks, choice, page, overview.PAGE)
            return await asyncio.to_thread(overview.batch_list, batches, choice, page)

        return await self._cache.get(("batches", owner, choice, page), make)

    async def ledger(self, owner: str | None, choice: Choice) -> Markup:
        def read(sql: sqlite3.Connection) -> Markup:
            return ledger_page(accounts(sql, *choice.period, owner, self._service.clock()), choice, owner)

        return await self._cache.get(("ledger", owner, choice), lambda: self._service.database.read(read))

    async def batch(self, row: sqlite3.Row, show: str, page: int) -> Markup:
        """In pieces, so that the slow ones do not hold back the quick."""
        name, final, get = batch_id(row["number"]), row["finished"] is not None, self._cache.get
        risks = {} if final else await self._risks()
        views, database = self._service.views, self._service.database
        now = views.statuses_of([row], risks)[0]
        # All that can still change once it has finished.
        version = (
            name,
            final,
            row["warnings"],
            now["suspect"],
            now["retracted"],
            now["retried_as"],
            row["rent"],
        )

        async def tasks() -> Markup:
            status = self._status(name, risks)
            running = [
                task for task, of in self._service.engine.queries.running_tasks().items() if of == name
            ]
            chosen = await database.read(
                lambda sql: batch_page.indexes(sql, row, status, running, show, page)
            )
            live = views.live_of(row, (row["first_task"] + index for index in chosen))
            return await database.read(
                lambda sql: batch_page.task_card(
                    status, batch_page.read_tasks(sql, row, live, chosen), show, page
                )
            )

        return join(
            await get(("summary", version), lambda: self._summary(name, risks, True), final),
            await get(("graph", version), lambda: self._graph(row, True), final),
            await get(("charts", version), lambda: self._charts(row, now["predicted_finish"], True), final),
            overview.risk_card([risks[name]] if name in risks else []),
            await get(("tasks", version, show, page), tasks, final),
        )

    async def file(self, row: sqlite3.Row) -> str:
        name = batch_id(row["number"])

        async def make() -> str:
            service, live = self._service, self._service.views.live_among(row, 0, 1000)
            status = self._status(name, risks := await service.forecaster.outlook())
            content = join(
                await self._summary(name, risks, False),
                await self._graph(row, False),
                await self._charts(row, status["predicted_finish"], False),
                overview.risk_card([risks[name]] if name in risks else [], linked=False),
                await service.database.read(
                    lambda sql: batch_page.task_cards_for_file(sql, row, status, live)
                ),
            )
            received, written = (
                f"{datetime.datetime.fromtimestamp(time, datetime.UTC):%Y-%m-%d %H:%M} UTC"
                for time in (row["received"], service.clock())
            )
            footnote = f"Received {received}. Written {written} by fog-broker {service.version}."
            return documents.standalone(f"Batch {name} · fog-broker", content, footnote)

        return await self._cache.once(make)

    async def task(self, row: sqlite3.Row, index: int, explain: Callable[[], Awaitable[Record]]) -> Markup:
        async def make() -> Markup:
            told, live = await explain(), self._service.views.live_among(row, index, 1)
            views = self._service.views
            printed = {
                "printed": views.printed(row, index)["text"],
                "values": views.progress(row, index)["values"],
            }
            return await self._service.database.read(
                lambda sql: task_page.task_page(task_page.read_task(sql, row, live, index) | printed, told)
            )

        return await self._cache.get(("task", row["number"], index), make)

    async def _risks(self) -> Outlook:
        return await self._cache.get("risks", self._service.forecaster.outlook)

    def _nodes(self, owner: str | None, page: int, most: int) -> overview.Nodes:
        """The operator also sees the volunteers that are away or excluded, after the others."""
        service = self._service
        present, ready = service.monitor.present, service.engine.queries.capacity()
        enrolled = volunteers_of(service) if owner is None else {}
        absent = enrolled.keys() - {name.partition("/")[0] for name in present}
        rows = rows_of(page, most, total := len(present) + len(absent))
        names = heapq.nsmallest(rows.stop, [*present, *absent], key=lambda name: (name in absent, name))
        shown = [
            enrolled[name] | service.views.earned(name, None) | {"absent": True}
            if name in absent
            else service.views.node(present[name], owner)
            for name in names[rows.start :]
        ]
        return overview.Nodes(
            shown=shown,
            total=total,
            ready=ready.nodes,
            slots=ready.slots,
            busy=ready.busy,
            can_invite=owner is None and not service.settings.ray_address,
            drained=None if owner else frozenset(service.monitor.drained),
            now=service.clock(),
        )

    def _machines(self, owner: str | None, most_ended: int) -> Markup | None:
        rentals = self._service.rentals
        return machines_card([] if owner else rentals.providers(), rentals.machines(owner, most_ended))

    def _under_way(self) -> list[AttemptView]:
        return self._service.engine.queries.started(self._service.clock())

    async def _batches(
        self, owner: str | None, risks: Outlook, choice: Choice, page: int, most: int
    ) -> overview.Batches:
        service, wanted = self._service, choice.filter()
        own = {name: risk for name, risk in risks.items() if owner in (None, risk.owner)}
        running = Counter(service.engine.queries.running_tasks().values())
        suspended = service.engine.queries.suspended_tasks()

        def read(sql: sqlite3.Connection) -> tuple[list[sqlite3.Row], Record]:
            count = reports.count_batches(sql, owner, wanted, running)
            rows = reports.listed_batches(sql, owner, wanted, running, rows_of(page, most, count))
            return rows, reports.totals(sql, owner) | {"chosen": count}

        rows, totals = await service.database.read(read)
        totals["suspended"] = sum(suspended[name] for name in own)
        totals["running"] = sum(running[name] for name in own) - totals["suspended"]
        return overview.Batches(service.views.statuses_of(rows, risks), totals, own, service.clock())

    def _status(self, name: str, risks: Outlook) -> Record:
        row = find_batch(self._service.database.sql, name, None)
        return self._service.views.statuses_of([row], risks)[0]

    async def _summary(self, name: str, risks: Outlook, linked: bool) -> Markup:
        row = find_batch(self._service.database.sql, name, None)
        return batch_page.summary(self._service.views.with_reasons(row, risks), risks.get(name), linked)

    async def _graph(self, row: sqlite3.Row, linked: bool) -> Markup | None:
        name = batch_id(row["number"])
        own = (attempt for attempt in self._under_way() if attempt.batch.id == name)
        running = {attempt.task - row["first_task"]: attempt.run_time for attempt in own}
        return await self._service.database.read(
            lambda sql: graph_card(name, read_graph(sql, row, running), linked)
        )

    async def _charts(self, row: sqlite3.Row, predicted: float | None, linked: bool) -> Markup:
        name, now, running = batch_id(row["number"]), self._service.clock() - row["received"], []
        for attempt in self._under_way():
            if attempt.batch.id == name:
                start, index = min(attempt.start - row["received"], now), attempt.task - row["first_task"]
                pauses = [(since - row["received"], length) for since, length in attempt.suspensions]
                where = attempt.node, attempt.slot
                running.append(Bar(*where, start, now, "running", 1, index, attempt.deadline, pauses))
        ends = Ends(row["finish_by"], predicted if row["finished"] is None else None)
        return await self._service.database.read(
            lambda sql: charts(name, read_figures(sql, find_batch(sql, name, None), running), linked, ends)
        )
