"""The client's HTTP connection, which finds the broker and keeps working through its restarts.

Pickled exceptions name this module, so `NoBroker` and `BlobGone` must stay in it.
"""

import contextlib
import json
import os
import ssl
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import httpx

from broker.client.connection.posting import Poster
from broker.client.connection.reaching import choose_proxy, tls_for
from broker.common.errors import BrokerError, InputError
from broker.common.network.hosts import with_port
from broker.common.network.proxies import Proxy
from broker.common.network.ticket import Ticket
from broker.common.programs.state_files import is_locked, read_state
from broker.model.home import broker_home
from broker.model.refusals import MissingBlob
from broker.model.replies import About, Refused, Result, checked

T = TypeVar("T")

PATIENCE = 600.0  # seconds that a broker which has answered before may be away
STARTUP = 60.0  # seconds to wait for a broker on this machine that is starting
TIMEOUTS = httpx.Timeout(120.0, connect=10.0)
UPLOAD_TIMEOUTS = httpx.Timeout(120.0, connect=10.0, write=20.0)  # it goes on from where it stopped
STREAM_TIMEOUTS = httpx.Timeout(20.0, connect=10.0)  # the broker sends a blank line every few seconds

SMALL_BODY = 64_000  # bytes, which a socket takes whole even if the broker refuses them unread
BEHIND_A_PROXY = (502, 503, 504)  # what a reverse proxy answers while the broker is away
TOO_LARGE = "; its operator must lift the reverse proxy's limit, which in nginx is client_max_body_size"


class BlobGone(BrokerError):
    """The broker no longer has something that was uploaded to it."""


class NoBroker(InputError, BrokerError):
    """No broker is running on this machine, which only the user can put right."""


def _check(response: httpx.Response) -> None:
    if response.is_success:
        return
    response.read()
    try:
        refused = checked(response.json(), Refused)
    except (ValueError, BrokerError):
        answer = f"{response.status_code} {response.reason_phrase}"
        if response.status_code in BEHIND_A_PROXY:
            raise ConnectionError(f"the proxy in front of it answered {answer}") from None
        refused = Refused(detail=f"the broker answered {answer}{TOO_LARGE * (response.status_code == 413)}")
    message = refused["detail"]
    if refused.get("code") == MissingBlob.code:
        raise BlobGone(message)
    raise InputError(message) if response.is_client_error else BrokerError(message)


