"""The safeguard: damped steps that lower the content, for when full steps do not settle.

Each step minimises the quadratic model of the content exactly within the bounds. The result is
feasible and gives a direction of descent, along which a line search finds the lowest content.

PRVs and PSVs have no content. A step lowers the content in which they keep the losses that the
model gives them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_wdn.arrays import Floats, Ints
from pyomo_wdn.hydraulics.active_set import active_set, relative
from pyomo_wdn.hydraulics.arcs import Arcs
from pyomo_wdn.hydraulics.islands import FLOW_NOISE
from pyomo_wdn.hydraulics.newton import Iterate, Newton
from pyomo_wdn.hydraulics.schur import STIFFNESS

# Here a PRV or PSV takes at most this many metres. That gives every model a solution, and shows
# which valve cannot hold its setting when the network has none.
MAX_THROTTLE = 1e4
_MODEL_STEPS = 300
_FREE, _LOWER, _UPPER, _REGULATING, _SATURATED = range(5)


def safeguarded(newton: Newton, x: Iterate, tolerance: float, limit: int) -> tuple[bool, int]:
    """Descend until full steps, tried on a copy each time the damped ones shrink, converge."""
    iterations, threshold = 0, 1e-2
    steps = descend(newton, x)
    while iterations < limit and (change := next(steps, None)) is not None:
        iterations += 1
        if len(saturated(newton.arcs, x)):
            if change < 1e-6:
                break
        elif change <= threshold:
            threshold, trial = change / 10, replace(x)
            converged, more = active_set(newton, trial, tolerance, limit - iterations)
            iterations += more
            if converged:
                x.flow, x.head, x.drop = trial.flow, trial.head, trial.drop
                x.held, x.regulating = trial.held, trial.regulating
                return True, iterations
    return False, iterations


def saturated(arcs: Arcs, x: Iterate) -> Ints:
    """The PRVs and PSVs that miss their targets although they take all the head that they may."""
    valves = arcs.regulators
    passing = (x.flow > arcs.lower)[valves.arc]
    throttled = arcs.drop(x.head)[valves.arc] > 0.99 * MAX_THROTTLE
    return valves.arc[passing & throttled & (valves.margin(x.head) < -1e-6)]


def descend(newton: Newton, x: Iterate) -> Iterator[float]:
    """Improve `x` step by step, and yield each step's size. Stop if a model is not solved."""
    arcs, feasible = newton.arcs, False
    while True:
        model = _Model(arcs, x.flow, *arcs.linearise(x.flow, x.drop))
        before = x.head
        target = _solve_model(newton, model, x)
        if target is None:
            return
        direction = target - x.flow
        length = _lowest_content(model, x.drop, direction) if feasible else 1.0
        x.flow, feasible = target if length == 1 else x.flow + length * direction, True
        yield relative(direction, target) + relative(x.head - before, x.head)


@dataclass(frozen=True)
class _Model:
    """The laws linearised at `flow`, which make each flow piecewise linear in the heads."""

    arcs: Arcs
    flow: Floats
    loss: Floats
    conductance: Floats

    def respond(self, drop: Floats, margin: Floats) -> tuple[Floats, Ints]:
        """The flows, and the piece that each arc is on."""
        arcs, valves = self.arcs, self.arcs.regulators.arc
        flow = self.flow + self.conductance * (drop - self.loss)
        piece = np.full(len(flow), _FREE)
        most, wanted = flow[valves], self.flow[valves] + STIFFNESS * margin
        least = most - self.conductance[valves] * MAX_THROTTLE
        flow[valves] = np.clip(wanted, least, most)
        piece[valves[wanted < most]] = _REGULATING
        piece[valves[wanted < least]] = _SATURATED
        piece[flow > arcs.upper] = _UPPER
        piece[(flow < arcs.lower) | (arcs.lower == arcs.upper)] = _LOWER
        return arcs.project(flow), piece


def _lowest_content(model: _Model, drop: Floats, direction: Floats) -> float:
    """The step length up to 1 at which the content stops falling."""
    # Subtracting the drops changes nothing along a balanced direction, but avoids cancellation.
    offset, valves = drop.copy(), model.arcs.regulators.arc
    linear = model.loss + direction / model.conductance
    offset[valves] = np.minimum(drop, linear)[valves]

    def falling(length: float) -> bool:
        loss = model.arcs.linearise(model.flow + length * direction, drop)[0]
        return bool((loss - offset) @ direction <= 0)

    # A direction that does not descend at all is rounding noise, and harmless.
    return _bisect(falling, 1e-3)[0] if falling(0.0) else 1.0


def _solve_model(newton: Newton, model: _Model, x: Iterate) -> Floats | None:
    """The flows that balance in the model, by Newton's method on the heads in `x`."""
    arcs, valves = model.arcs, model.arcs.regulators
    drop, margin = arcs.drop(x.head), valves.margin(x.head)
    for _ in range(_MODEL_STEPS):
        flow, piece = model.respond(drop, margin)
        x.held = (piece == _LOWER) | (piece == _UPPER)
        x.regulating = piece[valves.arc] == _REGULATING
        newton.factorise(model.conductance, x.held, x.regulating)
        rise, _, trial = newton.step(flow, drop, drop, np.zeros_like(margin))
        if not np.isfinite(rise).all():
            return None
        widening, easing = arcs.drop(rise), valves.sign * rise[valves.node]
        gap = np.abs(model.respond(drop + widening, margin + easing)[0] - trial)
        noise = FLOW_NOISE * (1 + np.abs(trial).max()) + 1e-15 * newton.weight * np.abs(drop)
        solved = not newton.stranded and (gap <= noise).all()
        length = 1.0 if solved else _head_step(model, drop, margin, rise, piece)
        x.head = x.head + length * rise
        drop, margin = drop + length * widening, margin + length * easing
        if solved:
            x.drop = drop
            return arcs.project(trial)
    return None


def _head_step(model: _Model, drop: Floats, margin: Floats, rise: Floats, piece: Ints) -> float:
    """How far to follow a change of heads that takes some arcs off their `piece`."""
    arcs, valves = model.arcs, model.arcs.regulators
    widening, easing = arcs.drop(rise), valves.sign * rise[valves.node]

    def at(length: float) -> tuple[Floats, Ints]:
        return model.respond(drop + length * widening, margin + length * easing)

    if not len(margin):
        # The model's dual is convex in the heads, and the excess is its negative gradient.
        junctions = rise[: len(arcs.demand)]
        return _bisect(lambda t: bool(arcs.excess(at(t)[0]) @ junctions >= 0), 1e-12)[1]
    # With PRVs there is no dual, but the imbalance shrinks at least as far as the first kink.
    kink = _bisect(lambda t: np.array_equal(at(t)[1], piece), 1e-12)[1]
    lengths = np.minimum(kink + np.r_[0, np.geomspace(1e-6 * kink, 1, 30)], 1)
    imbalance = np.array([np.abs(arcs.excess(at(t)[0])).sum() for t in lengths])
    return float(lengths[imbalance <= imbalance.min() * (1 + 1e-9)][-1])


def _bisect(holds: Callable[[float], bool], precision: float) -> tuple[float, float]:
    """Bracket the point up to 1 where a condition that holds at 0 stops holding."""
    if holds(1.0):
        return 1.0, 1.0
    low, high = 0.0, 1.0
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
        if high - low <= precision * high:
            break
    return low, high
