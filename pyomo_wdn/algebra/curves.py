"""Nonlinear terms of one argument, stored flat so that each shape is evaluated in one call."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from pyomo_wdn.algebra.shapes import Interval, Shape
from pyomo_wdn.arrays import Bools, Floats, Ints

ALWAYS = -1


@dataclass(frozen=True)
class Arc:
    """gain · shape(x; parameters), weighted by the column `choice` unless that is ALWAYS."""

    gain: float = 1.0
    parameters: tuple[float, ...] = ()
    choice: int = ALWAYS


@dataclass(frozen=True)
class Curve:
    """A function of the column `argument`: one arc, or one for each member of a group.

    A sized pipe's head loss is a curve with an arc for each size.
    """

    argument: int
    shape: Shape
    arcs: tuple[Arc, ...]


class Curves:
    """All curves of a program. Arrays named `arc_*`, and the intervals of methods, are by arc."""

    def __init__(self, curves: Sequence[tuple[int, Curve]], integer: Bools) -> None:
        order = {shape: i for i, shape in enumerate({c.shape: None for _, c in curves})}
        curves = sorted(curves, key=lambda item: order[item[1].shape])
        self.items = curves
        arcs = [arc for _, curve in curves for arc in curve.arcs]
        counts = np.array([len(curve.arcs) for _, curve in curves], int)
        self.result = np.array([result for result, _ in curves], int)
        self.argument = np.array([curve.argument for _, curve in curves], int)
        self.monotone = np.array([curve.shape.monotone for _, curve in curves], bool)
        self.first = np.cumsum(counts) - counts
        self.arc_curve = np.repeat(np.arange(len(curves)), counts)
        self.arc_argument = self.argument[self.arc_curve]
        self.arc_result = self.result[self.arc_curve]
        self.arc_gain = np.array([arc.gain for arc in arcs], float)
        self.arc_choice = np.array([arc.choice for arc in arcs], int)
        self.arc_optional = self.arc_choice != ALWAYS
        # An exclusive arc is the whole curve or absent; the others are blended, as split pipes.
        self.arc_exclusive = ~self.arc_optional | integer[self.arc_choice]
        self.optional = self.arc_optional[self.first]
        self.batches: list[tuple[Shape, slice, Floats]] = []
        start = 0
        for shape, members in groupby(curves, key=lambda item: item[1].shape):
            rows = [arc.parameters for _, curve in members for arc in curve.arcs]
            self.batches.append((shape, slice(start, start + len(rows)), np.array(rows, float).T))
            start += len(rows)

    def __len__(self) -> int:
        return len(self.result)

    def decided(self, lower: Floats, upper: Floats, integer: Bools) -> "Curves":
        """Without the arcs that the bounds rule out; one that they choose is the whole curve."""
        switched = self.arc_optional & self.arc_exclusive
        if not (switched & (self.weights(lower) == self.weights(upper))).any():
            return self
        items = []
        for result, curve in self.items:
            arcs = curve.arcs
            if arcs[0].choice != ALWAYS and integer[arcs[0].choice]:
                chosen = [replace(arc, choice=ALWAYS) for arc in arcs if lower[arc.choice] > 0]
                arcs = tuple(chosen[:1] or [arc for arc in arcs if upper[arc.choice] > 0] or arcs)
            items.append((result, replace(curve, arcs=arcs)))
        return Curves(items, integer)

    def take(self, which: Ints, position: Ints, integer: Bools) -> "Curves":
        """Some curves, over columns that have moved to `position`."""

        def moved(arc: Arc) -> Arc:
            return arc if arc.choice == ALWAYS else replace(arc, choice=position.item(arc.choice))

        items = [
            (
                position.item(result),
                Curve(position.item(c.argument), c.shape, tuple(map(moved, c.arcs))),
            )
            for result, c in (self.items[i] for i in which)
        ]
        return Curves(items, integer)

    def weights(self, x: Floats) -> Floats:
        return np.where(self.arc_optional, x[self.arc_choice], 1.0)

    def evaluate(self, x: Floats) -> Floats:
        """The value of each curve at a point."""
        terms = self.weights(x) * self.derivative(x[self.arc_argument], 0)
        return np.bincount(self.arc_curve, terms, len(self)).astype(float, copy=False)

    def derivative(self, argument: Floats, order: int) -> Floats:
        values = np.empty(len(argument))
        for shape, part, p in self.batches:
            values[part] = (shape.value, shape.slope, shape.curvature)[order](argument[part], p)
        return self.arc_gain * values

    def image(self, lower: Floats, upper: Floats) -> Interval:
        ends = np.empty((2, len(lower)))
        for shape, part, p in self.batches:
            ends[:, part] = shape.image(lower[part], upper[part], p)
        ends = np.where(self.arc_gain == 0, 0.0, ends * self.arc_gain)
        return np.minimum(*ends), np.maximum(*ends)

    def preimage(self, low: Floats, high: Floats, lower: Floats, upper: Floats) -> Interval:
        flat = self.arc_gain == 0
        a, b = low / self.arc_gain, high / self.arc_gain
        low, high = np.where(flat, -np.inf, np.fmin(a, b)), np.where(flat, np.inf, np.fmax(a, b))
        ends = np.empty((2, len(lower)))
        for shape, part, p in self.batches:
            ends[:, part] = shape.preimage(low[part], high[part], (lower[part], upper[part]), p)
        return ends[0], ends[1]

    def middle_break(self, lower: Floats, upper: Floats) -> Floats:
        """The kink or inflection nearest the middle of each interval, or NaN if none is inside."""
        found = np.full(len(lower), np.nan)
        for shape, part, p in self.batches:
            breaks = shape.breaks(p)
            if len(breaks):
                distance = abs(breaks - (lower[part] + upper[part]) / 2)
                nearest = breaks[distance.argmin(axis=0), np.arange(breaks.shape[1])]
                inside = (nearest > lower[part]) & (nearest < upper[part])
                found[part] = np.where(inside, nearest, np.nan)
        return found
