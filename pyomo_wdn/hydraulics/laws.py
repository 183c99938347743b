"""The rising loss-flow laws of arcs, in the form that Newton's method needs.

`linearise(flow, drop)` returns the loss at `flow` and a positive slope. The slope is that of the
chord to the point where the law meets the current head drop. Near the solution this is the
tangent, so convergence stays quadratic. Far from it, and at zero flow, where tangents are level or
vertical, the chord takes far fewer iterations.
"""

from dataclasses import dataclass
from math import isfinite
from typing import Protocol

import numpy as np

from pyomo_wdn.arrays import Floats
from pyomo_wdn.network.headloss import LossCurves
from pyomo_wdn.network.outflow import Relation
from pyomo_wdn.network.pumps import PiecewiseLinear

# No loss is below this many metres per m³/s, which keeps the content strictly convex.
MIN_SLOPE = 1e-7
MAX_SLOPE = 1e12
# A loss that jumps at zero flow rises over this range instead, in m³/s.
_RAMP = 1e-9
# A constant-power pump's curve goes on as its tangent above this head in metres.
MAX_PUMP_HEAD = 1e4


class Law(Protocol):
    """The laws of several arcs of one kind."""

    def start(self) -> Floats:
        """Flows to start from."""

    def linearise(self, flow: Floats, drop: Floats) -> tuple[Floats, Floats]:
        """The loss at `flow`, and the slope to use where the heads differ by `drop`."""


def _chord(run: Floats, rise: Floats, tangent: Floats, flow: Floats) -> Floats:
    """rise/run, or the tangent where the two points are too close to tell apart."""
    apart = (np.abs(run) > 1e-8 * np.abs(flow)) & (np.abs(rise) > 1e-11) & (run * rise > 0)
    slope = np.divide(rise, run, out=tangent.copy(), where=apart)
    return np.minimum(np.maximum(slope, MIN_SLOPE), MAX_SLOPE)


class Friction:
    """Pipes, and valves with a quadratic loss.

    The loss is linear over a creeping range of flow, at most 1 mL/s and so narrow that no loss
    moves by more than about 1e-8 m. Otherwise Newton's method would only crawl towards zero flow.
    """

    def __init__(self, curves: LossCurves) -> None:
        self._curves = curves
        self._creep = 1e-4 / np.sqrt(np.maximum(curves.resistance + curves.quadratic, 1e4))

    def start(self) -> Floats:
        """The flows that lose about a decimetre."""
        return np.sqrt(0.1 / (self._curves.slopes(np.ones(len(self._curves)))[0] + 0.1))

    def linearise(self, flow: Floats, drop: Floats) -> tuple[Floats, Floats]:
        # This is the inner loop, so it works in place.
        size = np.maximum(np.abs(flow), self._creep)
        secant, slope = self._curves.slopes(size)
        slope -= secant
        np.maximum(secant, MIN_SLOPE, out=secant)
        # The chord to the flow `reach` is exact for a quadratic law. For others it is exact at no
        # drop and at the solution.
        reach = np.abs(drop)
        reach *= size
        reach /= secant
        np.sqrt(reach, out=reach)
        reach *= (reach > self._creep) & (secant > MIN_SLOPE)
        slope *= reach
        slope /= size
        slope += secant
        secant *= flow
        return secant, slope


@dataclass(slots=True)
class Power:
    """loss = offset + resistance·q|q|^(exponent − 1): pumps, emitters and leaks."""

    offset: Floats
    resistance: Floats
    exponent: Floats | float
    typical_loss: Floats | float

    def start(self) -> Floats:
        return (self.typical_loss / self.resistance) ** (1 / self.exponent)

    def linearise(self, flow: Floats, drop: Floats) -> tuple[Floats, Floats]:
        secant = self.resistance * np.maximum(np.abs(flow), 1e-15) ** (self.exponent - 1)
        loss, excess = self.offset + secant * flow, drop - self.offset
        target = np.copysign((np.abs(excess) / self.resistance) ** (1 / self.exponent), excess)
        return loss, _chord(target - flow, drop - loss, self.exponent * secant, flow)


