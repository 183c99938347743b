"""Islands: groups of junctions whose every tie to a known head is an arc at a bound.

There the constraints are linearly dependent, so the Schur complement is singular and the heads
can move together without changing any flow.
"""

import numpy as np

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
        roots, self._zone = np.unique(np.minimum(label, junctions), return_inverse=True)
        # Zones are numbered by their highest node, and the last one has all known heads.
        self._root = roots
        self.all_fed = len(roots) == 1

    def islands(self, arcs: Arcs, free: Bools, pinned: Ints) -> Ints | None:
        """Each node's island, named by one of its junctions, or −1; None if there is no island.

        `free` arcs conduct, and the heads of `pinned` nodes are known.
        """
        if self.all_fed:
            return None
        fed = len(self._root) - 1
        start, end = self._zone[arcs.start], self._zone[arcs.end]
        joins = np.flatnonzero(free & (start != end))
        start = np.concatenate([start[joins], self._zone[pinned]])
        end = np.concatenate([end[joins], np.full(len(pinned), fed)])
        label = components(fed + 1, start, end)
        if label.min() == fed:
            return None
        return np.where(label == fed, -1, self._root[label])[self._zone]


def settle_islands(
    arcs: Arcs, zones: Zones, flow: Floats, loss: Floats, head: Floats, regulating: Bools
) -> Ints:
    """Choose the heads of a solution's islands, in place, and return those that are not unique.

    An island that a link could fill stands at the level where that link stops, and else one that
    a link could drain. Any other stands at the mean head behind its closed links, as in EPANET.
    """
    if zones.all_fed:
        return np.empty(0, np.intp)
    valves = arcs.regulators
    can_rise, can_fall = flow < arcs.upper - FLOW_NOISE, flow > arcs.lower + FLOW_NOISE
    free = can_rise & can_fall
    pinned = valves.node[regulating & free[valves.arc]]
    free[valves.arc[regulating]] = False
    island = zones.islands(arcs, free, pinned)
    if island is None:
        return np.empty(0, np.intp)
    border = np.flatnonzero(island[arcs.start] != island[arcs.end])
    sides = np.concatenate([island[arcs.start[border]], island[arcs.end[border]]])
    border, outward = np.tile(border, 2), np.repeat([1.0, -1.0], len(border))
    valve_of = np.full(len(flow), -1)
    valve_of[valves.arc] = np.arange(len(valves.arc))
    order = np.argsort(sides, kind="stable")
    names, firsts = np.unique(sides[order], return_index=True)
    shores = {n: part for n, part in zip(names, np.split(order, firsts)[1:], strict=True) if n >= 0}
    # One spare entry at the end serves the nodes marked −1, which never move.
    level = np.zeros(arcs.node_count + 1)
    unique = np.zeros(arcs.node_count + 1, bool)
    unique[-1] = True
    for _ in range(200):
        moved = 0.0
        for name, part in shores.items():
            arc, out = border[part], outward[part]
            start, end = arcs.start[arc], arcs.end[arc]
            drop = head[start] + level[island[start]] - head[end] - level[island[end]]
            # The island may move until an arc's pull, its drop less its loss, changes sign.
            pull, shut = drop - loss[arc], can_rise[arc] & ~can_fall[arc]
            for i in np.flatnonzero(valve_of[arc] >= 0):
                k = valve_of[arc[i]]
                node = valves.node[k]
                margin = valves.sign[k] * (head[node] + level[island[node]] - valves.target[k])
                if island[node] == name:
                    pull[i] = min(pull[i], margin)
                elif margin <= 1e-9:
                    shut[i] = False
            lows = np.where(out > 0, can_fall[arc], shut)
            highs = np.where(out > 0, shut, can_fall[arc])
            stop, link = -out * pull, arc < arcs.link_count
            low, high = stop[lows].max(initial=-np.inf), stop[highs].min(initial=np.inf)
            if (lows & link).any():
                move = low
            elif (highs & link).any():
                move = high
            else:
                move = min(max(-np.mean((out * drop)[link]) if link.any() else 0.0, low), high)
            level[name] += move
            unique[name] = high - low < 1e-9
            moved = max(moved, abs(move))
        if moved < 1e-9:
            break
    head += level[island]
    return np.flatnonzero(~unique[island])
