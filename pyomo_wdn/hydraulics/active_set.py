"""The content-based active-set method of Piller et al. (2020), extended to PRVs and PSVs."""

from math import inf, isfinite

import numpy as np

from pyomo_wdn.arrays import Floats
from pyomo_wdn.hydraulics.arcs import Arcs
from pyomo_wdn.hydraulics.islands import FLOW_NOISE
from pyomo_wdn.hydraulics.newton import Iterate, Newton

# A multiplier must have the wrong sign by this many metres to change the active set.
HEAD_NOISE = 1e-10
# Full steps are given up after this many without a new smallest one.
_PATIENCE = 6


def active_set(newton: Newton, x: Iterate, tolerance: float, limit: int) -> tuple[bool, int]:
    """Improve `x` by full Newton steps. Return whether it converged, and the steps taken.

    This gives up when the steps stop shrinking, which leaves the problem to the safeguard.
    """
    arcs = newton.arcs
    smallest, stalled = inf, 0
    for iteration in range(1, limit + 1):
        loss, conductance = arcs.linearise(x.flow, x.drop)
        newton.factorise(conductance, x.held, x.regulating)
        margin = arcs.regulators.margin(x.head)
        rise, drop, flow = newton.step(x.flow, loss, x.head, arcs.drop(x.head), margin)
        head = x.head + rise
        change = max(relative(flow - x.flow, flow), relative(rise, head))
        if not isfinite(change):
            return False, iteration
        x.head, x.drop = head, drop
        if len(arcs.bounded):
            multiplier = drop - loss - (flow - x.flow) / conductance
            settled = _assign_sets(arcs, x, flow, multiplier)
            x.flow = np.clip(flow, arcs.lower, arcs.upper)
        else:
            settled, x.flow = True, flow
        if change <= tolerance and settled and not newton.stranded:
            return True, iteration
        smallest, stalled = (change, 0) if change < 0.9 * smallest else (smallest, stalled + 1)
        if stalled >= _PATIENCE:
            return False, iteration
    return False, limit


def relative(change: Floats, value: Floats) -> float:
    """The paper's measure of a step, ‖change‖∞ / (1 + ‖value‖∞)."""
    return float(np.abs(change).max(initial=0) / (1 + np.abs(value).max(initial=0)))


def _assign_sets(arcs: Arcs, x: Iterate, flow: Floats, multiplier: Floats) -> bool:
    """Hold arcs that passed a bound, and release those whose multiplier has the wrong sign.

    Return whether every arc that was held, and every valve, met its conditions.
    """
    valves, settled = arcs.regulators, True
    if len(valves.arc):
        # A valve passes water only while its own loss and its margin both allow it.
        throttle, margin = multiplier[valves.arc], valves.margin(x.head)
        shut = x.held[valves.arc]
        regulating = np.where(x.regulating, throttle > -HEAD_NOISE, margin < -HEAD_NOISE)
        settled = bool((shut | (regulating == x.regulating)).all())
        x.regulating = np.where(shut, margin < throttle, regulating)
        multiplier[valves.arc] = np.minimum(throttle, margin)
    index = arcs.bounded
    flow, multiplier, held = flow[index], multiplier[index], x.held[index]
    lower, upper = arcs.lower[index], arcs.upper[index]
    stays = ((flow <= lower) & (multiplier < HEAD_NOISE)) | (
        (flow >= upper) & (multiplier > -HEAD_NOISE)
    )
    passed = (flow < lower - FLOW_NOISE) | (flow > upper + FLOW_NOISE)
    x.held[index] = passed | (held & stays)
    return settled and not (held & ~stays).any()
