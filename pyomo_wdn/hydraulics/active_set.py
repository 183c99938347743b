"""The content-based active-set method of Piller et al. (2020), extended to PRVs and PSVs."""

from math import inf, isfinite

import numpy as np

from pyomo_wdn.arrays import Floats
from pyomo_wdn.hydraulics.arcs import Arcs
from pyomo_wdn.hydraulics.newton import Iterate, Newton

# A multiplier must have the wrong sign by this many metres to release its arc.
_HEAD_NOISE = 1e-10
# Full steps are given up after this many without a new smallest one.
_PATIENCE = 6
# Flows bound for zero slow the last steps, so chords aim at zero after this many. They are common
# only where outflows can dry up; elsewhere an early guess costs more steps than it saves.
_EARLY, _LATE = 4, 9


def active_set(newton: Newton, x: Iterate, tolerance: float, limit: int) -> tuple[bool, int]:
    """Improve `x` by full Newton steps. Return whether it converged, and the steps taken.

    This gives up when the steps stop shrinking, which leaves the problem to the safeguard.
    """
    arcs, previous = newton.arcs, None
    smallest, stalled = inf, 0
    wait = _EARLY if len(x.flow) > arcs.link_count else _LATE
    for iteration in range(1, limit + 1):
        # Linearise the laws, and let the multipliers say which bounds are active.
        loss, conductance = arcs.linearise(x.flow, x.drop, previous if iteration > wait else None)
        margin = arcs.regulators.margin(x.head)
        _assign_sets(arcs, x, x.drop - loss, margin)
        # Solve for the heads, then for the free flows, and project those onto their bounds.
        newton.factorise(conductance, x.held, x.regulating)
        rise, x.drop, flow = newton.step(x.flow, arcs.drop(x.head), loss, margin)
        previous, x.flow, x.head = x.flow, arcs.project(flow), x.head + rise
        # Stop when neither flows nor heads change.
        change = relative(flow - previous, flow) + relative(rise, x.head)
        if change <= tolerance:
            return True, iteration
        smallest, stalled = (change, 0) if change < 0.9 * smallest else (smallest, stalled + 1)
        if stalled >= _PATIENCE or not isfinite(change):
            return False, iteration
    return False, limit


def relative(change: Floats, value: Floats) -> float:
    """The paper's measure of a step, ‖change‖∞ / (1 + ‖value‖∞)."""
    return float(np.abs(change).max() / (1 + np.abs(value).max()))


def _assign_sets(arcs: Arcs, x: Iterate, multiplier: Floats, margin: Floats) -> None:
    """Hold each arc that is at a bound and whose multiplier presses it against that bound."""
    if not len(arcs.bounded):
        return
    if len(margin):
        # A PRV or PSV passes more water only while both its own loss and its target allow it.
        throttle = multiplier[arcs.regulators.arc]
        x.regulating = margin < throttle
        multiplier[arcs.regulators.arc] = np.minimum(throttle, margin)
    # Indexing pays only where few arcs have bounds.
    some = arcs.bounded if 4 * len(arcs.bounded) < len(x.flow) else slice(None)
    flow, multiplier = x.flow[some], multiplier[some]
    at_lower = (flow <= arcs.lower[some]) & (multiplier < _HEAD_NOISE)
    at_upper = (flow >= arcs.upper[some]) & (multiplier > -_HEAD_NOISE)
    x.held = np.zeros(len(x.flow), bool)
    x.held[some] = at_lower | at_upper
