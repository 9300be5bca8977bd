"""Routes about the broker itself, its nodes and who may join."""

from typing import Any

from fastapi import APIRouter

from broker.cluster.monitor import ConnectedNode
from broker.common.errors import InputError
from broker.common.text.spelling import quote
from broker.core.queries import EXCLUDED_AFTER
from broker.core.specs import is_among
from broker.model.members import Contact
from broker.model.refusals import Invalid, NotFound
from broker.model.replies import API_LEVEL
from broker.server.api.context import Caller, Operator
from broker.server.intake.schema import Invitation
from broker.server.network.install_line import one_line, powershell_line
from broker.server.service import Service
from broker.store.accounts import spent_by
from broker.store.machines import rent_by_owner
from broker.store.members import Allowance

router = APIRouter(tags=["broker"])

JOINS_PER_HOUR = 60
CONTACT = (*Contact._fields, "last_seen")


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
        "release": context.service.wheels.label,
        "python": context.service.versions.python,
        "policy": settings.policy,
        "limits": dict(settings.limits),
        "caller": context.caller,
        "api": API_LEVEL,
        "guests": settings.defaults.guests,
    }


@router.get("/v1/nodes")
async def list_nodes(context: Caller) -> list[dict[str, Any]]:
    """Each node's state, prices and measurements. Only a node whose state is `ready` takes work."""
    service = context.service
    nodes, contacts = service.views.nodes(context.owner), volunteers_of(service)
    refused = (one for one in contacts.values() if one["state"] == "refused")
    by_name = {node["name"]: node for node in nodes} | {
        one["name"]: _refused(service, one) for one in refused
    }
    hidden = ("address",) if context.owner else ()
    for name, node in by_name.items():
        contact = contacts.get(name.partition("/")[0], {})
        node |= {key: None if key in hidden else contact.get(key) for key in CONTACT}
    return [by_name[name] for name in sorted(by_name)]


def _refused(service: Service, volunteer: dict[str, Any]) -> dict[str, Any]:
    never_here = ConnectedNode(volunteer["name"], volunteer["tier"], None, 0, lambda why: None)
    never_here.state, never_here.reason = "refused", volunteer["refused"]
    return service.views.node(never_here)


def volunteers_of(service: Service) -> dict[str, dict[str, Any]]:
    """Those that are enrolled, each with its state."""
    volunteers = {one["name"]: one for one in service.members.listed()["volunteers"]}
    for name, volunteer in volunteers.items():
        volunteer["state"] = "away"
        if connected := service.monitor.present.get(name):
            volunteer |= {"state": service.monitor.state_of(connected)[0], "tier": connected.tier}
        if volunteer["state"] not in ("away", "lost"):
            volunteer["last_seen"] = service.clock()
        if volunteer["refused"]:
            volunteer["state"] = "refused"
        if volunteer["refuted"] >= EXCLUDED_AFTER:
            volunteer["state"] = "excluded"
    return volunteers


@router.post("/v1/reload")
async def reload(context: Operator) -> dict[str, list[str]]:
    """Read the settings and the certificate again, and name the settings that differ."""
    try:
        return context.service.reload()
    except InputError as error:
        raise Invalid(f"nothing was reloaded: {error}") from None


@router.put("/v1/drained/{name:path}")
async def drain(context: Operator, name: str) -> dict[str, Any]:
    """Send a node no more tasks. `running` counts those that it has yet to finish."""
    service = context.service
    if name not in service.monitor.present and all(
        one["name"] != name for one in service.members.listed()["volunteers"]
    ):
        raise NotFound(f"there is no node or volunteer named {quote(name)}")
    service.drain(name, True)
    await service.database.durable()
    nodes = (node for node in service.monitor.present if is_among(node, {name}))
    return {
        "name": name,
        "running": sum(len(service.engine.queries.attempts_on(node, service.clock())) for node in nodes),
    }


