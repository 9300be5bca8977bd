"""A CSV file as columns of text, however a spreadsheet saved it."""

import csv
import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import islice
from pathlib import Path
from typing import TypeVar

from broker.common.errors import InputError
from broker.common.files.collector import collector_paused
from broker.common.files.limits import FileLimits
from broker.common.files.text import read_text
from broker.common.spelling import closest, fold, quote

_Value = TypeVar("_Value")

_DELIMITERS = ",;\t|"
_ROWS_SEARCHED_FOR_HEADER = 50
_SAMPLE = 2000
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
_NAME = re.compile(r"[^\W\d][\w .-]{0,80}(?:[(\[].{1,12}[)\]])?")
_DECIMAL_COMMA = re.compile(r"\s*[+-]?[0-9.]+,[0-9]+(?:[eE][+-]?[0-9]+)?\s*(?:[A-Za-z]{1,3}|%)?\s*")
# A mark before exactly three digits may separate thousands or decimals. Any other lone mark is a decimal one.
_EITHER_MARK = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}(?=\s*(?:[A-Za-z]{0,3}|%)$)")
_DECIMAL_MARK = re.compile(r"[+-]?[0-9]+(?:[.,' ][0-9]{3})*?([.,])[0-9]+\s*(?:[A-Za-z]{0,3}|%)")


@dataclass(frozen=True)
class Table:
    """Cells are text, without padding. Blank rows and columns, and `# note` columns, are left out."""

    path: Path
    delimiter: str
    header: list[str]
    header_line: int
    columns: list[Sequence[str]] = field(repr=False)
    lines: list[int] = field(repr=False)
    """The line on which each row starts."""

    def error(self, row: int | None, message: str) -> InputError:
        """An error about a row, or about the header if `row` is None."""
        return InputError(
            f"{self.path}, line {self.header_line if row is None else self.lines[row]}: {message}"
        )

    def convert(self, column: int, parse: Callable[[str], _Value]) -> list[_Value | None]:
        """A column's values, with None for an empty cell. An InputError from `parse` gains the line."""
        cells = self.columns[column]
        if len(set(cells[:_SAMPLE])) < _SAMPLE // 2:  # Values repeat, so parse each once.
            parse = cache(parse)
        values: list[_Value | None] = []
        try:
            for cell in cells:
                values.append(parse(cell) if cell else None)
        except InputError as error:
            raise self.error(len(values), f"{self.header[column]}: {error}") from None
        return values

    def unambiguous(self, column: int, cell: str) -> str:
        """An amount such as `1,500` or `1.500 s`, rewritten by the way that this file writes decimals."""
        match = _EITHER_MARK.match(cell)
        if match is None:
            return cell
        digits, mark = match[0], match[1]
        usual = "," if self.delimiter == ";" else "."
        in_column, in_file = self._decimal_marks[column], set().union(*self._decimal_marks)
        shown = in_column or in_file
        if shown == {mark} or (mark == usual and (not shown or self.delimiter == ",")):
            return cell.replace(mark, ".", 1)
        if len(in_column) == 1 or shown == {usual}:
            return cell.replace(mark, "", 1)
        raise InputError(f"{quote(cell)} is ambiguous; write {digits.replace(mark, '')} or {digits}0")

    @cached_property
    def _decimal_marks(self) -> list[set[str]]:
        """For each column, the marks that one of its cells plainly uses as a decimal one."""
        return [
            {
                match[1]
                for cell in set(column)
                if (match := _DECIMAL_MARK.fullmatch(cell))
                and cell.count(match[1]) == 1
                and not _EITHER_MARK.match(cell)
            }
            for column in self.columns
        ]


def read_table(
    path: str | os.PathLike[str], expected: Collection[str] = (), limits: FileLimits | None = None
) -> Table:
    """Read a CSV file. `expected`, the names that columns may have, tells the header from a title."""
    path = Path(path)
    lines = [line + "\n" for line in read_text(path, limits or FileLimits()).split("\n")]
    lines.append("\n")  # So that an unclosed quote always runs over more than one line.
    delimiters = _DELIMITERS
    if declared := _DECLARED_DELIMITER.fullmatch(lines[0]):
        delimiters, lines[0] = declared[1], "\n"
    usual_limit = csv.field_size_limit(2**31 - 1)  # The file's own size limit is enough.
    try:
        with collector_paused():
            delimiter, header_line = _find_header(path, lines, delimiters, expected)
            return _read_columns(path, lines, delimiter, header_line)
    finally:
        csv.field_size_limit(usual_limit)