class Connection:
    """Every request here is safe to repeat, and is repeated while the broker is away.

    `launch_time` is how long to wait for a broker on this machine that has not yet taken its home.
    """

    def __init__(
        self,
        ticket: str | None = None,
        home: Path | None = None,
        patience: float = PATIENCE,
        launch_time: float = 0.0,
    ) -> None:
        if ticket is None and home is None:
            ticket = os.environ.get("BROKER_TICKET", "").strip() or None
        self._ticket = Ticket.decode(ticket) if ticket is not None else None
        if self._ticket and self._ticket.role != "submitter":
            raise InputError("this ticket is for a volunteer; ask for one from `broker invite --submitter`")
        self._home = home or broker_home()
        self._lock, self._pid = threading.Lock(), os.getpid()
        self._clients: dict[Proxy | None, httpx.Client] = {}
        self._tls: ssl.SSLContext | None = None
        self._close_poster: Callable[[], object] = lambda: None
        self._base = self._token = ""
        self.patience, self._impatient = 0.0, set[int]()
        # Returns a reason once the broker is gone for good.
        self.gone: Callable[[], str | None] = lambda: None
        end = time.monotonic() + launch_time
        while not self._ticket and not is_locked(self._home) and time.monotonic() < end:
            time.sleep(0.05)
        try:
            self.about = checked(self.get("/v1/broker"), About)
        except BaseException:
            self.close()
            raise
        self.patience = patience

    def _client(self) -> httpx.Client:
        if self._pid != os.getpid():  # after a fork its sockets are the parent's
            self._pid, self._lock, self._clients, self._base = os.getpid(), threading.Lock(), {}, ""
        with self._lock:
            if not self._base:
                self._locate()
            return self._http

    def _locate(self) -> None:
        proxy = None
        if ticket := self._ticket:
            base, token = f"https://{with_port(ticket.host, ticket.port)}", ticket.secret
            proxy = choose_proxy(ticket)
            self._tls = self._tls or tls_for(ticket, proxy)
        else:
            # The token goes to a port only while a broker holds the home: anyone could have taken it since.
            found = read_state(self._home / "broker.json") if is_locked(self._home) else None
            if found is None:
                raise ConnectionRefusedError
            base, token = f"http://127.0.0.1:{found['port']}", found["token"]
            if self._token not in ("", token):  # a new broker reuses the ids of the old one's batches
                raise BrokerError(f"the broker on {self._home} has been set up anew; make a new Client")
        self._http = self._clients[proxy] = self._clients.get(proxy) or self._new_client(proxy)
        self._http.headers["Authorization"] = f"Bearer {token}"
        url = httpx.URL(base)
        self._close_poster()
        self._poster = Poster(url.host, url.port or 443, self._tls, token, proxy)
        self._close_poster = weakref.finalize(self, self._poster.close)
        self._base, self._token = base, token

    def _new_client(self, proxy: Proxy | None) -> httpx.Client:
        http = httpx.Client(
            verify=self._tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
            proxy=proxy.url if proxy else None,
            headers={"Accept-Encoding": "identity"},  # a reverse proxy would otherwise hold a stream back
            limits=httpx.Limits(max_connections=None, keepalive_expiry=60),
            trust_env=False,
            timeout=TIMEOUTS,
        )
        weakref.finalize(self, http.close).atexit = False  # for a client that is just dropped
        return http

    def persist(
        self, attempt: Callable[[httpx.Client], T], progress: Callable[[], object] = lambda: None
    ) -> T:
        """Call `attempt` until it reaches the broker, or the broker has been away for longer than `patience`.

        That time is counted from zero again whenever `progress` returns a new value.
        """
        began, pause, reached = None, 0.05, progress()
        while True:
            try:
                return attempt(self._client())
            except (httpx.TransportError, ConnectionError, TimeoutError, ssl.SSLError) as error:
                failure: Exception = error
            except OSError as error:
                if self._base:  # the broker had been found, so the error is from a local file
                    raise
                failure = error
            self._base = ""
            if began is None or progress() != reached:
                began, pause, reached = time.monotonic(), 0.05, progress()
            starting = not self._ticket and is_locked(self._home)
            if why := self.gone():
                raise BrokerError(why)
            patience = 0 if threading.get_ident() in self._impatient else self.patience
            if time.monotonic() - began >= max(patience, STARTUP if starting else 0):
                kind = BrokerError if self._ticket or self.patience else NoBroker
                raise kind(self._unreachable(failure)) from None
            time.sleep(pause)
            pause = min(2 * pause, 1.0 if self._ticket else 0.25)

    @contextlib.contextmanager
    def without_patience(self) -> Iterator[None]:
        """This thread's requests are not repeated meanwhile. Those of the others still are."""
        self._impatient.add(thread := threading.get_ident())
        try:
            yield
        finally:
            self._impatient.discard(thread)

    def _unreachable(self, error: Exception) -> str:
        waited = f" for {self.patience:g} s" if self.patience else ""
        if self._ticket:
            return f"cannot reach the broker at {self._ticket.host}:{self._ticket.port}{waited}: {error}"
        if self.patience:
            return f"the broker on {self._home} has been away{waited}; its batches resume with `broker start`"
        return f"no broker is running on {self._home}; start one with `broker start`, or set BROKER_TICKET"

    def once(self, http: httpx.Client, method: str, path: str, **options: Any) -> Any:
        """Send a request and return its JSON reply. For use within `persist`."""
        response = http.request(method, self._base + path, **options)
        _check(response)
        return response.json() if response.content else None

    def request(self, method: str, path: str, **options: Any) -> Any:
        return self.persist(lambda http: self.once(http, method, path, **options))

    def post_lines(self, path: str, body: Callable[[], Any]) -> Any:
        def attempt(http: httpx.Client) -> Any:
            if isinstance(content := body(), bytes) and len(content) < SMALL_BODY:
                status, reply = self._poster.post(path, content)
                if status < 300:
                    return json.loads(reply)
                response = httpx.Response(status, content=reply)
            else:
                response = http.post(
                    self._base + path, content=content, headers={"Content-Type": "application/x-ndjson"}
                )
            _check(response)
            return response.json()

        return self.persist(attempt)

    def get(self, path: str, **parameters: Any) -> Any:
        return self.request("GET", path, params=parameters or None)

    def post(self, path: str, body: Any) -> Any:
        return self.request("POST", path, json=body)

    @contextlib.contextmanager
    def stream(
        self, http: httpx.Client, path: str, headers: dict[str, str] | None = None, **parameters: Any
    ) -> Iterator[httpx.Response]:
        with http.stream(
            "GET", self._base + path, params=parameters, headers=headers, timeout=STREAM_TIMEOUTS
        ) as response:
            _check(response)
            yield response

    def give_up(self) -> None:
        """Make every request that is waiting for the broker to come back fail now."""
        self.gone = lambda: "the client has been shut down"

    def close(self) -> None:
        self.give_up()
        with self._lock:
            for http in self._clients.values():
                http.close()
            self._close_poster()
            self._clients, self._base = {}, ""


def read_results(response: httpx.Response) -> Iterator[list[Result]]:
    """Yield the results that each piece of a streamed reply completes. A list may be empty."""
    rest = b""
    for piece in response.iter_raw():
        *lines, rest = (rest + piece).split(b"\n")
        yield checked(json.loads(b"[" + b",".join(filter(None, lines)) + b"]"), list[Result])
