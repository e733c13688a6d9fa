"""Regions: disjoint subtrees, which may hold regions of their own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.errors import InputError
from voltfed.names import suggestion
from voltfed.network.tree import Tree


def check_roots(
    buses: Sequence[str], tree: Tree, roots: Sequence[str], depth: int = 1
) -> list[int]:
    """The index of each named root, if they meet the paper's assumptions 1 and 2, or with a
    `depth` above 1, if no more than that many lie one inside the other."""
    index = {name: k for k, name in enumerate(buses)}
    problems = []
    found: list[int] = []
    for name in roots:
        bus = index.get(name)
        if bus is None:
            problems.append(f"no energised bus is named {name!r}{suggestion(name, buses)}")
        elif bus == 0:
            problems.append(f"bus {name} is the source, which belongs to the CC")
        elif bus in found:
            problems.append(f"bus {name} is named twice: regions may not overlap (assumption 1)")
        elif not tree.cuttable[bus]:
            a, b = next(
                pair
                for pair in tree.loops
                if (bus <= pair[0] < tree.end[bus]) != (bus <= pair[1] < tree.end[bus])
            )
            problems.append(
                f"a region at bus {name} would cut the loop that joins {buses[a]} and {buses[b]}"
            )
        else:
            found.append(bus)
    for inner in found:
        outer = [root for root in found if root < inner < tree.end[root]]
        if len(outer) >= depth:
            problems.append(
                f"bus {buses[inner]} lies below bus {buses[max(outer)]}: regions may not overlap, "
                "and a root's path to the source may not cross another region (assumptions 1 and "
                f"2); to put one region inside another, set regions.depth = {len(outer) + 1}"
            )
    if problems:
        raise InputError("\n".join(f"regions.roots: {problem}" for problem in problems))
    return found


def find_roots(tree: Tree, work: Floats, count: int, depth: int = 1) -> list[int]:
    """Up to `count` regions, and up to `count` inside each of them, to that `depth`."""
    roots = _even_roots(tree, work, count)
    for root in tuple(roots) if depth > 1 else ():
        own = slice(root, tree.end[root])
        cuttable = np.append(False, tree.cuttable[own][1:])
        subtree = replace(
            tree, parent=tree.parent[own] - root, end=tree.end[own] - root, cuttable=cuttable
        )
        roots += [root + inner for inner in find_roots(subtree, work[own], count, depth - 1)]
    return roots


def _even_roots(tree: Tree, work: Floats, count: int) -> list[int]:
    """Up to `count` roots that even out `work` (B,) among the regions and the CC.

    For each cap on a region's work it takes the largest subtrees under the cap. It keeps the cap
    that gives the most regions and then the least sum of squared work, the CC's included.
    """
    candidates = np.flatnonzero(tree.cuttable)
    if count == 0 or len(candidates) == 0:
        return []
    running = np.concatenate([[0], np.cumsum(work)])
    size = running[tree.end] - running[:-1]
    enclosing = np.full(len(size), np.inf)
    for bus, above in enumerate(tree.parent[1:].tolist(), start=1):
        enclosing[bus] = size[above] if tree.cuttable[above] else enclosing[above]
    caps = np.unique(size[candidates])
    if len(caps) > 400:
        caps = np.unique(caps[np.searchsorted(caps, np.geomspace(caps[0], caps[-1], 400)[:-1])])
        caps = np.append(caps, size[candidates].max())

    def largest_under(cap: float) -> Ints:
        fits = candidates[(size[candidates] <= cap) & (enclosing[candidates] > cap)]
        return fits[np.argsort(-size[fits], kind="stable")[:count]]

    def badness(roots: Ints) -> tuple[int, float]:
        return -len(roots), (size[roots] ** 2).sum() + (size[0] - size[roots].sum()) ** 2

    return sorted(min(map(largest_under, caps), key=badness).tolist())


def bus_areas(tree: Tree, roots: Sequence[int]) -> Ints:
    """(B,) 0 for the CC's buses, and k for those of the k-th root's region."""
    area = np.zeros(len(tree.parent), np.int64)
    for root, k in sorted((root, k) for k, root in enumerate(roots, start=1)):
        area[root : tree.end[root]] = k
    return area
