"""`broker register`, `functions` and `unregister`."""

import contextlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

import typer

from broker.cli.output import connect, print_table
from broker.common import spelling
from broker.common.commands import AsJson, print_json
from broker.common.errors import InputError
from broker.common.terminal import plain


def _option(summary: str, metavar: str) -> Any:
    return typer.Option(help=summary, metavar=metavar, rich_help_panel="Options of each call")


def _route(name: str) -> str:
    return f"/v1/functions/{quote(name, safe='') or '-'}"


def _positional(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some built-in functions have no signature
        return []
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def register(
    name: Annotated[str, typer.Argument(help="What devices will call it.")],
    function: Annotated[str, typer.Argument(help="module:function, in this folder or installed.")],
    pip: Annotated[list[str] | None, typer.Option(help="A package that it needs. May be repeated.")] = None,
    deadline: Annotated[str | None, _option("For a call that gives none.", "TIME")] = None,
    qos: Annotated[str | None, _option("Lateness up to (100 - qos)% costs nothing.", "PERCENT")] = None,
    penalty: Annotated[str | None, _option("The cost of each further 1% of lateness.", "X")] = None,
    work: Annotated[str | None, _option("Its size. Default: learnt.", "MI")] = None,
    memory: Annotated[str | None, _option("What it needs. Default: learnt.", "SIZE")] = None,
    timeout: Annotated[str | None, _option("The longest that it may run.", "TIME")] = None,
    retries: Annotated[str | None, _option("Further attempts after one fails.", "N")] = None,
    on_late: Annotated[str | None, _option("If it can no longer meet its deadline.", "run|drop")] = None,
    tier: Annotated[str | None, _option("Run it only there.", "fog|cloud")] = None,
    as_json: AsJson = False,
) -> None:
    """Let HTTP clients call a function by name, with JSON. Run it again after editing the function."""
    from broker.client.identity import function_identity
    from broker.client.importing import import_function
    from broker.client.sending import Sender, check_pip
    from broker.common.names import NAME_RULE, is_name
    from broker.model.options import parse_options

    if not is_name(name):
        raise InputError(f"{spelling.quote(name)} cannot be a name: {NAME_RULE}")
    given = {"deadline": deadline, "qos": qos, "penalty": penalty, "work": work, "memory": memory}
    options = parse_options(
        given | {"timeout": timeout, "retries": retries, "on_late": on_late, "tier": tier}
    )
    found, connection = import_function(function, Path.cwd()), connect()
    if connection.about["caller"] != "operator":
        raise InputError("only the broker's operator may register a function")
    sender = Sender(connection, check_pip(pip), [Path.cwd()])
    with contextlib.closing(sender.pack([], options)) as packed:
        body = {
            "function": function,
            "key": function_identity(found)[1],
            "digest": packed.add_function(found),
        }
        needs = sender.upload(packed)
    del needs["own_folder"]
    described = {**body, **needs, "parameters": _positional(found), "options": options.given()}
    registered = connection.request("PUT", _route(name), json=described)
    if as_json:
        return print_json(registered)
    print(plain(f"Registered {function} as {name}. Call it with POST {_route(name)}/calls"))


def _row(function: dict[str, Any]) -> list[object]:
    options = [f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in function["options"].items()]
    lists = (function["parameters"], options, function["pip"])
    return [function["name"], function["function"], *(", ".join(items) or "-" for items in lists)]


def functions(as_json: AsJson = False) -> None:
    """List the functions that can be called by name."""
    listed = connect().get("/v1/functions")
    if as_json:
        print_json(listed)
    elif listed:
        print_table(["Name", "Function", "Parameters", "Options", "Packages"], [], map(_row, listed))
    else:
        print("No functions yet. To add one: broker register NAME module:function")


def unregister(name: Annotated[str, typer.Argument(help="As `broker functions` lists it.")]) -> None:
    """Take no more calls of a function. Those already accepted still run."""
    print(plain(f"Unregistered {connect().request('DELETE', _route(name))['name']}."))
