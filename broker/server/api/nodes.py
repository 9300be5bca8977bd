"""Routes about the broker itself, its nodes and who may join."""

from typing import Any

from fastapi import APIRouter

from broker.model.refusals import Invalid
from broker.server.api.context import Caller, Operator
from broker.server.schema import Invitation

router = APIRouter(tags=["broker"])


@router.get("/health", openapi_extra={"security": []})
async def health() -> dict[str, str]:
    """Answers while the broker runs. The one route that needs no token."""
    return {"status": "ok"}


@router.get("/v1/broker")
async def about(context: Caller) -> dict[str, Any]:
    """The broker's versions, policy and limits, and who it takes the caller for."""
    settings = context.service.settings
    return {
        "version": context.service.version,
        "python": context.service.versions.python,
        "policy": settings.policy,
        "limits": dict(settings.limits),
        "caller": context.caller,
    }


@router.get("/v1/nodes")
async def list_nodes(context: Caller) -> list[dict[str, Any]]:
    """Each node's state, prices and measurements. Only a node whose state is `ready` takes work."""
    return context.service.views.nodes(context.owner)


@router.post("/v1/invitations", status_code=201)
async def invite(context: Operator, body: Invitation) -> dict[str, Any]:
    """Make a ticket for volunteers, or for a submitter."""
    service = context.service
    if body.role == "submitter":
        if body.tier or body.caps:
            raise Invalid("a tier and price caps are for a volunteer's ticket, not a submitter's")
        name, secret = service.members.invite_submitter(body.name, body.expires)
        extra = {"name": name, "token": secret, "key_pin": service.certificate.key_pin}
    else:
        if service.settings.ray_address:
            raise Invalid("this broker schedules over an existing Ray cluster, and takes no volunteers")
        if body.name:
            raise Invalid("a volunteer names itself, with `volunteer join --name`")
        caps: dict[str, float] = dict(body.caps.items())
        secret, extra = service.members.invite_volunteers(body.tier, caps, body.expires, body.uses), {}
    await service.database.durable()
    return {"ticket": service.ticket(body.role, secret, body.expires, body.uses).encode(), **extra}


@router.delete("/v1/members/{name}")
async def revoke(context: Operator, name: str) -> dict[str, str]:
    """Cut a volunteer or a submitter off. A volunteer's tasks run elsewhere; a submitter's are cancelled."""
    service = context.service
    role = service.members.revoke(name)
    service.engine.journal.wake_all()
    if role == "volunteer" and (connected := service.monitor.present.get(name)):
        service.monitor.remove(connected, "it was revoked")
        connected.evict("it was revoked")
    for row in service.engine.batches.unfinished():
        if row["owner"] == name and role == "submitter":
            await service.engine.cancel(row, None, True, "its submitter was revoked")
    await service.database.durable()
    return {"name": name, "role": role}
