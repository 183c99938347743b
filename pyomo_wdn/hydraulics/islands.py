"""Islands: groups of junctions whose every tie to a known head is an arc at a bound.

There the constraints are linearly dependent, so the Schur complement is singular and the heads
can move together without changing any flow.
"""

from collections import defaultdict
from math import inf
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pyomo_wdn.arrays import Bools, Floats, Ints
from pyomo_wdn.hydraulics.arcs import Arcs
from pyomo_wdn.network.graph import components

# Rounding may leave a flow this far from its bound, in m³/s.
FLOW_NOISE = 1e-12


class Zones:
    """The parts of the network that links without bounds hold together."""

    def __init__(self, arcs: Arcs) -> None:
        junctions, links = len(arcs.demand), arcs.link_count
        loose = np.ones(len(arcs.start), bool)
        loose[arcs.bounded] = False
        loose[links:] = False
        label = components(arcs.node_count, arcs.start[loose], arcs.end[loose])
        label = np.minimum(label, junctions)
        is_root = label == np.arange(len(label))
        roots, self._zone = np.flatnonzero(is_root), (np.cumsum(is_root) - 1)[label]
        # Zones are numbered by their highest node, and the last one has all known heads.
        self._root = roots
        self.all_fed = len(roots) == 1
        ties = arcs.bounded[arcs.bounded < links]
        self._ties = ties[self._zone[arcs.start[ties]] != self._zone[arcs.end[ties]]]

    def islands(self, arcs: Arcs, free: Bools, pinned: Ints) -> Ints | None:
        """Each node's island, named by one of its junctions, or −1; None if there is no island.

        `free` arcs conduct, and the heads of `pinned` nodes are known.
        """
        if self.all_fed:
            return None
        fed = len(self._root) - 1
        outflows = arcs.link_count + np.flatnonzero(free[arcs.link_count :])
        joins = np.concatenate([self._ties[free[self._ties]], outflows])
        start = self._zone[np.concatenate([arcs.start[joins], pinned])]
        end = np.concatenate([self._zone[arcs.end[joins]], np.full(len(pinned), fed)])
        label = components(fed + 1, start, end)
        if label.min() == fed:
            return None
        return np.where(label == fed, -1, self._root[label])[self._zone]


def settle_islands(arcs: Arcs, zones: Zones, flow: Floats, head: Floats, regulating: Bools) -> Ints:
    """Choose the heads of a solution's islands, in place, and return their junctions."""
    valves = arcs.regulators
    can_rise, can_fall = flow < arcs.upper - FLOW_NOISE, flow > arcs.lower + FLOW_NOISE
    free = can_rise & can_fall
    pinned = valves.node[regulating & free[valves.arc]]
    free[valves.arc[regulating]] = False
    island = zones.islands(arcs, free, pinned)
    if island is None:
        return np.empty(0, np.intp)
    # A shut valve stays shut either by its drop or by its target; keep whichever is safer.
    drop = arcs.drop(head)
    pull, margin = drop - arcs.linearise(flow, drop)[0], valves.margin(head)
    by_target = (margin < pull[valves.arc]) & ~can_fall[valves.arc]
    shut = valves.arc[by_target & can_rise[valves.arc]]
    start, end = island[arcs.start], island[arcs.end]
    rising, falling = can_rise & ~can_fall, can_fall & (start != end)
    rising[shut] = False
    # A regulated node's head is bounded against the known heads, which are island −1.
    kept = by_target & can_rise[valves.arc]
    node, sustained = island[valves.node[kept]], valves.sign[kept] > 0
    limits = _Limits(
        below=np.r_[start[rising], end[falling], np.where(sustained, node, -1)],
        above=np.r_[end[rising], start[falling], np.where(sustained, -1, node)],
        slack=np.r_[-pull[rising], pull[falling], -margin[kept]],
        is_link=np.r_[np.flatnonzero(rising), np.flatnonzero(falling), shut] < arcs.link_count,
    )
    merged = _merge_locked(limits, arcs.node_count + 1)
    limits = limits._replace(below=merged[limits.below], above=merged[limits.above])
    island, links = merged[island], slice(arcs.link_count)
    closed = merged[start[links]], merged[end[links]], drop[links]
    head += _levels(limits, *closed, arcs.node_count + 1)[island]
    return np.flatnonzero(island >= 0)


class _Limits(NamedTuple):
    """Island `below` may rise by at most `slack` more than island `above` does."""

    below: Ints
    above: Ints
    slack: Floats
    is_link: Bools


def _merge_locked(limits: _Limits, size: int) -> Ints:
    """A new name for each island, shared by those that a cycle of tight limits locks together."""
    tight = (limits.slack < 1e-9) & (limits.below != limits.above)
    names = np.r_[np.arange(size - 1), -1]
    if tight.sum() < 2:
        return names
    from scipy.sparse.csgraph import connected_components

    edges = limits.below[tight] % size, limits.above[tight] % size
    graph = csr_matrix((np.ones(tight.sum()), edges), (size, size))
    label = connected_components(graph, connection="strong")[1]
    return np.where(label == label[-1], -1, label)


def _levels(limits: _Limits, start: Ints, end: Ints, drop: Floats, size: int) -> Floats:
    """How far to raise each island, given the islands at the ends of each link and its drop.

    An island that a link could fill stands at the level where that link stops, and else one that
    a link could drain. Any other stands at the mean head behind its closed links, as in EPANET.
    """
    floors, ceilings, shores = (defaultdict(list) for _ in range(3))
    apart = limits.below != limits.above
    for below, above, slack, is_link in zip(*(c[apart].tolist() for c in limits), strict=True):
        ceilings[below].append((above, slack, is_link))
        floors[above].append((below, -slack, is_link))
    for link in np.flatnonzero(start != end):
        shores[int(start[link])].append((end[link], -drop[link]))
        shores[int(end[link])].append((start[link], drop[link]))
    level = np.zeros(size)
    for _ in range(200):
        moved = 0.0
        for name in sorted({*floors, *ceilings, *shores} - {-1}):
            low = max((level[other] + gap for other, gap, _ in floors[name]), default=-inf)
            high = min((level[other] + gap for other, gap, _ in ceilings[name]), default=inf)
            if any(is_link for _, _, is_link in floors[name]):
                new = low
            elif any(is_link for _, _, is_link in ceilings[name]):
                new = high
            else:
                behind = [level[other] + gap for other, gap in shores[name]] or [0.0]
                new = min(max(fmean(behind), low), high)
            moved, level[name] = max(moved, abs(new - level[name])), new
        if moved < 1e-9:
            break
    return level
