"""Physical laws as algebra that every solver accepts: no `abs`, no `Expr_if`.

A piecewise law is a long formula. Its node is entered in `known` with the function it stands for,
which has far tighter envelopes. Pyomo's nodes are immutable, so that entry cannot go stale.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import inf
from math import log as ln
from typing import Any

import numpy as np
from pyomo.core import exp, log
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    PowExpression,
    ProductExpression,
)

from pyomo_wdn.algebra.expressions import Known
from pyomo_wdn.algebra.water_shapes import DarcyLoss, OutflowShare
from pyomo_wdn.network.headloss import (
    LAMINAR_LIMIT,
    LossCurves,
    swamee_jain,
    transition_coefficients,
)
from pyomo_wdn.network.outflow import Piece, Relation
from pyomo_wdn.network.pumps import PiecewiseLinear

KnownNodes = list[tuple[Any, Known]]


def magnitude(x: Any) -> Any:
    return (x**2) ** 0.5


def signed_power(x: Any, exponent: float) -> Any:
    """sign(x)·|x|^exponent for an exponent of 1 or more, in the spelling that SCIP recognises."""
    if exponent == 1:
        return x
    # Building the nodes directly takes a third of the time that the operators do.
    size = PowExpression((PowExpression((x, 2)), 0.5))
    factor = size if exponent == 2 else PowExpression((size, round(exponent - 1, 14)))
    return ProductExpression((x, factor))


def excess(x: Any, level: float) -> Any:
    """max(x − level, 0)."""
    return (x - level + magnitude(x - level)) / 2


def clipped(x: Any, lower: float, upper: float) -> Any:
    return lower + excess(x, lower) - (excess(x, upper) if upper < inf else 0)


def polyline(curve: PiecewiseLinear, x: Any) -> Any:
    slopes = curve.slopes.tolist()
    bends = zip(curve.flows[1:-1], pairwise(slopes), strict=True)
    return curve.heads[0] + slopes[0] * x + sum((b - a) * excess(x, at) for at, (a, b) in bends)


def weighted(weights: Sequence[float], variables: Sequence[Any]) -> Any:
    pairs = zip(weights, variables, strict=True)
    return LinearExpression([MonomialTermExpression((w, v)) for w, v in pairs if w])


def pipe_loss(curves: LossCurves, i: int, flow: Any, known: KnownNodes) -> Any:
    """The head loss of the i-th curve."""
    if curves.reynolds is not None:
        return _darcy_loss(curves, i, flow, known)
    coefficients = curves.resistance.item(i), curves.quadratic.item(i), curves.linear.item(i)
    return _power_loss(curves.exponent, flow, *coefficients)


def chosen_loss(curves: LossCurves, choices: Sequence[Any], flow: Any, known: KnownNodes) -> Any:
    """Σ choiceₖ · lossₖ(flow)."""
    if curves.reynolds is not None:
        return sum(y * _darcy_loss(curves, k, flow, known) for k, y in enumerate(choices))
    sums = (weighted(a.tolist(), choices) if a.any() else 0.0 for a in _coefficients(curves))
    return _power_loss(curves.exponent, flow, *sums)


def _coefficients(curves: LossCurves) -> tuple[Any, Any, Any]:
    return curves.resistance, curves.quadratic, curves.linear


def _power_loss(exponent: float, flow: Any, *coefficients: Any) -> Any:
    terms = [
        coefficient * signed_power(flow, n)
        for coefficient, n in zip(coefficients, (exponent, 2, 1), strict=True)
        if coefficient.__class__ is not float or coefficient
    ]
    return sum(terms[1:], terms[0]) if terms else 0.0


def _polynomial(coefficients: Sequence[float], x: Any) -> Any:
    return sum(c * x**n if n else c for n, c in enumerate(coefficients) if c)


def _darcy_loss(curves: LossCurves, i: int, flow: Any, known: KnownNodes) -> Any:
    """With a = Re/2000, f·a is constant in laminar flow, so clipping a joins the three regimes."""
    assert curves.reynolds is not None and curves.relative_roughness is not None
    resistance, reynolds = curves.resistance.item(i), curves.reynolds.item(i)
    roughness, minor = curves.relative_roughness.item(i), curves.quadratic.item(i)
    size = magnitude(flow)
    a = reynolds / LAMINAR_LIMIT * size
    above = excess(a, 2.0)
    middle, fast = 1 + excess(a, 1.0) - above, 2 + above
    cubic = transition_coefficients(np.array(roughness)).tolist()
    turbulent = (ln(10) / 2) ** 2 / log(roughness / 3.7 + 5.74 / (LAMINAR_LIMIT * fast) ** 0.9) ** 2
    join = 2 * float(swamee_jain(2 * LAMINAR_LIMIT, np.array(roughness))[0])
    friction = middle * _polynomial(cubic, middle) + fast * turbulent - join
    node = flow * (resistance * LAMINAR_LIMIT / reynolds * friction + minor * size)
    known.append((node, (flow, (DarcyLoss(), (resistance, reynolds, roughness, minor)), 1.0)))
    return node


def outflow_share(relation: Relation, z: Any, known: KnownNodes) -> Any:
    """The relation at z, as the sum of what each piece has risen by."""
    rises = []
    for piece in relation.pieces:
        if piece.form == "logistic":
            rises.append(1 / (1 + exp(-piece.coefficients[0] - piece.coefficients[1] * z)))
        elif piece.form == "power" or len(piece.coefficients) > 1:
            inside = clipped(z, piece.lower, piece.upper)
            rises.append(_piece(piece, inside) - _piece(piece, piece.lower))
    node = sum(rises[1:], rises[0])
    known.append((node, (z, (OutflowShare(relation), ()), 1.0)))
    return node


def _piece(piece: Piece, z: Any) -> Any:
    if piece.form == "power":
        # Squaring keeps a z that rounding has left just below zero in the domain.
        return magnitude(z) ** piece.coefficients[0]
    return _polynomial(piece.coefficients, z)
