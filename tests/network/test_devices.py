import numpy as np
import pytest

from pyomo_wdn.errors import InputError
from pyomo_wdn.network.elements import Pump, Valve
from pyomo_wdn.network.pumps import ConstantPower, PiecewiseLinear, PowerFunction, pump_curve
from pyomo_wdn.network.valves import valve_loss


@pytest.mark.parametrize(
    ("curve", "form"),
    [
        ([(0.1, 30)], PowerFunction),
        ([(0, 40), (0.1, 30), (0.15, 5)], PowerFunction),
        ([(0.02, 40), (0.1, 30), (0.15, 5)], PiecewiseLinear),
        ([(0, 40), (0.1, 30)], PiecewiseLinear),
    ],
)
@pytest.mark.parametrize("speed", [1, 0.7])
def test_a_pump_curve_passes_through_its_points_at_any_speed(curve, form, speed):
    law = pump_curve(Pump("A", "B", curve), speed)
    flows, heads = np.array(curve).T
    assert isinstance(law, form)
    assert law.evaluate(flows * speed)[0] == pytest.approx(heads * speed**2)
    (low, high), (slope, _) = law.evaluate([0.05, 0.05 + 1e-8])
    assert slope == pytest.approx((high - low) / 1e-8, 1e-5)


def test_constant_power_is_weight_times_flow_times_head():
    law = pump_curve(Pump("A", "B", power=9802), 0.5)
    assert isinstance(law, ConstantPower)
    assert law.evaluate(0.1)[0] == pytest.approx(10 / 8, 1e-4)


def test_curves_that_would_make_the_state_ambiguous_are_refused():
    with pytest.raises(InputError, match="must fall"):
        pump_curve(Pump("A", "B", [(0, 10), (1, 20)]))
    with pytest.raises(InputError, match="does not fall"):
        valve_loss(Valve("A", "B", 0.1, "GPV", curve=[(0, 10), (1, 5)]), None)


def test_valve_losses_follow_their_settings():
    def loss(kind, setting, curve=None, flow=0.01):
        return valve_loss(Valve("A", "B", 0.1, kind, 0, 2, curve), setting).evaluate(flow)[0]

    velocity_head = (0.01 / (np.pi * 0.05**2)) ** 2 / (2 * 9.81456)
    assert loss("PRV", 30) == loss("TCV", None) == pytest.approx(2 * velocity_head, 1e-3)
    assert loss("TCV", 10) == pytest.approx(10 * velocity_head, 1e-3)
    assert loss("PCV", 50) == pytest.approx(4 * loss("PCV", 100))
    assert loss("PCV", 25, [(50, 20)]) == pytest.approx(100 * loss("PCV", 100))
    assert loss("PBV", 5) == loss("PBV", 5, flow=-0.01) == 5
    assert loss("PBV", 0.01) == loss("PBV", None)
    assert loss("GPV", None, [(0, 0), (0.005, 1)], flow=-0.01) == pytest.approx(-2)
    assert loss("GPV", None, [(0.03, 1), (0.04, 3)]) == 0
