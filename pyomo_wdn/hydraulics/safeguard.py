"""The safeguard: damped steps that lower the content, for when full steps do not settle.

Each step minimises the quadratic model of the content exactly within the bounds. Its result is
feasible and a direction of descent, along which a line search finds the lowest content. The model
is solved through its dual, a convex piecewise quadratic function of the heads alone.

PRVs and PSVs have no content. A step lowers the content in which they keep the losses that the
model gives them.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_wdn.arrays import Bools, Floats
from pyomo_wdn.hydraulics.active_set import relative
from pyomo_wdn.hydraulics.islands import FLOW_NOISE
from pyomo_wdn.hydraulics.newton import STIFFNESS, Iterate, Newton

_MODEL_STEPS = 60


def descend(newton: Newton, x: Iterate) -> Iterator[float]:
    """Improve `x` step by step, and yield each step's size. Stop if a model has no solution."""
    arcs, feasible = newton.arcs, False
    while True:
        loss, conductance = arcs.linearise(x.flow, x.drop)
        before = x.head
        target = _solve_model(newton, x, loss, conductance)
        if target is None:
            return
        direction = target - x.flow
        length = _line_search(newton, x, loss, conductance, direction) if feasible else 1.0
        x.flow = target if length == 1 else x.flow + length * direction
        feasible = True
        yield max(relative(direction, target), relative(x.head - before, x.head))


def _line_search(
    newton: Newton, x: Iterate, loss: Floats, conductance: Floats, direction: Floats
) -> float:
    """The step length up to 1 with the lowest content."""
    arcs = newton.arcs
    # Subtracting the drops changes nothing along a balanced direction, but avoids cancellation.
    offset = x.drop.copy()
    valves = arcs.regulators.arc[x.regulating]
    offset[valves] = (loss + direction / conductance)[valves]

    def slope(length: float) -> float:
        return float((arcs.linearise(x.flow + length * direction, x.drop)[0] - offset) @ direction)

    return 1.0 if slope(0.0) >= 0 else _last_descent(slope, 1e-2)


def _last_descent(slope: Callable[[float], float], precision: float) -> float:
    """Bisect for the point up to 1 where a rising `slope` turns positive."""
    if slope(1.0) <= 0:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if slope(middle) <= 0 else (low, middle)
        if high - low <= precision * high:
            break
    return high


def _solve_model(newton: Newton, x: Iterate, loss: Floats, conductance: Floats) -> Floats | None:
    """The flows that solve the linearised laws within their bounds. Updates all else in `x`."""
    arcs, valves = newton.arcs, newton.arcs.regulators

    def respond(drop: Floats, margin: Floats) -> tuple[Floats, Bools]:
        flow = x.flow + conductance * (drop - loss)
        allowed = x.flow[valves.arc] + STIFFNESS * margin
        regulating = allowed < flow[valves.arc]
        flow[valves.arc[regulating]] = allowed[regulating]
        return flow, regulating

    drop, margin = arcs.drop(x.head), valves.margin(x.head)
    for _ in range(_MODEL_STEPS):
        free_flow, x.regulating = respond(drop, margin)
        flow = np.clip(free_flow, arcs.lower, arcs.upper)
        x.held = (flow != free_flow) | (arcs.lower == arcs.upper)
        newton.factorise(conductance, x.held, x.regulating)
        rise, _, trial = newton.step(flow, drop, drop, 0 * margin)
        widening = arcs.drop(rise)
        if not np.isfinite(rise).all():
            return None
        easing = valves.sign * rise[valves.node]

        def flow_at(length: float) -> Floats:
            moved = respond(drop + length * widening, margin + length * easing)[0]  # noqa: B023
            return np.clip(moved, arcs.lower, arcs.upper)

        gap = np.abs(flow_at(1.0) - trial)
        noise = FLOW_NOISE * (1 + np.abs(trial).max()) + 1e-15 * conductance * np.abs(drop)
        solved = not newton.stranded and (gap <= noise).all()
        length = 1.0
        if not solved:
            junctions = rise[: len(arcs.demand)]
            length = _last_descent(lambda t: -arcs.excess(flow_at(t)) @ junctions, 1e-12)  # noqa: B023
        x.head = x.head + length * rise
        drop, margin = drop + length * widening, margin + length * easing
        if solved:
            x.drop = drop
            return np.clip(trial, arcs.lower, arcs.upper)
    return None
