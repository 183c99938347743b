from math import log10, pi

import numpy as np
import pytest

from pyomo_wdn.errors import InputError
from pyomo_wdn.network.elements import Options
from pyomo_wdn.network.headloss import (
    GRAVITY,
    ChezyManning,
    DarcyWeisbach,
    HazenWilliams,
    QuadraticFit,
    resolve_law,
    transition_coefficients,
)

LAWS = [
    (HazenWilliams(), 120),
    (DarcyWeisbach(), 2e-4),
    (ChezyManning(), 0.012),
    (QuadraticFit(law=HazenWilliams()), 120),
]


def test_hazen_williams_takes_a_papers_constants():
    assert HazenWilliams().coefficient == pytest.approx(10.6668, abs=5e-5)
    loss, _ = HazenWilliams(10.7, 1.85, 4.87).curves(1000, 0.3, 130, 0).evaluate(-0.1)
    assert loss == pytest.approx(-10.7 * 1000 * (0.1 / 130) ** 1.85 / 0.3**4.87)


@pytest.mark.parametrize(("law", "roughness"), LAWS)
def test_losses_are_odd_and_rising_with_the_right_slope(law, roughness):
    curves = law.curves([100, 500], [0.1, 0.3], roughness, [0, 4])
    flow = np.geomspace(1e-6, 1, 200)[:, None] * [1, 1]
    loss, slope = curves.evaluate(flow)
    assert curves.evaluate(-flow)[0] == pytest.approx(-loss)
    assert (np.diff(loss, axis=0) > 0).all()
    assert (curves.evaluate(flow * (1 + 1e-7))[0] - loss) / (1e-7 * flow) == pytest.approx(
        slope, 1e-5
    )
    assert not curves.evaluate([0, 0])[0].any()
    assert curves.take([1]).evaluate(flow[:, 1:])[0] == pytest.approx(loss[:, 1:])


def test_darcy_weisbach_has_three_regimes_that_join_smoothly():
    curves = DarcyWeisbach(viscosity=1e-6).curves(100, 0.1, 1e-4, 0)

    def friction(reynolds):
        velocity = reynolds * 1e-6 / 0.1
        loss = curves.evaluate(velocity * pi * 0.1**2 / 4)[0][0]
        return loss / (100 / 0.1 * velocity**2 / (2 * GRAVITY))

    assert friction(500) == pytest.approx(64 / 500)
    assert friction(1e5) == pytest.approx(0.25 / log10(1e-3 / 3.7 + 5.74 / 1e5**0.9) ** 2)
    cubic = transition_coefficients(curves.relative_roughness)[:, 0]
    assert friction(3000) == pytest.approx(np.polyval(cubic[::-1], 1.5))
    for joint in (2000, 4000):
        below, above = (curves.evaluate((joint + d) / curves.reynolds) for d in (-1e-4, 1e-4))
        assert np.array(below) == pytest.approx(np.array(above), 1e-5)


@pytest.mark.parametrize(("law", "roughness"), LAWS[:3])
def test_the_quadratic_fit_reports_its_worst_error(law, roughness):
    pipes = ([100, 2000], np.array([0.05, 0.6]), roughness, [2, 0])
    fit, exact = QuadraticFit(2.0, law).curves(*pipes), law.curves(*pipes)
    flow = np.linspace(0, 2.0, 3001)[:, None] * pi / 4 * pipes[1] ** 2
    error = np.abs(fit.evaluate(flow)[0] - exact.evaluate(flow)[0]).max(axis=0)
    assert fit.error == pytest.approx(error, rel=0.01, abs=1e-9)
    assert (error < 0.01 * exact.evaluate(flow[-1])[0]).all()
    assert (fit.linear >= 0).all()


def test_a_law_is_resolved_against_the_networks_options():
    options = Options(headloss="D-W", viscosity=2e-6)
    assert resolve_law(None, options) == resolve_law("d-w", options) == DarcyWeisbach(2e-6)
    assert resolve_law("quadratic", options).law == DarcyWeisbach(2e-6)
    assert resolve_law(DarcyWeisbach(3e-6), options).viscosity == 3e-6
    for law in ("H-W", ChezyManning(), QuadraticFit(law=HazenWilliams())):
        with pytest.raises(InputError, match="roughness values are for D-W"):
            resolve_law(law, options)
    with pytest.raises(InputError, match="unknown head-loss law"):
        resolve_law("Colebrook", options)
    with pytest.raises(InputError, match="coefficient must be positive"):
        HazenWilliams(coefficient=-1)


def test_long_arrays_give_the_same_losses_as_short_ones():
    curves, flow = HazenWilliams().curves(100, 0.2, 120, 1), np.array([-0.3, 0, 1e-9, 0.02])
    for long, short in zip(curves.evaluate(np.tile(flow, 500)), curves.evaluate(flow), strict=True):
        assert long[:4] == pytest.approx(short, rel=1e-13, abs=0)
