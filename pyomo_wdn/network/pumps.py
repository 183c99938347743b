"""The head that a pump adds at a flow q ≥ 0 and a relative speed."""

from dataclasses import dataclass
from itertools import pairwise
from math import log

import numpy as np
from numpy.typing import ArrayLike

from pyomo_wdn.arrays import Floats
from pyomo_wdn.errors import InputError
from pyomo_wdn.network.elements import Pump
from pyomo_wdn.network.units import FOOT

# One horsepower (745.7 W) lifts one cubic foot a second by 8.814 ft.
LIFT_PER_WATT = 8.814 * FOOT**4 / 745.7


@dataclass(frozen=True)
class PowerFunction:
    """head = shutoff − resistance·q^exponent."""

    shutoff: float
    resistance: float
    exponent: float

    def evaluate(self, flow: ArrayLike) -> tuple[Floats, Floats]:
        """The head and its derivative."""
        flow = np.asarray(flow, float)
        secant = self.resistance * np.maximum(flow, 1e-100) ** (self.exponent - 1)
        return self.shutoff - secant * flow, -self.exponent * secant


@dataclass(frozen=True)
class PiecewiseLinear:
    """Straight lines through (flows[i], heads[i]), continued past both ends; flows[0] is 0."""

    flows: tuple[float, ...]
    heads: tuple[float, ...]

    @property
    def slopes(self) -> Floats:
        """The slope of each segment."""
        return np.diff(self.heads) / np.diff(self.flows)

    def evaluate(self, flow: ArrayLike) -> tuple[Floats, Floats]:
        """The head and its derivative."""
        flow = np.asarray(flow, float)
        segment = np.searchsorted(self.flows[1:-1], flow)
        slope = self.slopes[segment]
        return np.take(self.heads, segment) + slope * (flow - np.take(self.flows, segment)), slope


@dataclass(frozen=True)
class ConstantPower:
    """head = lift / q, where `lift` is the power over the weight of a cubic metre of water."""

    lift: float

    def evaluate(self, flow: ArrayLike) -> tuple[Floats, Floats]:
        """The head and its derivative."""
        flow = np.asarray(flow, float)
        return self.lift / flow, -self.lift / flow**2


PumpCurve = PowerFunction | PiecewiseLinear | ConstantPower


def pump_curve(pump: Pump, speed: float = 1.0) -> PumpCurve:
    """The pump's curve at a positive speed, by the affinity laws.

    One point, or three that start at zero flow, give a power function. Other points are joined by
    lines, level before the first point because the pump cannot exceed that head.
    """
    name = f"the pump from {pump.start!r} to {pump.end!r}"
    if not pump.curve:
        if not pump.power or pump.power < 0:
            raise InputError(f"{name} has neither a curve nor a positive power")
        return ConstantPower(LIFT_PER_WATT * pump.power * speed**3)
    points = [(flow * speed, head * speed**2) for flow, head in pump.curve]
    if len(points) == 1:
        flow, head = points[0]
        points = [(0.0, 1.33334 * head), (flow, head), (2 * flow, 0.0)]
    if any(q1 <= q0 or h1 >= h0 for (q0, h0), (q1, h1) in pairwise(points)):
        raise InputError(f"the head of {name} must fall as its flow rises")
    if len(points) == 3 and points[0][0] == 0:
        (_, shutoff), (q1, h1), (q2, h2) = points
        exponent = log((shutoff - h2) / (shutoff - h1)) / log(q2 / q1)
        if exponent > 20:
            raise InputError(f"the curve of {name} is too sharp for a power function")
        return PowerFunction(shutoff, (shutoff - h1) / q1**exponent, exponent)
    if points[0][0] > 0:
        points.insert(0, (0.0, points[0][1]))
    flows, heads = zip(*points, strict=True)
    return PiecewiseLinear(flows, heads)
