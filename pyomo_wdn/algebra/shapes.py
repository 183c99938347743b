"""Functions of one variable, with what a global solver must know about each.

Every method is vectorised along the last axis of `x`. `p` holds one row for each of the shape's
parameters. Callers silence NumPy's floating-point warnings: poles and overflow give inf or NaN.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from pyomo_wdn.arrays import Floats

Interval = tuple[Floats, Floats]


@dataclass(frozen=True)
class Shape:
    """A family of functions. The defaults suit one that never decreases."""

    @property
    def monotone(self) -> bool:
        return True

    def value(self, x: Floats, p: Floats) -> Floats:
        raise NotImplementedError

    def slope(self, x: Floats, p: Floats) -> Floats:
        raise NotImplementedError

    def curvature(self, x: Floats, p: Floats) -> Floats:
        raise NotImplementedError

    def breaks(self, p: Floats) -> Floats:
        """Points between which the function is convex or concave, a row each. Kinks come twice."""
        return np.empty((0, p.shape[1]))

    def image(self, lower: Floats, upper: Floats, p: Floats) -> Interval:
        """The range of values on an interval."""
        return self.value(lower, p), self.value(upper, p)

    def preimage(self, low: Floats, high: Floats, x: Interval, p: Floats) -> Interval:
        """An interval that holds each point of `x` whose value lies in [low, high]."""
        lower, upper = x
        if not self.monotone:
            return x
        # A grid point whose value is outside the range is a proven limit, whatever the shape.
        for _ in range(2):
            grid = lower + (upper - lower) * np.linspace(0, 1, 9)[:, None]
            values = self.value(grid, p)
            lower = np.fmax(lower, np.where(values < low, grid, -np.inf).max(axis=0))
            upper = np.fmin(upper, np.where(values > high, grid, np.inf).min(axis=0))
        return lower, upper

    def outline(self, lower: Floats, upper: Floats, p: Floats, segments: int) -> Interval:
        """Points (x, y), a row each, whose convex hull holds the graph on an interval."""
        knots = lower + (upper - lower) * np.linspace(0, 1, segments + 1)[:, None]
        knots[-1] = upper
        breaks = self.breaks(p)
        if len(breaks):
            knots = np.sort(np.vstack([knots, np.clip(breaks, lower, upper)]), axis=0)
        return self.triangles(knots, self.value(knots, p), p)

    def triangles(self, knots: Floats, values: Floats, p: Floats) -> Interval:
        """The outline for sorted knots, which include the breaks.

        A convex or concave piece lies in the triangle of its ends and its tangents' crossing. A
        knot without a kink lies between the crossings on either side, so it need not be listed.
        """
        a, b = knots[:-1], knots[1:]
        inside = 4 * np.spacing(np.maximum(abs(a), abs(b)))  # one-sided slopes at kinks
        inside = np.minimum(inside, (b - a) / 2)
        left, right = self.slope(a + inside, p), self.slope(b - inside, p)
        x, y = _tangents_cross(a, b, values[:-1], values[1:], left, right)
        return np.vstack([knots[0], x, knots[-1]]), np.vstack([values[0], y, values[-1]])


def _tangents_cross(
    a: Floats, b: Floats, at_a: Floats, at_b: Floats, left: Floats, right: Floats
) -> Interval:
    width = b - a
    share = ((at_b - at_a) / width - right) / (left - right)
    share = np.where(np.isinf(right), 1.0, np.fmin(np.fmax(share, 0.0), 1.0))
    # The flatter tangent gives the height, since the other may be vertical.
    y = np.where(
        abs(left) <= abs(right), at_a + left * share * width, at_b - right * (1 - share) * width
    )
    return a + share * width, np.where(width > 0, y, at_a)


@dataclass(frozen=True)
class Power(Shape):
    """|x|^exponent, with the sign of x if `odd`."""

    exponent: float
    odd: bool

    @property
    def monotone(self) -> bool:
        return self.odd and self.exponent > 0

    def value(self, x: Floats, p: Floats) -> Floats:
        size = abs(x) ** self.exponent
        return np.copysign(size, x) if self.odd else size

    def slope(self, x: Floats, p: Floats) -> Floats:
        size = self.exponent * abs(x) ** (self.exponent - 1)
        return size if self.odd else size * np.copysign(1.0, x)

    def curvature(self, x: Floats, p: Floats) -> Floats:
        if self.exponent == 1:
            return np.zeros_like(x)
        size = self.exponent * (self.exponent - 1) * abs(x) ** (self.exponent - 2)
        return size * np.sign(x) if self.odd else size

    def breaks(self, p: Floats) -> Floats:
        if self.exponent > 1:
            return np.zeros((int(self.odd), p.shape[1]))
        return np.zeros((2, p.shape[1]))

    def image(self, lower: Floats, upper: Floats, p: Floats) -> Interval:
        if self.monotone:
            return super().image(lower, upper, p)
        nearest = abs(np.clip(0.0, lower, upper)) ** self.exponent
        farthest = np.maximum(-lower, upper) ** self.exponent
        low, high = np.minimum(nearest, farthest), np.maximum(nearest, farthest)
        if not self.odd:
            return low, high
        return np.where(lower >= 0, low, -high), np.where((upper <= 0) & (lower < 0), -low, high)

    def preimage(self, low: Floats, high: Floats, x: Interval, p: Floats) -> Interval:
        lower, upper = x
        if self.monotone:
            root = Power(1 / self.exponent, True)
            return np.fmax(lower, root.value(low, p)), np.fmin(upper, root.value(high, p))
        right = self._magnitudes(low, high, lower, upper)
        left = self._magnitudes(*((-high, -low) if self.odd else (low, high)), -upper, -lower)
        return np.minimum(right[0], -left[1]), np.maximum(right[1], -left[0])

    def _magnitudes(self, low: Floats, high: Floats, lower: Floats, upper: Floats) -> Interval:
        """The preimage among x ≥ 0, or (inf, −inf) if there is none."""
        ends = abs(np.maximum([low, high], 0.0)) ** (1 / self.exponent)
        first, last = np.maximum(ends.min(axis=0), lower), np.minimum(ends.max(axis=0), upper)
        empty = (high < 0) | (first > last)
        return np.where(empty, np.inf, first), np.where(empty, -np.inf, last)

    @cached_property
    def _touch(self) -> float:
        """The t for which the tangent at t passes through the graph at −1, rounded down."""
        n, low, high = self.exponent, 0.0, 1.0
        for _ in range(50):
            t = (low + high) / 2
            low, high = (t, high) if (n - 1) * t**n + n * t ** (n - 1) < 1 else (low, t)
        return low

    def outline(self, lower: Floats, upper: Floats, p: Floats, segments: int) -> Interval:
        if not (self.odd and self.exponent > 1) or segments < 2:
            return super().outline(lower, upper, p, segments)
        # Across zero the envelope is a line from one end to where it touches the other side, so
        # knots between the two touching points would add nothing.
        across = (lower < 0) & (upper > 0)
        middle = (lower + upper) / 2
        stop = np.where(across, np.maximum(lower, -self._touch * upper), middle)
        start = np.where(across, np.minimum(upper, -self._touch * lower), middle)
        steps = np.linspace(0, 1, segments // 2 + 1)[:, None]
        knots = np.array([lower + (stop - lower) * steps, start + (upper - start) * steps])
        rate = abs(knots) ** (self.exponent - 1)
        values, slopes = knots * rate, self.exponent * rate
        x, y = _tangents_cross(
            knots[:, :-1],
            knots[:, 1:],
            values[:, :-1],
            values[:, 1:],
            slopes[:, :-1],
            slopes[:, 1:],
        )
        return np.vstack([lower, *x, upper]), np.vstack([values[0, 0], *y, values[1, -1]])


@dataclass(frozen=True)
class SignedPowers(Shape):
    """Σ pᵢ · sign(x) · |x|^exponentᵢ, with pᵢ ≥ 0 and exponents ≥ 1: friction and minor loss."""

    exponents: tuple[float, ...]

    def value(self, x: Floats, p: Floats) -> Floats:
        terms = [Power(n, True).value(x, p) for n in self.exponents]
        return sum((np.where(w > 0, w * y, 0) for w, y in zip(p, terms, strict=True)), np.zeros(1))

    def slope(self, x: Floats, p: Floats) -> Floats:
        terms = zip(p, self.exponents, strict=True)
        return sum((w * Power(n, True).slope(x, p) for w, n in terms), np.zeros(1))

    def curvature(self, x: Floats, p: Floats) -> Floats:
        terms = zip(p, self.exponents, strict=True)
        return sum((w * Power(n, True).curvature(x, p) for w, n in terms), np.zeros(1))

    def breaks(self, p: Floats) -> Floats:
        return np.zeros((1, p.shape[1]))

    def preimage(self, low: Floats, high: Floats, x: Interval, p: Floats) -> Interval:
        # No single term exceeds the sum, which gives finite limits to search between.
        roots = 1 / np.array(self.exponents)[:, None]
        lower = np.fmax(x[0], -np.fmin.reduce((np.maximum(-low, 0) / p) ** roots))
        upper = np.fmin(x[1], np.fmin.reduce((np.maximum(high, 0) / p) ** roots))
        return super().preimage(low, high, (lower, upper), p)


@dataclass(frozen=True)
class Exp(Shape):
    def value(self, x: Floats, p: Floats) -> Floats:
        return np.exp(x)

    slope = curvature = value

    def preimage(self, low: Floats, high: Floats, x: Interval, p: Floats) -> Interval:
        # Near underflow, a value no longer tells its argument.
        ends = np.log([np.where(low > 1e-300, low, 0.0), np.maximum(high, 1e-300)])
        return np.maximum(x[0], ends[0]), np.minimum(x[1], ends[1])


@dataclass(frozen=True)
class Log(Shape):
    def value(self, x: Floats, p: Floats) -> Floats:
        return np.log(np.maximum(x, 0.0))

    def slope(self, x: Floats, p: Floats) -> Floats:
        return 1 / x

    def curvature(self, x: Floats, p: Floats) -> Floats:
        return -1 / x**2

    def preimage(self, low: Floats, high: Floats, x: Interval, p: Floats) -> Interval:
        return np.maximum(x[0], np.exp(low)), np.minimum(x[1], np.exp(high))


def real_roots(coefficients: Floats) -> Floats:
    """The real parts of a polynomial's roots that are real or nearly so; a spare does no harm."""
    roots = np.roots(coefficients[::-1])
    return np.array([r.real for r in roots if abs(r.imag) <= 1e-3 * (1 + abs(r.real))])


