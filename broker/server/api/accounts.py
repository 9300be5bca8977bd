"""The route behind `broker ledger`."""

from typing import Annotated, Any

from fastapi import APIRouter, Query

from broker.model.refusals import Invalid
from broker.server.api.context import Caller
from broker.store.accounts import accounts

router = APIRouter(prefix="/v1", tags=["broker"])

Moment = Annotated[float | None, Query(ge=0, le=2e11, description="Seconds since 1970")]


@router.get("/ledger")
async def ledger(context: Caller, since: Moment = None, until: Moment = None) -> dict[str, Any]:
    """What each volunteer earned and each submitter spent. A submitter sees only their own spending."""
    if since is not None and until is not None and until < since:
        raise Invalid("the period ends before it starts: `until` is earlier than `since`")
    service, owner, now = context.service, context.owner, context.service.clock()
    return await service.database.read(lambda sql: accounts(sql, since, until, owner, now))
