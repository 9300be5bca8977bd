"""The broker's own release, for whoever holds a volunteer's ticket."""

import asyncio
from importlib import resources

from fastapi import APIRouter, Response
from starlette.responses import PlainTextResponse

from broker.model.refusals import Refusal
from broker.server.api.context import Caller
from broker.server.network.install_line import PREFIX
from broker.server.service import Service

router = APIRouter(prefix=PREFIX.rstrip("/"), tags=["release"])

_SH, _PS1 = (resources.files(__package__).joinpath(f"install.{kind}").read_text() for kind in ("sh", "ps1"))


def refusal_for_the_line(refusal: Refusal) -> Response:
    advice = "A machine that has joined needs no ticket: run `volunteer join`, or `volunteer install`."
    return PlainTextResponse(f"fog-broker was not installed: {refusal}.\n{advice}\n", refusal.status)


def _filled(text: str, service: Service) -> str:
    facts = {"URL": service.url, "WHEEL": service.wheels.name, "PYTHON": service.versions.python}
    for name, value in {**facts, "CURL_FLAGS": service.curl_flags}.items():
        text = text.replace(f"@{name}@", value)
    return text


@router.get("/script", response_class=PlainTextResponse)
async def script(context: Caller) -> str:
    """A shell script that installs the wheel into the user's own folder, and joins."""
    return _filled(_SH, context.service)


@router.get("/script.ps1", response_class=PlainTextResponse)
async def powershell_script(context: Caller) -> str:
    """The same for Windows."""
    return _filled(_PS1, context.service)


@router.get("/wheel", response_class=Response)
async def wheel(context: Caller) -> Response:
    """The code that the broker runs, with only a volunteer's dependencies."""
    wheels = context.service.wheels
    named = {"Content-Disposition": f'attachment; filename="{wheels.name}"'}
    return Response(await asyncio.to_thread(lambda: wheels.volunteer), 200, named, "application/zip")


@router.get("/pip", response_class=Response)
async def pip(context: Caller) -> Response:
    """pip in a zip file, since the machine's Python may have none."""
    return Response(await asyncio.to_thread(lambda: context.service.wheels.pip), media_type="application/zip")
