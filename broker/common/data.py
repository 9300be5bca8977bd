"""Placeholder."""

from typing import Any


def dump(value: Any, file: Any, store: Any) -> None: ...
def load(file: Any, on_file: Any) -> Any: ...
