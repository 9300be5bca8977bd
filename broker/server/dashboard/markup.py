"""The parts that pages are built from. Every string is escaped unless it is `Markup`."""

import itertools
from collections.abc import Iterable, Sequence
from typing import TypeAlias
from urllib.parse import quote

from markupsafe import Markup, escape

from broker.common.text.terminal import plain
from broker.model.report import format_seconds

NOTHING = "–"


Content: TypeAlias = "str | Iterable[Content] | None"


def join(*content: Content) -> Markup:
    return Markup().join(
        piece if isinstance(piece, Markup) else plain(piece) if isinstance(piece, str) else join(*piece)
        for piece in content
        if piece is not None
    )


def el(name: str, /, *content: Content, **attributes: object) -> Markup:
    """An element. `name` may carry classes, as in `td.figure`; `_` in an attribute's name is `-`."""
    tag, *classes = name.split(".")
    written = "".join(
        f' {key.replace("_", "-")}="{escape(plain(value))}"'
        for key, value in {"class": " ".join(classes) or None, **attributes}.items()
        if value is not None
    )
    return Markup(f"<{tag}{written}>{join(*content)}</{tag}>")


def link(name: str, linked: bool = True) -> Markup:
    """To a batch or a task, by its id."""
    return el("a.id", name, href=address(name)) if linked else el("span.id", name)


def address(name: str) -> str:
    return f"#/{'tasks' if '.' in name else 'batches'}/{name}"


_TONES = {
    **dict.fromkeys(("ready", "succeeded", "met", "on time", "cached", "confirming", "lending"), "good"),
    **dict.fromkeys(("running", "starting", "measuring"), "active"),
    **dict.fromkeys(("late", "draining", "drained", "quarantined", "unreachable", "at risk"), "warning"),
    **dict.fromkeys(("waiting", "paused", "unused", "suspended", "unconfirmed"), "idle"),
    **dict.fromkeys(("cancelled", "gone", "away"), "stopped"),
}


def tone_of(state: str) -> str:
    return _TONES.get(state, "bad")


def badge(state: str) -> Markup:
    """A word, with a shape and a colour to match."""
    return el(f"span.badge.{tone_of(state)}", state)


def action(label: str, path: str, question: str) -> Markup:
    """A button. The page asks the question, and then posts to that path under the dashboard's actions."""
    return el("button.action", label, type="button", data_action=quote(path), data_confirm=question)


def aside(*content: Content) -> Markup | None:
    return el("small", *content) if any(content) else None


def tiles(*figures: tuple[str, Content, Content]) -> Markup:
    """Each is a label, a figure and a note."""
    return el(
        "dl.tiles",
        (
            el("div", el("dt", label), el("dd", el("b", figure), aside(note)))
            for label, figure, note in figures
        ),
    )


def card(title: str, *content: Content, note: Content = None) -> Markup:
    header = el("header", el("h2", title), note and el("div.note", note))
    return el("section.card", header, *content, data_row=title)


def table(headings: Sequence[str], rows: Iterable[Sequence[Content]], keys: Sequence[str] = ()) -> Markup:
    """A heading that starts with > is over figures, and one with * over long text.

    A row with a key keeps the keyboard's focus when the rows change places.
    """
    kinds = [{">": ".figure", "*": ".long"}.get(heading[0], "") for heading in headings]
    labels = [heading.lstrip(">*") for heading in headings]
    head = el("tr", (el(f"th{kind}", label, scope="col") for kind, label in zip(kinds, labels, strict=True)))
    body = (
        el(
            "tr",
            (el(f"td{k}", c, data_label=label) for k, label, c in zip(kinds, labels, row, strict=True)),
            data_row=key,
        )
        for row, key in itertools.zip_longest(rows, keys)
    )
    return el("div.rows", el("table", el("thead", head), el("tbody", body)))


def rows_of(page: int, size: int, total: int) -> range:
    """Those of the nearest page that there is."""
    start = min(max(page - 1, 0), max(total - 1, 0) // size) * size
    return range(start, start + size)


def pager(base: str, page: int, size: int, total: int) -> Markup | None:
    """`base` ends in ? or &."""
    last = max(-(-total // size), 1)
    page = rows_of(page, size, total).start // size + 1
    if last == 1:
        return None

    def step(label: str, to: int) -> Markup:
        there = to != page and 1 <= to <= last
        return el("a", label, href=f"{base}page={to}") if there else el("span.off", label)

    shown = el("span", f"{min((page - 1) * size + 1, total):,}–{min(page * size, total):,} of {total:,}")
    steps = step("First", 1), step("Previous", page - 1), shown, step("Next", page + 1), step("Last", last)
    return el("nav.pager", steps, aria_label="Pages")


def bar(parts: Iterable[tuple[str, float]], label: str) -> Markup:
    """Each part is a class and its share of the width."""
    shapes, left = [el("rect.track", width="100%", height="100%")], 0.0
    for kind, share in parts:
        if share > 0:
            shapes.append(el(f"rect.{kind}", x=percent(left), width=percent(share), height="100%"))
            left += share
    return el("svg.bar", shapes, role="img", aria_label=label)


def percent(share: float) -> str:
    return f"{100 * share:.2f}%"


def share_met(met: int, missed: int) -> str:
    """Never rounded up to all, or down to none."""
    if not met or not missed:
        return "100%" if met else "0%" if missed else NOTHING
    return f"{min(max(100 * met / (met + missed), 0.1), 99.9):.1f}%"


def duration(seconds: float | None) -> str:
    return NOTHING if seconds is None else format_seconds(seconds)


def ago(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= size:
            return f"{int(seconds // size)} {unit} ago"
    return "just now"


def megabytes(size: float | None) -> str:
    if size is None:
        return NOTHING
    for unit, scale in (("GB", 1e3), ("MB", 1.0), ("kB", 1e-3)):
        if size >= 0.9995 * scale:
            return f"{size / scale:.3g} {unit}" if size < 999 * scale else f"{size / scale:,.0f} {unit}"
    return f"{size * 1e6:.0f} B"