def _rows(lines: list[str], delimiter: str, first_line: int = 1) -> Iterator[tuple[int, int, list[str]]]:
    """The first line, last line and cells of each row that is not blank."""
    reader = csv.reader(islice(lines, first_line - 1, None), delimiter=delimiter, skipinitialspace=True)
    end = first_line - 1
    for row in reader:
        start, end = end + 1, first_line - 1 + reader.line_num
        cells = list(map(str.strip, row))
        if cells != row:
            # Spaces inside quotes are meant.
            written = "".join(lines[start - 1 : end])
            cells = [
                raw if '"' + raw.replace('"', '""') + '"' in written and cell else cell
                for raw, cell in zip(row, cells, strict=True)
            ]
        if any(cells) or end > start:
            yield start, end, cells


def _find_header(path: Path, lines: list[str], delimiters: str, expected: Collection[str]) -> tuple[str, int]:
    """The delimiter and the line that give the row most like a header; of equals, the first."""
    head = [line[:100_000] for line in lines[:1000]]
    folded = {fold(name) for name in expected}
    candidates = [
        (-_likeness(cells, folded), start, order, sum(map(bool, cells)))
        for order, delimiter in enumerate(delimiters)
        for start, _, cells in islice(_rows(head, delimiter), _ROWS_SEARCHED_FOR_HEADER)
    ]
    if not candidates:
        raise InputError(f"{path}: the file is empty; it needs a header row and then the data")
    _, line, order, width = min(candidates)
    if width == 1 and delimiters[order] == "," and "," not in lines[line - 1]:
        # One column shows no delimiter, so its commas may be decimal ones.
        with_commas = [text for text in islice(lines, line, None) if "," in text]
        if with_commas and all(map(_DECIMAL_COMMA.fullmatch, with_commas)):
            return "\t", line
    return delimiters[order], line


def _likeness(cells: list[str], expected: set[str]) -> float:
    names = [name for cell in cells[:200] if _NAME.fullmatch(name := cell.strip("# "))]
    if not expected:
        return 0.5 if len(names) == 1 and " " in names[0] else len(names)
    return sum(
        1 if fold(name) in expected else 0.75 if closest(name, expected, 0.75) else 0 for name in names
    )


def _read_columns(path: Path, lines: list[str], delimiter: str, header_line: int) -> Table:
    def error(line: int, message: str) -> InputError:
        return InputError(f"{path}, line {line}: {message}")

    header: list[str] = []
    rows, starts = [], []
    for start, end, cells in _rows(lines, delimiter, header_line):
        if end > start and not _quotes_are_closed(lines[start - 1 : end], delimiter):
            raise error(start, 'a quote is opened and not closed; inside quotes, write " as ""')
        if not header:
            header = cells
            continue
        if len(cells) != len(header):
            if any(cells[len(header) :]):
                fix = f"put quotes round a value that has {delimiter!r} in it"
                raise error(start, f"{len(cells)} cells, but the header has {len(header)}; {fix}")
            cells = (cells + [""] * len(header))[: len(header)]
        if cells != header or len(header) == 1:  # Files joined end to end repeat their header.
            rows.append(cells)
            starts.append(start)

    named: dict[str, Sequence[str]] = {}
    for index, name in enumerate(map(str.strip, header)):
        column = [row[index] for row in rows]
        if name.startswith("#") and (index or name == "#"):
            continue
        name = name.removeprefix("#").lstrip()  # NumPy writes its header as a comment.
        if name in named:
            raise error(header_line, f"duplicate column {quote(name)}; remove one of the two")
        if name:
            named[name] = column
        elif any(column):
            raise error(header_line, f"column {index + 1} has values but no name; name it or remove it")
    return Table(path, delimiter, list(named), header_line, list(named.values()), starts)


def _quotes_are_closed(lines: list[str], delimiter: str) -> bool:
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    try:
        unpadded = [padding.sub('"', line) for line in lines]
        next(csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True
