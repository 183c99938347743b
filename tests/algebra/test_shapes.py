"""Each shape's outline, image and preimage hold its graph, and its derivatives are right."""

import numpy as np
import pytest

from pyomo_wdn.algebra.shapes import Exp, Log, Polynomial, Power, SignedPowers
from pyomo_wdn.algebra.water_shapes import DarcyLoss, OutflowShare
from pyomo_wdn.network.outflow import RELATIONS, outflow_relation

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

EXPONENTS = (-2, -1, -0.5, 0.3, 1, 1.05, 1.852, 2, 7)
CASES = [
    *((Power(n, odd), ()) for n in EXPONENTS for odd in (False, True)),
    (Exp(), ()),
    (Log(), ()),
    (SignedPowers((1.852, 2.0)), (2.0, 0.3)),
    (SignedPowers((1.0, 3.0)), (0.0, 1.0)),
    (Polynomial((0, -3, 0, 1)), ()),
    (Polynomial((0, 0.5, -2, 0, 1)), ()),
    (Polynomial((0, -4, 6, -4, 1)), ()),
    (Polynomial((0, 4, 0, -5, 0, 1)), ()),
    (DarcyLoss(), (5.0, 3000.0, 1e-4, 0.0)),
    (DarcyLoss(), (5.0, 5000.0, 0.02, 0.1)),
    (DarcyLoss(), (50.0, 4e6, 1e-3, 1.0)),
    *((OutflowShare(outflow_relation(name)), ()) for name in RELATIONS),
]
COUNT = 300


@pytest.fixture(params=CASES, ids=lambda case: str(case[0])[:40])
def case(request):
    """A shape, its parameters, random intervals, and a grid on each with the values there."""
    (shape, parameters), random = request.param, np.random.default_rng(0)
    ends = random.normal(size=(2, COUNT)) * random.choice([0.01, 1, 1, 3], COUNT)
    ends[0, :30], ends[1, 20:40] = 0.0, 1.0
    ends[1, 40:60] = ends[0, 40:60] * (1 + 10.0 ** -np.arange(20))
    lower, upper = np.sort(abs(ends) if shape == Log() else ends, axis=0)
    p = np.array(parameters, float)[:, None].repeat(COUNT, axis=1)
    x = np.clip(np.linspace(lower, upper, 101), lower, upper)
    return shape, p, lower, upper, x, shape.value(x, p)


@pytest.mark.parametrize("segments", [2, 5])
def test_the_outline_holds_the_graph(case, segments):
    shape, p, lower, upper, x, y = case
    across, up = shape.outline(lower, upper, p, segments)
    finite = np.isfinite(up).all(axis=0)
    assert finite.sum() > COUNT / 4
    chord = np.nan_to_num((y[-1] - y[0]) / (upper - lower))
    for slope in (0, *(share * chord for share in (-1, 0.3, 0.7, 0.95, 1, 1.05, 1.5, 4))):
        noise = 1e-10 * (abs(y) + abs(slope * x)).max(axis=0) + 1e-15
        graph, hull = y - slope * x, up - slope * across
        assert (graph.min(axis=0) >= hull.min(axis=0) - noise)[finite].all()
        assert (graph.max(axis=0) <= hull.max(axis=0) + noise)[finite].all()


def test_the_image_holds_the_values(case):
    shape, p, lower, upper, _, y = case
    low, high = shape.image(lower, upper, p)
    noise = 1e-12 * abs(y)
    assert ((y >= low - noise) & (y <= high + noise))[np.isfinite(y)].all()


@pytest.mark.parametrize("endless", [False, True])
def test_the_preimage_holds_the_arguments(case, endless):
    shape, p, lower, upper, x, y = case
    low, high = np.sort(y[[30, 55]], axis=0)
    low[::5], high[::7] = -np.inf, np.inf
    if endless:
        lower, upper = lower - np.inf, upper + np.inf
    first, last = shape.preimage(
        low - 1e-11 * abs(low), high + 1e-11 * abs(high), (lower, upper), p
    )
    noise = 1e-11 * abs(x)
    assert not ((x < first - noise) | (x > last + noise))[
        (y >= low) & (y <= high) & np.isfinite(y)
    ].any()


def test_derivatives_agree_with_differences(case):
    shape, p, *_, x, _ = case
    x = x[37:38, 60:]
    p, step = p[:, 60:], 1e-6 * abs(x)
    for function, derivative in ((shape.value, shape.slope), (shape.slope, shape.curvature)):
        expected = (function(x + step, p) - function(x - step, p)) / (2 * step)
        noise = 1e-8 * abs(function(x, p) / x)
        assert (abs(derivative(x, p) - expected) <= 1e-5 * abs(expected) + noise).all()
