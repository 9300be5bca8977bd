"""`broker register`, `functions` and `unregister`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from broker.cli.option_flags import as_text, with_option_flags
from broker.cli.output import connect, print_table
from broker.common.errors import InputError
from broker.common.programs.commands import AsJson, print_json
from broker.common.text import spelling
from broker.common.text.names import in_route
from broker.common.text.terminal import plain
from broker.model.options import parse_options


def _route(name: str) -> str:
    return f"/v1/functions/{in_route(name)}"


def _with_initializer(given: dict[str, Any]) -> dict[str, Any]:
    from broker.client.batchfile.arguments import initargs_from
    from broker.client.batchfile.importing import import_function
    from broker.common.files.limits import FileLimits
    from broker.common.files.text import Malformed
    from broker.common.files.yaml_syntax import parse_yaml

    if given["initializer"]:
        given = given | {"initializer": import_function(given["initializer"], Path.cwd())}
    if given["initargs"]:
        values = None
        with contextlib.suppress(Malformed):
            values = parse_yaml(given["initargs"], FileLimits())
        if not isinstance(values, list):
            raise InputError("--initargs must be a list, such as '[3, {file: model.bin}]'")
        given = given | {"initargs": initargs_from(values, Path.cwd())}
    return given


@with_option_flags("Options of each call")
def register(
    name: Annotated[str, typer.Argument(help="What devices will call it.")],
    function: Annotated[str, typer.Argument(help="module:function, in this folder or installed.")],
    pip: Annotated[list[str] | None, typer.Option(help="A package that it needs. May be repeated.")] = None,
    packages: Annotated[
        str,
        typer.Option(metavar="auto|exact|all|none", help="Whether nodes use the versions installed here."),
    ] = "auto",
    as_json: AsJson = False,
    **given: Any,
) -> None:
    """Let HTTP clients call a function by name, with JSON. Run it again after editing the function."""
    from broker.client.batchfile.importing import import_function
    from broker.client.code.packages import check_packages
    from broker.client.packing.identity import function_identity, positional_names
    from broker.client.sending.sender import Sender, check_pip
    from broker.common.text.names import NAME_RULE, is_name

    if not is_name(name):
        raise InputError(f"{spelling.quote(name)} cannot be a name: {NAME_RULE}")
    options, versions = parse_options(_with_initializer(as_text(given))), check_packages(packages)
    found, connection = import_function(function, Path.cwd()), connect()
    if connection.about["caller"] != "operator":
        raise InputError("only the broker's operator may register a function")
    sender = Sender(connection, check_pip(pip), [Path.cwd()], versions)
    with contextlib.closing(sender.pack([], options)) as packed:
        sent = packed.add_options(options)
        body = {
            "function": function,
            "key": sent.key_of(function_identity(found)[1]),
            "blobs": sent.blobs,
            "digest": packed.add_function(found),
        }
        needs = sender.upload(packed)
    del needs["own_folder"]
    if options.cache and not options.data:
        sent.given["cache"] = needs["code"]
    described = {**body, **needs, "parameters": positional_names(found), "options": sent.given}
    registered = connection.request("PUT", _route(name), json=described)
    if as_json:
        return print_json(registered)
    print(plain(f"Registered {function} as {name}. Call it with POST {_route(name)}/calls"))


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return " ".join("=".join(map(_shown, one)) if isinstance(one, list) else one for one in value)
    return f"{value:g}" if isinstance(value, float) else str(value)


def _row(function: dict[str, Any]) -> list[object]:
    options = [
        name if name in ("initializer", "conda", "cache") else f"{name}={_shown(value)}"
        for name, value in function["options"].items()
    ]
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
