"""The route behind `broker machines`."""

from typing import Annotated, Any

from fastapi import APIRouter, Query

from broker.server.api.context import Caller

router = APIRouter(prefix="/v1", tags=["broker"])


@router.get("/machines")
async def machines(context: Caller, ended: Annotated[int, Query(ge=0, le=10**9)] = 50) -> dict[str, Any]:
    """The rented machines, with the last that have `ended`. A submitter sees their own, and no providers."""
    rentals = context.service.rentals
    await context.service.engine.journal.settled()
    return {
        "providers": [] if context.owner else rentals.providers(),
        "machines": rentals.machines(context.owner, ended),
    }
