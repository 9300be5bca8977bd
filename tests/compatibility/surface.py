"""Lists what programs may depend on, one line each. Run at a release, its output is that release's list."""

import dataclasses
import inspect

import typer

import broker
from broker.cli.main import app as broker_app
from broker.scheduling import problem, registry
from volunteer.cli import app as volunteer_app


def parameters(name, function):
    """A parameter that may be given by position must keep its place, and an optional one stay so."""
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name}(#{place} {parameter.name})"
        else:
            yield f"{name}({parameter.name})"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}=)"


def members(name, kind):
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__)
    for member, value in inspect.getmembers(kind):
        if member == "__init__" or not member.startswith("_"):
            if inspect.isfunction(value) or inspect.ismethod(value):
                yield from parameters(f"{name}.{member}", value)
            else:
                yield f"{name}.{member}"
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))


def python_names():
    for name in broker.__all__:
        value = getattr(broker, name)
        yield from (members if isinstance(value, type) else parameters)(f"broker.{name}", value)
    for name in ("Tasks", "Slots", "Problem", "Plan", "Search", "Policy"):
        yield from members(f"broker.scheduling.problem.{name}", getattr(problem, name))
    yield from (f"policy {name}" for name in registry.policy_names())


def commands():
    for program, app in (("broker", broker_app), ("volunteer", volunteer_app)):
        for name, command in typer.main.get_command(app).commands.items():
            yield f"{program} {name}"
            for option in command.params:
                yield from (f"{program} {name} {flag}" for flag in (*option.opts, *option.secondary_opts))


def routes(openapi):
    for path, methods in openapi["paths"].items():
        for method, route in methods.items():
            yield f"{method.upper()} {path}"
            yield from (f"{method.upper()} {path} {one['name']}" for one in route.get("parameters", ()))
    for name, schema in openapi["components"]["schemas"].items():
        if "ValidationError" not in name:  # FastAPI's own, which we never send
            yield from (f"body {name}.{field}" for field in schema.get("properties", ()))


def fields(kind, model):
    for name, field in model.model_fields.items():
        inner = type(field.default)
        yield from fields(f"{kind} {name}", inner) if hasattr(inner, "model_fields") else [f"{kind} {name}"]


def replies(get, batch):
    """The keys of each kind of reply. `batch` has run on a node that is still there."""
    report = get(f"/v1/batches/{batch}/report")
    for kind, reply in {
        "broker": get("/v1/broker"),
        "node": get("/v1/nodes")[0],
        "status": get(f"/v1/batches/{batch}"),
        "report": report,
        "report node": report["nodes"][0],
        "report task": report["tasks"][0],
        "report attempt": report["tasks"][0]["history"][0],
        "explanation": get(f"/v1/tasks/{batch}.0/explanation"),
        "ledger": get("/v1/ledger")["total"],
    }.items():
        yield from (f"reply {kind}: {key}" for key in reply)


def surface(get, batch, settings, terms):
    """`get` fetches a path's JSON from a broker. `settings` and `terms` are the two models."""
    return {
        *python_names(),
        *commands(),
        *routes(get("/openapi.json")),
        *fields("setting", settings),
        *fields("term", terms),
        *replies(get, batch),
    }