@dataclass(frozen=True)
class Polynomial(Shape):
    """Σ coefficientᵢ · xⁱ, whose last coefficient is positive."""

    coefficients: tuple[float, ...]

    @property
    def monotone(self) -> bool:
        return False

    @cached_property
    def _derivatives(self) -> list[Floats]:
        return [polynomial.polyder(np.array(self.coefficients), order) for order in range(3)]

    def value(self, x: Floats, p: Floats) -> Floats:
        far = np.isinf(x)
        values = polynomial.polyval(np.where(far, 0.0, x), self.coefficients)
        return np.where(far, x ** (len(self.coefficients) - 1), values)

    def slope(self, x: Floats, p: Floats) -> Floats:
        return polynomial.polyval(x, self._derivatives[1])

    def curvature(self, x: Floats, p: Floats) -> Floats:
        return polynomial.polyval(x, self._derivatives[2])

    @cached_property
    def _turns(self) -> tuple[Floats, Floats]:
        return real_roots(self._derivatives[1])[:, None], real_roots(self._derivatives[2])[:, None]

    def breaks(self, p: Floats) -> Floats:
        return self._turns[1].repeat(p.shape[1], axis=1)

    def image(self, lower: Floats, upper: Floats, p: Floats) -> Interval:
        values = self.value(np.vstack([lower, np.clip(self._turns[0], lower, upper), upper]), p)
        return values.min(axis=0), values.max(axis=0)

    def preimage(self, low: Floats, high: Floats, x: Interval, p: Floats) -> Interval:
        # Fujiwara's radius holds every crossing of a level; beyond it the leading term decides.
        constant, *rest, leading = self.coefficients
        degree = len(rest) + 1
        size = max(abs(c / leading) ** (1 / (degree - i)) for i, c in enumerate(rest, 1))
        below, above = (
            2 * np.maximum(size, abs((constant - level) / leading) ** (1 / degree))
            for level in (low, high)
        )
        return np.maximum(x[0], -(below if degree % 2 else above)), np.minimum(x[1], above)
