"""`broker start`."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from broker.common.errors import InputError
from broker.model.home import broker_home

if TYPE_CHECKING:
    from broker.server.service import Service

TEMPORARY_VARIABLE = "FOG_BROKER_TEMPORARY"  # set by `Client.local`: a folder to remove if its program dies
LOG_BYTES = 5_000_000


def start(
    host: Annotated[str | None, typer.Option(help="Address to listen on. Default: 127.0.0.1.")] = None,
    port: Annotated[int | None, typer.Option(help="Port of the HTTP API. Default: 8470.")] = None,
    gateway_port: Annotated[int | None, typer.Option(help="Port for volunteers. Default: 8471.")] = None,
    policy: Annotated[str | None, typer.Option(help="Such as min-v or min-ccv. Default: min-v-plus.")] = None,
    config: Annotated[Path | None, typer.Option(help="A YAML file of settings.")] = None,
    ray_address: Annotated[str | None, typer.Option(help="Use this Ray cluster, not volunteers.")] = None,
    address: Annotated[str | None, typer.Option(help="The host name to put in tickets.")] = None,
) -> None:
    """Run a broker until Ctrl-C. It resumes whatever its home holds."""
    flags = {name: value for name, value in locals().items() if name != "config"}
    import asyncio
    import errno
    import sqlite3

    from broker.cli import capabilities
    from broker.common.programs.lifetime import first_of, is_orphan, stop_requested
    from broker.common.programs.state_files import lock
    from broker.common.ray.support import require_ray
    from broker.model.settings import load_settings
    from broker.scheduling.registry import get_policy
    from broker.store.database import check_version, unusable

    require_ray("a broker")
    withheld = capabilities.withhold()
    settings, home = load_settings(config, flags), broker_home()
    get_policy(settings.policy)
    check_version(home / "store.sqlite")
    if lock(home) is None:
        raise InputError(
            f"a broker is already running on {home}; stop it, or set BROKER_HOME to another folder"
        )

    from broker.server import server
    from broker.server.service import ClockSet, Service

    async def serve(afterwards: contextlib.ExitStack) -> None:
        service = Service(lambda: load_settings(config, flags), home)
        afterwards.callback(service.database.close)
        _log_to(home / "broker.log")
        serving = server.serve(service, lambda link: _announce(service, link))
        await first_of(serving, stop_requested(reload=lambda: _reload(service)))

    try:
        with contextlib.ExitStack() as afterwards:
            asyncio.run(serve(afterwards))
    except ClockSet:
        capabilities.pass_on(withheld)
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    except (sqlite3.DatabaseError, OSError) as error:
        # Anything else, such as a broken constraint, is a fault in the program, and keeps its traceback.
        of_the_store = type(error) in (sqlite3.DatabaseError, sqlite3.OperationalError)
        if not of_the_store and getattr(error, "errno", None) not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise unusable(home / "store.sqlite", error) from None
    finally:
        if is_orphan() and TEMPORARY_VARIABLE in os.environ:
            _remove_when_unused(Path(os.environ[TEMPORARY_VARIABLE]))


def _reload(service: Service) -> None:
    import logging

    try:
        service.reload()
    except InputError as error:
        logging.getLogger(__name__).error("Nothing was reloaded: %s", error)


def _remove_when_unused(folder: Path) -> None:
    import time

    from broker.common.programs.state_files import is_locked

    for _ in range(100):
        if not any(is_locked(path.parent) for path in folder.glob("volunteers/*/lock")):
            break
        time.sleep(0.1)
    shutil.rmtree(folder, ignore_errors=True)


def _log_to(path: Path) -> None:
    import logging
    import logging.handlers

    from broker.common.text.terminal import plain

    class Inert(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            return plain(super().format(record))

    logging.raiseExceptions = False  # a full disk or a closed terminal is no reason for a traceback
    file = logging.handlers.RotatingFileHandler(path, maxBytes=LOG_BYTES, backupCount=1, encoding="utf-8")
    file.setFormatter(Inert("%(asctime)s %(levelname)s %(message)s"))
    terminal = logging.StreamHandler(sys.stderr)
    terminal.setFormatter(Inert("%(asctime)s %(message)s", "%H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[file, terminal])
    logging.getLogger("broker").setLevel(logging.INFO)
    logging.getLogger("uvicorn").setLevel(logging.ERROR)  # it warns of anyone's malformed request


def _prints_to_journal() -> bool:
    """As under systemd, whose log is no place for a link that signs its reader in."""
    output = os.fstat(1)
    return os.environ.get("JOURNAL_STREAM") == f"{output.st_dev}:{output.st_ino}"


def _tell_systemd_ready() -> None:
    """`systemctl start` returns only after this."""
    import socket

    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(b"READY=1", "\0" + path[1:] if path.startswith("@") else path)


def _volunteers_elsewhere(service: Service) -> int:
    from broker.common.network.hosts import is_loopback

    addresses = (one["address"] for one in service.members.listed()["volunteers"])
    return sum(not is_loopback(address) for address in addresses if address)


def _announce(service: Service, link: str) -> None:
    from broker.cli.links import local_origin
    from broker.common import sandbox
    from broker.common.network.hosts import is_loopback, with_port
    from broker.common.text.spelling import counted
    from broker.server.dashboard.sign_in import LINK_LIFETIME

    settings = service.settings
    near = is_loopback(settings.host) and not settings.public_url
    lines = [
        f"Broker running with policy {settings.policy}. Ctrl-C stops it.",
        f"  Home       {service.home}",
    ]
    here, afar = local_origin(service.port), service.url
    lines.append(f"  API        {here}" + ("" if near else f", and from elsewhere {afar}"))
    if _prints_to_journal():
        lines.append("  Dashboard  `broker dashboard` prints a link")
    else:
        lines += [
            f"  Dashboard  {here}{link}",
            *([] if near else [f"{'':13}From elsewhere {afar}{link}"]),
            f"{'':13}Works once, within {LINK_LIFETIME // 60} minutes; `broker dashboard` prints another",
        ]
    if service.gateway_port is None:
        lines += [f"  Cluster    {settings.ray_address}", "Next, in another terminal: broker nodes"]
    else:
        reach = " (this machine only; --host 0.0.0.0 lets others join)" if near else ""
        own = with_port(service.address, service.gateway_port)
        ways = own if near else afar if is_loopback(settings.host) else f"{own}, or else {afar}"
        lines.append(f"  Gateway    {ways}{reach}")
        if near and (count := _volunteers_elsewhere(service)):
            lines.append(
                f"  Warning    {counted(count, 'volunteer')} elsewhere cannot come back without --host"
            )
        if settings.sandbox and not service.head.sandbox:
            lines.append(f"  Warning    Ray's head is not confined: {sandbox.why_unavailable()}")
            if advice := sandbox.advice():
                lines.append(f"{'':13}{advice}")
        lines.append('Next, in another terminal: volunteer join "$(broker invite)"')
    print("\n".join(lines), flush=True)
    _tell_systemd_ready()
