"""Puts the routes together."""

import importlib.metadata
import sqlite3
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import JSONResponse
from starlette.types import Receive, Scope, Send

from broker.model.refusals import DiskFull, Invalid, Refusal
from broker.server.api import (
    accounts,
    batches,
    calls,
    estimates,
    explanations,
    functions,
    machines,
    metrics,
    nodes,
    release,
    results,
)
from broker.server.auth import refusal_response
from broker.server.dashboard import actions
from broker.server.dashboard import routes as dashboard
from broker.server.intake.schema import BatchHeader, TaskLine, first_problem

_MODULES = (
    *(batches, results, explanations, estimates, functions, calls),
    *(nodes, release, accounts, machines, metrics, dashboard, actions),
)
_REFUSED = (
    Refusal,
    RequestValidationError,
    HTTPException,
    ClientDisconnect,
    sqlite3.OperationalError,
    OSError,
)


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        if not isinstance(error.__cause__, Refusal):  # FastAPI wraps what goes wrong in reading a body
            return JSONResponse({"detail": error.detail}, error.status_code, error.headers)
        error = error.__cause__
    if isinstance(error, RequestValidationError):
        error = Invalid(first_problem(error.errors()))
    elif isinstance(error, sqlite3.OperationalError | OSError):
        error = DiskFull(f"the broker cannot use its disk: {getattr(error, 'strerror', None) or error}")
    return refusal_response(error if isinstance(error, Refusal) else Refusal("the request was cut short"))


class App(FastAPI):
    """A submit goes straight to its route, since FastAPI's layers would take longer than storing one task."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] != "/v1/batches" or scope["method"] != "POST":
            return await super().__call__(scope, receive, send)
        request = Request(scope, receive)
        try:
            response = await batches.submit(request)
        except _REFUSED as error:
            response = await _refuse(request, error)
        await response(scope, receive, send)


def make_app() -> FastAPI:
    # No documentation pages: they would load scripts from elsewhere.
    version = importlib.metadata.version("fog-broker")
    app = App(title="fog-broker", version=version, docs_url=None, redoc_url=None)
    for module in _MODULES:
        app.include_router(module.router)
    for kind in _REFUSED:
        app.add_exception_handler(kind, _refuse)

    def openapi() -> dict[str, Any]:
        schema = get_openapi(title=app.title, version=version, routes=app.routes)
        lines = [(model, "validation") for model in (BatchHeader, TaskLine)]
        _, defined = models_json_schema(lines, ref_template="#/components/schemas/{model}")  # type: ignore[arg-type]
        schema["components"]["schemas"] |= defined["$defs"]
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return schema | {"security": [{"token": []}]}

    app.openapi = openapi  # type: ignore[method-assign]
    return app
