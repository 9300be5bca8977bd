"""What a route is given: the running broker, and who is asking."""

import sqlite3
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from broker.model.refusals import Forbidden
from broker.server.service import Service
from broker.store.batches import find_batch
from broker.store.members import OPERATOR


@dataclass(frozen=True)
class Context:
    """The service, and the name and token of the caller."""

    service: Service
    caller: str
    token: str

    @property
    def owner(self) -> str | None:
        """Whose batches the caller may see; None for everyone's."""
        return None if self.caller == OPERATOR else self.caller

    def batch(self, name: str) -> sqlite3.Row:
        return find_batch(self.service.database.sql, name, self.owner)

    def check_still_allowed(self) -> None:
        """For a reply that stays open: the caller may have been revoked since it began."""
        self.service.members.caller(self.token)


def context_of(request: Request) -> Context:
    context: Context = request.scope["context"]
    return context


async def _caller(request: Request) -> Context:
    return context_of(request)


async def _operator(request: Request) -> Context:
    context = context_of(request)
    if context.caller != OPERATOR:
        raise Forbidden("only the broker's operator may do that")
    return context


Caller = Annotated[Context, Depends(_caller)]
Operator = Annotated[Context, Depends(_operator)]
