"""The piecewise laws of hydraulics as shapes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pyomo_wdn.algebra.shapes import Shape, real_roots
from pyomo_wdn.arrays import Floats
from pyomo_wdn.network.headloss import LAMINAR_LIMIT, LossCurves, transition_coefficients
from pyomo_wdn.network.outflow import Relation

_FAR = 1e60  # stands in for infinity, where the formulas would give NaN


@dataclass(frozen=True)
class DarcyLoss(Shape):
    """Darcy-Weisbach loss, with parameters (resistance, Re/q, relative roughness, minor loss)."""

    def _evaluate(self, x: Floats, p: Floats) -> tuple[Floats, Floats]:
        return LossCurves(p[0], 2.0, p[3], 0 * p[3], p[1], p[2]).evaluate(np.clip(x, -_FAR, _FAR))

    def value(self, x: Floats, p: Floats) -> Floats:
        return np.where(np.isinf(x), x, self._evaluate(x, p)[0])

    def slope(self, x: Floats, p: Floats) -> Floats:
        return self._evaluate(x, p)[1]

    def curvature(self, x: Floats, p: Floats) -> Floats:
        reynolds = np.maximum(p[1] * abs(x), LAMINAR_LIMIT)
        a = reynolds / LAMINAR_LIMIT
        c = transition_coefficients(p[2])
        transition = 2 * c[0] + a * (6 * c[1] + a * (12 * c[2] + a * 20 * c[3]))
        # With u = d ln f / d ln Re, (f·Re²)'' = f·((2 + u)(1 + u) + du / d ln Re).
        viscous = 5.74 * reynolds**-0.9
        total = p[2] / 3.7 + viscous
        logarithm, share = np.log(total), viscous / total
        u = 1.8 * share / logarithm
        change = 0.9 * u * (share - 1 + share / logarithm)
        turbulent = (np.log(10) / 2 / logarithm) ** 2 * ((2 + u) * (1 + u) + change)
        friction = np.where(a <= 1, 0.0, np.where(a < 2, transition, turbulent))
        return np.sign(x) * (p[0] * friction + 2 * p[3])

    def breaks(self, p: Floats) -> Floats:
        return _darcy_breaks(p.tobytes())


@lru_cache(maxsize=8)
def _darcy_breaks(parameters: bytes) -> Floats:
    """The limits of the transition, and the inflections of the cubic between them."""
    resistance, reynolds, roughness, minor = np.frombuffer(parameters).reshape(4, -1)
    curvatures = transition_coefficients(roughness).T * [2, 6, 12, 20]
    curvatures[:, 0] += 2 * minor / resistance
    points = np.ones((5, len(reynolds)))
    points[4] = 2
    cubics, which = np.unique(curvatures, axis=0, return_inverse=True)
    roots = np.ones((3, len(cubics)))
    for i, cubic in enumerate(cubics):
        found = np.clip(real_roots(cubic), 1, 2)
        roots[: len(found), i] = found
    points[1:4] = roots[:, which.ravel()]
    flows = points * LAMINAR_LIMIT / reynolds
    return np.vstack([-flows, 0 * reynolds, flows])


@dataclass(frozen=True)
class OutflowShare(Shape):
    """A pressure-outflow relation."""

    relation: Relation

    def value(self, x: Floats, p: Floats) -> Floats:
        return self.relation.fraction(np.clip(x, -_FAR, _FAR))

    def slope(self, x: Floats, p: Floats) -> Floats:
        return self.relation.slope(x)

    def curvature(self, x: Floats, p: Floats) -> Floats:
        result = np.zeros_like(x)
        for piece in self.relation.pieces:
            inside = (x > piece.lower) & (x <= piece.upper)
            z, c = x[inside], piece.coefficients
            if piece.form == "power":
                result[inside] = c[0] * (c[0] - 1) * z ** (c[0] - 2)
            elif piece.form == "logistic":
                share, slope = piece.evaluate(z)
                result[inside] = c[1] * slope * (1 - 2 * share)
            else:
                result[inside] = np.polyval(np.polyder(c[::-1], 2), z)
        return result

    def breaks(self, p: Floats) -> Floats:
        points = [*self.relation.kinks, *self.relation.kinks, *self.relation.inflections]
        return np.array(points, float)[:, None].repeat(p.shape[1], axis=1)
