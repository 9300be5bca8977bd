"""Where the boxes and arrows of a small graph go: in rows from the top down, with no arrow behind a box."""

import itertools
import statistics
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

WIDTH, HEIGHT = 144, 44  # of a box, in pixels
GAP, ROW_GAP, MARGIN = 12, 34, 3
SWEEPS = 3

Link = tuple[int, int]  # from a parent to its child


@dataclass(frozen=True)
class Layout:
    width: float
    height: float
    corners: dict[int, tuple[float, float]]  # each box's top left
    routes: dict[Link, list[tuple[float, float]]]  # from the parent's edge to the child's


def rows_of(boxes: Sequence[int], links: Collection[Link]) -> dict[int, int]:
    """Of two linked boxes, the one that is earlier in `boxes` is higher, so an arrow may point up."""
    rows: dict[int, int] = {}
    for box in boxes:
        linked = (a if b == box else b for a, b in links if box in (a, b))
        rows[box] = max((rows[other] + 1 for other in linked if other in rows), default=0)
    return rows


def lay_out(boxes: Sequence[int], links: Collection[Link]) -> Layout:
    row_of = rows_of(boxes, links)
    rows: list[list[Hashable]] = [[] for _ in range(max(row_of.values()) + 1)]
    for box in sorted(boxes):
        rows[row_of[box]].append(box)
    above: defaultdict[Hashable, list[Hashable]] = defaultdict(list)
    below: defaultdict[Hashable, list[Hashable]] = defaultdict(list)
    stops: dict[Link, list[Hashable]] = {}
    for link in sorted(links):
        top, bottom = sorted(link, key=row_of.__getitem__)
        passes = [(link, row) for row in range(row_of[top] + 1, row_of[bottom])]  # each keeps a lane free
        stops[link] = [top, *passes, bottom]
        for lane in passes:
            rows[lane[1]].append(lane)
        for upper, lower in itertools.pairwise(stops[link]):
            above[lower].append(upper)
            below[upper].append(lower)

    middle: dict[Hashable, float] = {}  # from the centre line

    def spread(row: list[Hashable]) -> float:
        widths = [WIDTH if isinstance(item, int) else 0 for item in row]
        whole = sum(widths) + GAP * (len(row) - 1)
        left = -whole / 2
        for item, width in zip(row, widths, strict=True):
            middle[item], left = left + width / 2, left + width + GAP
        return whole

    width = max(map(spread, rows)) + 2 * MARGIN
    for sweep in range(SWEEPS):  # each goes towards its neighbours, which undoes most crossings
        near = below if sweep % 2 else above
        for row in reversed(rows) if sweep % 2 else rows:
            row.sort(key=lambda item: statistics.fmean(middle[one] for one in near[item] or [item]))
            spread(row)

    def top_of(row: int) -> float:
        return MARGIN + row * (HEIGHT + ROW_GAP)

    def port(item: Hashable, other: Hashable, side: list[Hashable], link: Link) -> float:
        """Arrows are spread along a box's edge, and one that points up is beside one that points down."""
        if not isinstance(item, int):
            return width / 2 + middle[item]
        others = sorted(set(side), key=middle.__getitem__)
        along = (others.index(other) + 1) / (len(others) + 1) - 0.5
        return width / 2 + middle[item] + 0.7 * WIDTH * along + 14 * (row_of[link[0]] > row_of[link[1]])

    routes = {}
    for link, its in stops.items():
        points, first = [], min(row_of[end] for end in link)
        for level, (upper, lower) in enumerate(itertools.pairwise(its), first):
            points.append((port(upper, lower, below[upper], link), top_of(level) + HEIGHT))
            points.append((port(lower, upper, above[lower], link), top_of(level + 1)))
        routes[link] = points if its[0] == link[0] else points[::-1]
    corners = {box: (width / 2 + middle[box] - WIDTH / 2, top_of(row_of[box])) for box in boxes}
    return Layout(width, top_of(len(rows)) - ROW_GAP + MARGIN, corners, routes)
