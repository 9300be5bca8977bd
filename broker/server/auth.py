"""Lets no request past without a credential, except the one for health.

A browser's session opens the dashboard, with its few actions. Everything else needs a bearer token, which no
browser sends of its own accord.
"""

from collections.abc import Callable

from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from broker.common.errors import InputError
from broker.common.network.ticket import PREFIX, Ticket
from broker.model.refusals import Refusal, TooLarge, Unauthorised
from broker.server.api import release
from broker.server.api.context import Context
from broker.server.dashboard import documents
from broker.server.dashboard.sign_in import SIGN_IN, BrowserSessions, is_for_browsers
from broker.server.network import install_line
from broker.server.network.reverse_proxy import forwarded_scheme
from broker.server.service import Service

LARGEST_BODY = 32_000_000  # bytes, for a route that reads its whole body into memory
STREAMED = ("/v1/batches", "/v1/estimates")
_BROWSER_RULES = [(name.encode(), value.encode()) for name, value in documents.HEADERS.items()]
_UNBUFFERED = [(b"x-accel-buffering", b"no")]  # or nginx would hold streamed results back


def _challenge(refusal: Refusal) -> dict[str, str] | None:
    return {"WWW-Authenticate": "Bearer"} if refusal.status == 401 else None


def refusal_response(refusal: Refusal) -> JSONResponse:
    code = {"code": refusal.code} if refusal.code else {}
    return JSONResponse({"detail": str(refusal), **code}, refusal.status, _challenge(refusal))


def bearer_token(headers: Headers) -> str:
    """A submitter may give the whole ticket as its token."""
    scheme, _, token = headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise Unauthorised("this needs the header `Authorization: Bearer TOKEN`")
    try:
        return Ticket.decode(token).secret if token.startswith(PREFIX) else token.strip()
    except InputError as error:
        raise Unauthorised(str(error)) from None


class AuthMiddleware:
    """Puts the caller's `Context` in the request's scope. `on_known` is told whose connection it came on."""

    def __init__(
        self,
        app: ASGIApp,
        service: Service,
        sessions: BrowserSessions,
        on_known: Callable[[tuple[str, int] | None], None],
    ) -> None:
        self._app, self._service, self._sessions, self._on_known = app, service, sessions, on_known

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        if for_browsers := is_for_browsers(path):
            send = _with_headers(send, _BROWSER_RULES)
        if path != "/health":
            headers, service = Headers(scope=scope), self._service
            identify = (
                service.members.downloader if path.startswith(install_line.PREFIX) else service.members.caller
            )
            try:
                if service.settings.public_url:
                    send = _with_headers(send, _UNBUFFERED)
                    self._take_scheme(scope, headers)
                if for_browsers and (path == SIGN_IN or "authorization" not in headers):
                    token = self._sessions.token_of(Request(scope))
                else:
                    token = bearer_token(headers)
                scope["context"] = Context(service, identify(token), token)
            except Refusal as refusal:
                return await self._refuse(Request(scope), refusal)(scope, receive, send)
            self._on_known(scope["client"])
        if path not in STREAMED and scope["method"] != "GET" and not path.startswith("/v1/blobs/sha256/"):
            receive = _limited(receive)
        await self._app(scope, receive, send)

    def _take_scheme(self, scope: Scope, headers: Headers) -> None:
        """A reverse proxy is on this machine, but those whom it speaks for are not."""
        settings = self._service.settings
        scheme = forwarded_scheme(settings, scope["client"][0], headers)
        if scheme == "http":
            raise Refusal(f"plain HTTP works only from the broker's machine; use {settings.public_url}")
        scope["scheme"] = scheme or scope["scheme"]

    def _refuse(self, request: Request, refusal: Refusal) -> Response:
        """Someone who opened a page is told in a page how to sign in."""
        path = request.scope["path"]
        if path == f"{install_line.PREFIX}script":
            return release.refusal_for_the_line(refusal)
        if path not in ("/", SIGN_IN) or request.method != "GET":
            return refusal_response(refusal)
        if path == SIGN_IN and refusal.status == 401 and self._sessions.has_cookie(request):
            return RedirectResponse("/", 303)
        return HTMLResponse(documents.refusal(str(refusal)), refusal.status, _challenge(refusal))


def _with_headers(send: Send, headers: list[tuple[bytes, bytes]]) -> Send:
    async def send_with_headers(message: Message) -> None:
        if message["type"] == "http.response.start":
            message["headers"] = [*message.get("headers", ()), *headers]
        await send(message)

    return send_with_headers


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
