"""The dashboard's routes. Unlike those under /v1, they may change in any release."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from starlette.responses import HTMLResponse, JSONResponse

from broker.api.context import Caller, Context
from broker.api.dashboard import documents
from broker.api.dashboard.batch_page import Show
from broker.api.dashboard.passes import LINK_LIFETIME, PASS_LIFETIME, SIGN_IN
from broker.api.explanations import explanation
from broker.store.batches import find_task

router = APIRouter(include_in_schema=False)

Page = Annotated[int, Query(ge=1, le=10**9)]


@router.post("/dashboard/links", status_code=201)
async def new_link(context: Caller, request: Request) -> dict[str, str | int]:
    path = context.service.passes.link(context.token)
    return {"url": f"{request.url.scheme}://{request.url.netloc}{path}", "expires_in": LINK_LIFETIME}


@router.get(SIGN_IN)
async def sign_in(context: Caller, request: Request) -> Response:
    passes = context.service.passes
    cookie, key = passes.issue(context.token)
    response = HTMLResponse(documents.shell(key))
    secure = request.url.scheme == "https"
    response.set_cookie(
        passes.cookie_name, cookie, PASS_LIFETIME, secure=secure, httponly=True, samesite="lax"
    )
    return response


@router.get("/")
async def shell() -> Response:
    return HTMLResponse(documents.shell())


@router.get("/dashboard/static/{name}")
async def static(name: Literal["style.css", "live.js"]) -> Response:
    if name == "style.css":
        return Response(documents.STYLE, media_type="text/css")
    return Response(documents.SCRIPT, media_type="text/javascript")


def _view(context: Context, title: str, html: str) -> Response:
    service = context.service
    about = f"Signed in as {context.caller} · policy {service.settings.policy} · version {service.version}"
    return JSONResponse({"title": title, "html": html, "about": about})


@router.get("/dashboard/views/")
async def overview(context: Caller) -> Response:
    return _view(context, "Overview", await context.service.pages.front(context.owner))


@router.get("/dashboard/views/nodes")
async def nodes(context: Caller, page: Page = 1) -> Response:
    return _view(context, "Nodes", await context.service.pages.nodes(context.owner, page))


@router.get("/dashboard/views/batches")
async def batches(context: Caller, page: Page = 1) -> Response:
    return _view(context, "Batches", await context.service.pages.batches(context.owner, page))


@router.get("/dashboard/views/batches/{batch}")
async def one_batch(context: Caller, batch: str, show: Show = "all", page: Page = 1) -> Response:
    html = await context.service.pages.batch(context.batch(batch), show, page)
    return _view(context, f"Batch {batch}", html)


@router.get("/dashboard/views/tasks/{task}")
async def one_task(context: Caller, task: str) -> Response:
    row, index = find_task(context.service.database.sql, task, context.owner)
    html = await context.service.pages.task(row, index, lambda: explanation(context, task))
    return _view(context, f"Task {task}", html)


@router.get("/dashboard/files/{batch}")
async def batch_file(context: Caller, batch: str) -> Response:
    return JSONResponse({"html": await context.service.pages.file(context.batch(batch))})
