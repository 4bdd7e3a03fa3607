"""Cutting a grid into connected areas of about equal size, with few lines between them.

The smallest group of buses is merged into a neighbor until as many groups are left as areas are
wanted. Then the merges are undone, level by level, and at each level groups move across borders
where that saves tie lines or evens the sizes. Every agent makes the cut for itself, so it uses
no linear algebra, whose rounding could differ between their machines.
"""

import heapq
import random
from collections import Counter
from dataclasses import dataclass

import networkx as nx

_UNEVENNESS = 12  # An area of twice the mean size is as bad as this many tie lines.
_BUSES_TRIED = 1_500  # A small grid is cut several times, and the best cut is kept.
_MOST_TRIES = 12


@dataclass
class _Level:
    """Groups of buses, each named by one of them."""

    sizes: dict[int, int]
    lines: dict[int, Counter[int]]  # How many lead to each other group.
    merged_into: dict[int, int]  # Where each group that the next level lacks has gone.


def split(graph: nx.MultiGraph, count: int) -> dict[int, int]:
    """Each node's area, from 0 to `count` - 1 in the order of their first nodes. An area spans
    several islands only if there are more islands than areas."""
    tries = min(_MOST_TRIES, max(1, _BUSES_TRIED // len(graph)))
    lines = {bus: Counter(far for _, far in graph.edges(bus) if far != bus) for bus in graph}
    cuts = (_cut(lines, count, random.Random(seed)) for seed in range(tries))
    best = min(cuts, key=lambda areas: _badness(lines, areas, count))
    numbers: dict[int, int] = {}
    return {bus: numbers.setdefault(best[bus], len(numbers)) for bus in sorted(graph)}


def _badness(lines: dict[int, Counter[int]], areas: dict[int, int], count: int) -> float:
    ties = sum(n for bus in lines for far, n in lines[bus].items() if areas[bus] < areas[far])
    squares = sum(size * size for size in Counter(areas.values()).values())
    return ties + _UNEVENNESS * squares * count**2 / len(areas) ** 2


def _cut(lines: dict[int, Counter[int]], count: int, chance: random.Random) -> dict[int, int]:
    levels = [_Level(dict.fromkeys(lines, 1), lines, {})]
    while len(levels[-1].sizes) > count:
        groups = max(count, len(levels[-1].sizes) * 2 // 3)
        levels.append(_coarsen(levels[-1], groups, chance))
    areas = {group: group for group in levels.pop().sizes}
    for level in reversed(levels):
        for group, into in reversed(level.merged_into.items()):
            areas[group] = areas[into]
        _refine(level, areas, _UNEVENNESS * count**2 / len(lines) ** 2)
    return areas


def _coarsen(level: _Level, groups: int, chance: random.Random) -> _Level:
    sizes, lines = dict(level.sizes), {group: far.copy() for group, far in level.lines.items()}

    def turn(group: int) -> tuple[bool, int, float, int]:
        return not lines[group], sizes[group], chance.random(), group  # Whole islands go last.

    queue = sorted(map(turn, sizes))
    while len(sizes) > groups:
        _, size, _, group = heapq.heappop(queue)
        if sizes.get(group) != size:
            continue
        del sizes[group]
        near = lines.pop(group)
        into = max(near or sizes, key=lambda far: (near[far] or 1) / (sizes[far] + size))
        for far, n in near.items():
            del lines[far][group]
            if far != into:
                lines[far][into] += n
                lines[into][far] += n
        sizes[into] += size
        level.merged_into[group] = into
        heapq.heappush(queue, turn(into))
    return _Level(sizes, lines, {})


def _refine(level: _Level, areas: dict[int, int], weight: float) -> None:
    """Move groups while that lowers the tie lines plus `weight` times the squared sizes."""
    totals: Counter[int] = Counter()
    for group, size in level.sizes.items():
        totals[areas[group]] += size
    has_moved = True
    while has_moved:
        has_moved = False
        for group in level.sizes:
            home = areas[group]
            others = sorted({areas[far] for far in level.lines[group]} - {home})
            if not others or not (moving := _with_dependents(level, areas, group)):
                continue
            size = sum(level.sizes[each] for each in moving)
            lines: Counter[int] = Counter()
            for each in moving:
                for far, n in level.lines[each].items():
                    lines[areas[far]] += n * (far not in moving)
            gain, to = max(
                (
                    lines[to]
                    - lines[home]
                    - 2 * weight * size * (size + totals[to] - totals[home]),
                    to,
                )
                for to in others
            )
            if gain > 1e-9:
                areas.update(dict.fromkeys(moving, to))
                totals.update({to: size, home: -size})
                has_moved = True


def _with_dependents(level: _Level, areas: dict[int, int], group: int) -> set[int]:
    """`group`, and what its going would cut off from the bulk of its area. Nothing, if it is all
    that the area has here."""
    home, seen = areas[group], {group}
    pieces = []
    for first in level.lines[group]:
        if areas[first] == home and first not in seen:
            seen.add(first)
            piece = [first]
            for each in piece:
                found = [far for far in level.lines[each] if areas[far] == home and far not in seen]
                seen.update(found)
                piece += found
            pieces.append(piece)
    if not pieces:
        return set()
    return seen.difference(max(pieces, key=lambda piece: sum(level.sizes[each] for each in piece)))
