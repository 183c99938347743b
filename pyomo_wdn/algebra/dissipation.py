"""The power q·φ(q) that a head-loss curve dissipates, as a third coordinate of its vertices.

The hull of sizes and flows lets a small share of a large pipe carry much water for that share of
its head loss. In power the share saves nothing, so a limit on the total rules such mixtures out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_wdn.algebra.shapes import Power, Shape, SignedPowers
from pyomo_wdn.algebra.water_shapes import DarcyLoss
from pyomo_wdn.arrays import Floats, Ints

# Knots shrink towards zero by a constant ratio, since a design uses little of a pipe's range.
GRADES = 1.6 ** -np.arange(1.0, 6.0)[:, None]


@dataclass(frozen=True)
class Dissipation:
    """matrix · x + Σ weight · |argument · value| ≤ upper, summed over the curves of each row.

    `row` and `weight` are by curve. Rows are scaled so that no sum exceeds 1.
    """

    matrix: sparse.csr_array
    upper: Floats
    row: Ints
    weight: Floats


def is_head_loss(shape: Shape) -> bool:
    """Whether (qφ)'' / φ'' is monotone beyond the last break, as `graded_outline` needs."""
    if isinstance(shape, SignedPowers):
        return max(shape.exponents) <= 2
    if isinstance(shape, Power):
        return shape.odd and shape.exponent > 1
    return isinstance(shape, DarcyLoss)


def graded_outline(shape: Shape, lower: Floats, upper: Floats, p: Floats) -> list[Floats]:
    """Vertices (q, φ, power). Some mean of them gives each point of the arc, with no more power.

    A crossing takes the lower of the power's tangents at its two knots. Power less the plane of
    that triangle is then zero at both knots, rises inwards from both, and changes curvature at
    most once, so it is never negative.
    """
    inner = [GRADES * np.minimum(lower, 0), GRADES * np.maximum(upper, 0), (lower + upper) / 2]
    breaks = shape.breaks(p)
    knots = np.sort(np.clip(np.vstack([lower, upper, breaks, *inner]), lower, upper), axis=0)
    values = shape.value(knots, p)
    x, y = shape.triangles(knots, values, p)
    at, height = (np.vstack([a[:1], a, a[-1:]]) for a in (knots, values))
    tangents = [at[s] * y + height[s] * (x - at[s]) for s in (slice(-1), slice(1, None))]
    # Between the breaks nothing is known of the curvature, so their power is forgiven.
    edge = abs(breaks).max(axis=0)
    power = np.minimum(*tangents) - edge * shape.value(edge, p) - 1e-12 * abs(x * y)
    return [x, y, power]
