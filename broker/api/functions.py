"""Routes for the functions that an operator offers by name."""

import json
import sqlite3
from typing import Annotated, Any

from fastapi import APIRouter
from pydantic import Field

from broker.api.context import Caller, Operator
from broker.api.schema import Body, Digest, Label, Requirement, TaskOptions
from broker.options import parse_options
from broker.refusals import Invalid, NotFound
from volunteer.errors import InputError
from volunteer.protocol import NAME_RULE, is_name
from volunteer.spelling import quote

router = APIRouter(prefix="/v1/functions", tags=["functions"])


class Registration(Body):
    function: Label = Field(description="Where it came from, such as sensors:smooth")
    key: Annotated[str, Field(min_length=1, max_length=100, description="Changes when its code does")]
    digest: Digest = Field(description="Of its pickle")
    parameters: list[Label] = Field(default=[], max_length=256, description="The positional ones")
    code: Digest | None = None
    pip: list[Requirement] = Field(default=[], max_length=200)
    options: TaskOptions = Field(default={})


def find_function(sql: sqlite3.Connection, name: str) -> sqlite3.Row:
    row: sqlite3.Row | None = sql.execute("SELECT * FROM functions WHERE name = ?", (name,)).fetchone()
    if row is None:
        raise NotFound(f"no function is registered as {quote(name)}; `broker functions` lists those that are")
    return row


def _shown(row: sqlite3.Row) -> dict[str, Any]:
    parsed = {column: json.loads(row[column]) for column in ("parameters", "pip", "options")}
    return {"name": row["name"], "function": row["function"], **parsed}


@router.get("")
async def list_functions(context: Caller) -> list[dict[str, Any]]:
    """The functions that can be called by name."""
    return list(map(_shown, context.service.database.sql.execute("SELECT * FROM functions ORDER BY name")))


@router.put("/{name}")
async def register(context: Operator, name: str, body: Registration) -> dict[str, Any]:
    """Offer an uploaded function under a name, in place of any that has it."""
    database = context.service.database
    if not is_name(name):
        raise Invalid(f"{quote(name)} cannot be a name: {NAME_RULE}")
    try:
        options = parse_options(body.options).given()
    except InputError as error:
        raise Invalid(str(error)) from None
    for digest in filter(None, (body.digest, body.code)):
        context.service.intake.size_of(digest)
    lists = map(json.dumps, (body.parameters, body.pip, options))
    values = (name, body.function, body.key, body.digest, body.code, *lists)
    database.sql.execute("REPLACE INTO functions VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values)
    shown = _shown(find_function(database.sql, name))
    await database.durable()
    return shown


@router.delete("/{name}")
async def unregister(context: Operator, name: str) -> dict[str, Any]:
    """Take no more calls of a function. Those already accepted still run."""
    database = context.service.database
    shown = _shown(find_function(database.sql, name))
    database.sql.execute("DELETE FROM functions WHERE name = ?", (name,))
    await database.durable()
    return shown
