"""A task's options as the flags of a command."""

import inspect
from collections.abc import Callable, Container, Mapping
from typing import Annotated, Any

import typer

from broker.model.options import DECLARED

_REPEATED = ("env", "secrets", "conda", "data", "resources", "systems")
Command = Callable[..., None]


def with_option_flags(panel: str, but: Container[str] = ()) -> Callable[[Command], Command]:
    """Gives a command that takes `**given` a flag for each option."""

    def decorate(command: Command) -> Command:
        parameters = list(inspect.signature(command, eval_str=True).parameters.values())[:-1]
        for name, declared in (item for item in DECLARED.items() if item[0] not in but):
            flag = typer.Option(help=f"{declared.summary}.", metavar=declared.metavar, rich_help_panel=panel)
            kind = Annotated[list[str] | None, flag] if name in _REPEATED else Annotated[str | None, flag]
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            )
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return command

    return decorate


def as_text(given: Mapping[str, Any]) -> dict[str, Any]:
    """With each flag that was repeated as one text."""
    return {
        name: (" ".join(value) or None) if isinstance(value, list) else value for name, value in given.items()
    }
