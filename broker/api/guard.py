"""Lets no request past without a credential, except the one for health."""

from __future__ import annotations

from typing import TYPE_CHECKING

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from broker.api.context import Context
from broker.refusals import Refusal, TooLarge, Unauthorised
from volunteer.errors import InputError
from volunteer.ticket import PREFIX, Ticket

if TYPE_CHECKING:
    from broker.service import Service

LARGEST_BODY = 32_000_000  # bytes, for a route that reads its whole body into memory
STREAMED = ("/v1/batches", "/v1/estimates")


def refusal_response(refusal: Refusal) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if refusal.status == 401 else None
    return JSONResponse({"detail": str(refusal)}, refusal.status, headers)


def bearer_token(headers: Headers) -> str:
    """A submitter may give the whole ticket as its token."""
    scheme, _, token = headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise Unauthorised("this needs the header `Authorization: Bearer TOKEN`")
    try:
        return Ticket.decode(token).secret if token.startswith(PREFIX) else token.strip()
    except InputError as error:
        raise Unauthorised(str(error)) from None


class Guard:
    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service = app, service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        if path != "/health":
            try:
                token = bearer_token(Headers(scope=scope))
                scope["context"] = Context(self._service, self._service.members.caller(token), token)
            except Refusal as refusal:
                return await refusal_response(refusal)(scope, receive, send)
            self._service.listener.recognise(scope["client"])
        if path not in STREAMED and scope["method"] != "GET" and not path.startswith("/v1/blobs/sha256/"):
            receive = _limited(receive)
        await self._app(scope, receive, send)


def _limited(receive: Receive) -> Receive:
    size = 0

    async def receive_limited() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        if size > LARGEST_BODY:
            raise TooLarge(f"the request is larger than {LARGEST_BODY // 1_000_000} MB")
        return message

    return receive_limited
