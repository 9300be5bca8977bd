"""A YAML or JSON file that has been parsed, and can say on which line a value is."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from broker.common.errors import InputError
from broker.common.files.json_syntax import parse_json
from broker.common.files.limits import FileLimits
from broker.common.files.text import Malformed, read_text
from broker.common.files.yaml_syntax import find_line, parse_yaml, with_ordinary_spaces


@dataclass(frozen=True, slots=True)
class Document:
    """A file's data, and the text in which to find an error's line."""

    source: str
    data: Any = field(repr=False)
    text: str = field(default="", repr=False)

    @classmethod
    def read(cls, path: str | os.PathLike[str], limits: FileLimits | None = None) -> Self:
        """Read JSON if the name ends in `.json` or `.json.gz`, and YAML otherwise."""
        path, limits = Path(path), limits or FileLimits()
        text = read_text(path, limits).replace("\r\n", "\n").replace("\r", "\n")
        try:
            if path.name.lower().removesuffix(".gz").endswith(".json"):
                data, text = parse_json(text, limits)
            else:
                text = with_ordinary_spaces(text)
                data = parse_yaml(text, limits)
        except Malformed as error:
            raise error.of(path) from None
        return cls(str(path), data, text)

    def error(self, where: Sequence[str | int], message: str) -> InputError:
        """An error about the value that these keys and indexes lead to."""
        return Malformed(message, find_line(self.text, where)).of(self.source)
