"""One Newton step for a given active set: equations 22 to 25 of Piller et al. (2020)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_wdn.arrays import Bools, Floats, Ints
from pyomo_wdn.hydraulics.arcs import Arcs
from pyomo_wdn.hydraulics.islands import FLOW_NOISE, Zones
from pyomo_wdn.hydraulics.schur import STIFFNESS, Schur
from pyomo_wdn.network.graph import totals

_NONE = np.empty(0, np.intp)


@dataclass(slots=True)
class Iterate:
    """Flows by arc and heads by node, with the active set.

    `held` arcs stay at the bound where they are. `regulating` marks the PRVs and PSVs that meet
    their targets. `drop` is free of the rounding that differences of `head` would have.
    """

    flow: Floats
    head: Floats
    drop: Floats
    held: Bools
    regulating: Bools


class Newton:
    """Factorises and solves the Newton systems of one problem."""

    def __init__(self, arcs: Arcs, schur: Schur, zones: Zones) -> None:
        self.arcs, self.schur, self.zones = arcs, schur, zones
        self.weight: Floats = np.empty(0)
        self.stranded = False
        self._active: Ints = _NONE
        self._island: Ints | None = None
        self._pins: Ints = _NONE
        self._sets = b""
        self._grounding: Floats = np.empty(0)

    @cached_property
    def _outer(self) -> tuple[Ints, Ints]:
        """The arcs that end at a known head, and the junctions at their other ends."""
        arcs = self.arcs
        outer = np.flatnonzero(np.maximum(arcs.start, arcs.end) >= len(arcs.demand))
        return outer, np.minimum(arcs.start[outer], arcs.end[outer])

    def factorise(self, conductance: Floats, held: Bools, regulating: Bools) -> None:
        """Set up the system for an active set."""
        arcs, valves = self.arcs, self.arcs.regulators
        weight = conductance
        if len(arcs.bounded):
            weight = conductance * ~held
            self._active = np.flatnonzero(regulating & ~held[valves.arc])
            weight[valves.arc[self._active]] = 0
            self._find_islands(weight)
        self.weight, size = weight, arcs.node_count
        diagonal = totals(arcs.start, weight, size) + totals(arcs.end, weight, size)
        if self._island is not None:
            # The paper's regularisation: a one on the diagonal for each dependent constraint.
            diagonal[self._pins] += 1
        if len(self._active):
            np.add.at(diagonal, valves.node[self._active], STIFFNESS)
            outer, junction = self._outer
            self._grounding = totals(junction, weight[outer], size)
            self._grounding[self._pins] += 1
        self.schur.factorise(weight, diagonal)

    def respond(self, excess: Floats, margin: Floats) -> tuple[Floats, Floats, Floats]:
        """The changes of head, drop and flow that drain the junctions' excess of water and
        use up the regulating valves' margins.
        """
        valves, active = self.arcs.regulators, self._active
        if len(active):
            node, other, sign = valves.node[active], valves.other[active], valves.sign[active]
            wanted = -sign * margin[active]
            rise, passed = self.schur.solve_regulated(excess, node, other, wanted, self._grounding)
        else:
            rise = self.schur.solve(excess)
        widening = self.arcs.drop(rise)
        gain = self.weight * widening
        if len(active):
            gain[valves.arc[active]] = sign * passed
        return rise, widening, gain

    def step(
        self, flow: Floats, drop: Floats, loss: Floats, margin: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The change of heads, and the drops and flows, that satisfy the linearised equations.

        Held arcs keep their `flow`. An island that cannot balance is `stranded`: its heads move
        far enough to release the arcs that could help.
        """
        arcs = self.arcs
        trial = flow + self.weight * (drop - loss)
        rise, widening, gain = self.respond(arcs.excess(trial), margin)
        trial += gain
        self.stranded = False
        if self._island is not None:
            # With a one on the diagonal, the rise of the head there is the island's net inflow.
            surplus = rise[self._pins]
            unbalanced = np.abs(surplus) > FLOW_NOISE * (1 + np.abs(trial).max())
            self.stranded = bool(unbalanced.any())
            if self.stranded:
                direction = np.zeros(len(rise))
                direction[self._pins] = np.sign(surplus) * unbalanced
                shift = (100 + 2 * np.abs(drop).max()) * direction[self._island]
                rise, widening = rise + shift, widening + arcs.drop(shift)
        return rise, drop + widening, trial

    def _find_islands(self, weight: Floats) -> None:
        if self.zones.all_fed:
            return
        free = weight > 0
        sets = free.tobytes() + self._active.tobytes()
        if sets != self._sets:
            self._sets = sets
            pinned = self.arcs.regulators.node[self._active]
            self._island = self.zones.islands(self.arcs, free, pinned)
            self._pins = _NONE
            if self._island is not None:
                self._pins = np.flatnonzero(self._island == np.arange(len(self._island)))