@router.delete("/v1/drained/{name:path}")
async def resume(context: Operator, name: str) -> dict[str, str]:
    """Send a drained node tasks again."""
    service, drained = context.service, context.service.monitor.drained
    if name not in drained:
        others = f"; these are: {', '.join(sorted(drained))}" if drained else ""
        if (one := service.monitor.present.get(name)) and one.state == "paused":
            others += ". It is paused, which only its owner can undo"
        raise NotFound(f"{quote(name)} is not drained{others}")
    service.drain(name, False)
    await service.database.durable()
    return {"name": name}


@router.post("/v1/invitations", status_code=201)
async def invite(context: Operator, body: Invitation) -> dict[str, Any]:
    """Make a ticket for volunteers, or for a submitter."""
    service = context.service
    if body.joins_per_hour and not body.guest:
        raise Invalid("a rate of joins is for a guests' ticket; add --guest")
    if body.role == "submitter":
        if body.guest:
            raise Invalid("a ticket is for guests or for a submitter, not both")
        if body.tier or body.caps:
            raise Invalid("a tier and price caps are for a volunteer's ticket, not a submitter's")
        name, secret = service.members.invite_submitter(
            body.name,
            body.expires,
            Allowance(body.share or 1.0, body.max_tasks, body.max_spend, body.max_rent or 0.0),
        )
        extra = {"name": name, "token": secret, "key_pin": service.key_pin}
    else:
        if service.settings.ray_address:
            raise Invalid("this broker schedules over an existing Ray cluster, and takes no volunteers")
        if (body.share, body.max_tasks, body.max_spend, body.max_rent) != (None,) * 4:
            raise Invalid(
                "a share and limits on tasks and spending are for a submitter's ticket; add --submitter"
            )
        if body.name:
            raise Invalid("a volunteer names itself, with `volunteer join --name`")
        caps: dict[str, float] = dict(body.caps.items())
        rate = (body.joins_per_hour or JOINS_PER_HOUR) if body.guest else None
        secret, extra = service.members.invite_volunteers(body.tier, caps, body.expires, body.uses, rate), {}
    await service.database.durable()
    ticket = service.ticket("guest" if body.guest else body.role, secret, body.expires, body.uses).encode()
    line = (service.curl_flags, service.url, ticket)
    return {"ticket": ticket, **(extra or {"script": one_line(*line), "powershell": powershell_line(*line)})}


@router.get("/v1/members")
async def members(context: Operator) -> dict[str, list[dict[str, Any]]]:
    """Volunteers, submitters and unused tickets. A submitter's `use` is in slot-seconds, decayed."""
    service = context.service
    listed, use = service.members.listed(), service.engine.queries.use(service.clock())
    listed["volunteers"] = list(volunteers_of(service).values())
    rents = rent_by_owner(service.database.sql)
    for submitter in listed["submitters"]:
        name = submitter["name"]
        submitter |= {"use": use.get(name, 0.0), "tasks": service.engine.batches.unfinished_tasks(name)}
        submitter |= {"spent": spent_by(service.database.sql, name), "rent": rents.get(name, 0.0)}
    return listed


@router.delete("/v1/members/{name}")
async def revoke(context: Operator, name: str) -> dict[str, str]:
    """Cut a member off, or withdraw a ticket. A volunteer's tasks run elsewhere; a submitter's end."""
    service = context.service
    why = "its submitter was revoked"
    with service.database.transaction():  # together, so that no crash leaves its batches to run
        if (role := service.members.revoke(name)) == "submitter":
            service.engine.batches.stop_all_of(name, why)
    service.engine.journal.wake_all()
    service.drain(name, False)
    if role == "volunteer" and (connected := service.monitor.present.get(name)):
        service.monitor.remove(connected, "it was revoked")
        connected.evict("it was revoked")
    elif role == "volunteer":
        service.monitor.forget(name, "it was revoked", lost=False)
    if role == "submitter":
        await service.cancel_all_of(name, True, why)
    await service.database.durable()
    return {"name": name, "role": role}