@dataclass(slots=True)
class Hyperbola:
    """loss = −lift/q: pumps of constant power."""

    lift: Floats

    def start(self) -> Floats:
        return self.lift / 50

    def linearise(self, flow: Floats, drop: Floats) -> tuple[Floats, Floats]:
        touch = np.maximum(flow, self.lift / MAX_PUMP_HEAD)
        tangent = self.lift / touch**2
        loss = tangent * (flow - 2 * touch)
        target = np.where((drop < 0) & (drop > -MAX_PUMP_HEAD), -self.lift / drop, flow)
        return loss, _chord(target - flow, drop - loss, tangent, flow)


class Polyline:
    """One pump or GPV whose loss is piecewise linear."""

    def __init__(self, curve: PiecewiseLinear, pump: bool) -> None:
        # Interpolation does not extrapolate, so the last point lies beyond any real flow.
        flows = np.array([*curve.flows, 1e6 + curve.flows[-1]])
        losses = curve.evaluate(flows)[0] * (-1 if pump else 1) + MIN_SLOPE * flows
        if not pump:
            flows[0] = min(_RAMP, flows[1] / 2)
            losses[0] = curve.evaluate(flows[0])[0] + MIN_SLOPE * flows[0]
            flows, losses = np.r_[-flows[::-1], flows], np.r_[-losses[::-1], losses]
        self._flows, self._losses = flows, losses
        self._slopes = np.diff(losses) / np.diff(flows)
        self._typical = np.array([(curve.flows[1] + curve.flows[-1]) / 2])

    def start(self) -> Floats:
        return self._typical

    def linearise(self, flow: Floats, drop: Floats) -> tuple[Floats, Floats]:
        segment = np.searchsorted(self._flows[1:-1], flow)
        tangent = self._slopes[segment]
        loss = np.interp(flow, self._flows, self._losses)
        target = np.interp(drop, self._losses, self._flows)
        return loss, _chord(target - flow, drop - loss, tangent, flow)


@dataclass(slots=True)
class Breaker:
    """loss = max(setting, quadratic·q|q|): pressure breaker valves."""

    setting: Floats
    quadratic: Floats

    def start(self) -> Floats:
        return np.zeros_like(self.setting)

    def linearise(self, flow: Floats, drop: Floats) -> tuple[Floats, Floats]:
        minor = self.quadratic * flow * np.abs(flow)
        tangent = np.where(minor > self.setting, 2 * self.quadratic * flow, 0.0)
        return np.maximum(minor, self.setting) + MIN_SLOPE * flow, tangent + MIN_SLOPE


class Consumption:
    """The head that a junction needs to receive a flow: minimum + span·γ⁻¹(q/demand).

    A relation that never quite reaches 0 or 1 is cut where it comes within 1e-9 of them.
    """

    def __init__(self, relation: Relation, demand: Floats, minimum: Floats, span: Floats) -> None:
        self._relation, self._demand, self._minimum, self._span = relation, demand, minimum, span
        self._bottom, self._top = relation.span
        self._cut = 0.0 if isfinite(self._top) else 1e-9
        if self._cut:
            self._bottom, self._top = relation.inverse([self._cut, 1 - self._cut]).tolist()
        self._full = demand / (1 - 2 * self._cut)

    def start(self) -> Floats:
        """Low flows, because a dry region grows more slowly than a wet one."""
        return self._demand / 10

    def linearise(self, flow: Floats, drop: Floats) -> tuple[Floats, Floats]:
        needed = self._relation.inverse(flow / self._full + self._cut)
        # Beyond the rising part the chord ends at its corner, so the next flow passes the bound.
        z = np.clip((drop - self._minimum) / self._span, self._bottom, self._top - 1e-15)
        fraction, rate = self._relation.evaluate(z)
        tangent = self._span / (self._full * np.where(rate > 1e-12, rate, 1.0))
        run = self._full * (fraction - self._cut) - flow
        slope = _chord(run, self._span * (z - needed), tangent, flow)
        return self._minimum + self._span * needed, slope
