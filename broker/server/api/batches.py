"""Routes for submitting, watching and cancelling batches."""

import asyncio
import json
from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response
from starlette.responses import JSONResponse, StreamingResponse

from broker.model.refusals import TooLarge
from broker.model.report import STATES
from broker.server.api.context import Caller, context_of
from broker.server.intake.lines import read_batch
from broker.server.intake.schema import BatchHeader, Cancellation, Digests, Retry, Warnings
from broker.store import reports, results
from broker.store.batches import batch_id, find_task
from broker.store.uploads import Upload

router = APIRouter(prefix="/v1", tags=["batches"])

_LINES = {"oneOf": [{"$ref": f"#/components/schemas/{name}"} for name in ("BatchHeader", "TaskLine")]}
BATCH_BODY = {"requestBody": {"required": True, "content": {"application/x-ndjson": {"schema": _LINES}}}}


@router.post("/batches", status_code=201, openapi_extra=BATCH_BODY)
async def submit(request: Request) -> Response:
    """Submit a batch as JSON lines: a header, then one line a task. It is stored before the reply."""
    context = context_of(request)
    header, lines = await read_batch(request.stream(), BatchHeader)
    row = await context.service.intake.receive(context.caller, header, lines)
    return JSONResponse({"id": batch_id(row["number"]), "size": row["size"]}, 201)


@router.post("/blobs/missing")
async def missing_blobs(context: Caller, body: Digests) -> list[str]:
    """Which of these have yet to be uploaded."""
    context.service.blobs.check_room()
    with context.service.database.transaction():
        return [digest for digest in body.digests if not context.service.blobs.claim(digest)]


@router.put("/blobs/sha256/{digest}", status_code=204)
async def upload_blob(
    context: Caller,
    request: Request,
    digest: Annotated[str, Path(pattern="^[0-9a-f]{64}$")],
    upload: Annotated[str | None, Query(max_length=100)] = None,
    offset: Annotated[int, Query(ge=0, lt=2**62)] = 0,
) -> None:
    """Upload a large argument, a large function or a zip of modules.

    Given a name of your own as `upload`, one that was cut off can go on from an `offset`.
    """
    blobs, limit = context.service.blobs, context.service.settings.limits.payload
    size = int(request.headers.get("content-length", 0)) / 1e6
    if size > limit:
        raise TooLarge(f"a payload of {size:,.0f} MB is larger than limits.payload ({limit:,g} MB)")
    blobs.check_room(size)
    await blobs.receive(digest, request.stream(), limit, Upload(context.caller, upload, offset))


@router.get("/uploads/{upload}")
async def upload_size(context: Caller, upload: str) -> dict[str, int]:
    """How many bytes of an unfinished upload have arrived."""
    return {"size": context.service.blobs.uploads.size(Upload(context.caller, upload))}


@router.get("/batches")
async def list_batches(
    context: Caller,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 50,
    name: str | None = None,
    named: Annotated[bool | None, Query(description="Only those with a name, or without one")] = None,
    state: Annotated[str | None, Query(pattern=f"^({'|'.join(STATES)})$")] = None,
    since: Annotated[float | None, Query(description="Of its receipt, in seconds since 1970")] = None,
    until: float | None = None,
    before: Annotated[
        str | None, Query(pattern="^b[0-9]{1,15}$", description="The last page's last id")
    ] = None,
) -> list[dict[str, Any]]:
    """The caller's batches, newest first. The operator sees everyone's."""
    wanted = reports.Filter(name, named, state, since, until, int(before[1:]) if before else None)
    return await context.service.views.statuses(context.owner, limit, wanted)


@router.post("/batches/{batch}/retry", status_code=201)
async def retry(context: Caller, batch: str, body: Retry | None = None) -> dict[str, Any]:
    """Make a new batch of a finished one's tasks, of which only the unsuccessful run."""
    row = await context.service.retries.receive(context.batch(batch), body or Retry())
    return {"id": batch_id(row["number"]), "size": row["size"]}


@router.get("/batches/{batch}")
async def status(context: Caller, batch: str, forecast: bool = True) -> dict[str, Any]:
    """Counts and costs so far, and why its tasks wait. Without `forecast`, it has no `predicted_finish`."""
    return await context.service.views.status(context.batch(batch), forecast)


@router.get("/batches/{batch}/report")
async def report(context: Caller, batch: str) -> Response:
    """Costs, deadlines met, and a record of every task and attempt."""
    if (row := context.batch(batch))["max_rent"]:
        await context.service.rentals.settled(batch)
    data = await context.service.views.report(row)
    tasks = data.pop("tasks")

    async def pieces() -> AsyncIterator[str]:
        yield json.dumps(data)[:-1] + ', "tasks": ['
        for start in range(0, len(tasks), 200):
            yield ("," if start else "") + json.dumps(tasks[start : start + 200])[1:-1]
            await asyncio.sleep(0)
        yield "]}"

    return StreamingResponse(pieces(), media_type="application/json")


@router.post("/batches/{batch}/warnings", status_code=204)
async def add_warnings(context: Caller, batch: str, body: Warnings) -> None:
    """Add to the report's warnings. Only the submitter can tell which of its results' `missed` matter."""
    context.service.engine.batches.add_warnings(context.batch(batch), body.warnings)


@router.get("/tasks/{task}")
async def task_record(context: Caller, task: str) -> dict[str, Any]:
    """One task as the report has it, with what it printed."""
    service = context.service
    row, index = find_task(service.database.sql, task, context.owner)
    live = service.views.live_among(row, index, 1)
    record = reports.task_records(service.database.sql, row, live, index, 1)[0]
    return record | {"printed": service.views.printed(row, index)["text"]}


@router.post("/batches/{batch}/cancel")
async def cancel(context: Caller, batch: str, body: Cancellation | None = None) -> dict[str, Any]:
    """Cancel a batch, or some of its tasks. The reply's `tasks` are those that are now cancelled."""
    service, body = context.service, body or Cancellation()
    await service.engine.cancel(
        context.batch(batch), body.tasks, body.running, f"cancelled by {context.caller}"
    )
    row = context.batch(batch)
    status = await service.views.status(row)
    if body.tasks is not None:
        status["tasks"] = results.cancelled_among(service.database.sql, row, body.tasks)
    return status
