from itertools import pairwise

import numpy as np
import pytest

from pyomo_wdn.errors import InputError
from pyomo_wdn.network.network import Network
from pyomo_wdn.network.outflow import RELATIONS, discharges, outflow_relation, pressure_demand


@pytest.fixture
def network():
    network = Network()
    network.add_reservoir("R", 50)
    network.add_junction("A", emitter=1e-3)
    network.add_junction("B")
    network.add_pipe("1", "R", "A", 100, 0.1, 100, leak_area=1e-8)
    network.add_pipe("2", "A", "B", 200, 0.1, 100, leak_area=1e-8)
    return network


@pytest.mark.parametrize(
    ("name", "z", "fraction"),
    [
        ("linear", 0.25, 0.25),
        ("quadratic", 0.25, 0.4375),
        ("cubic", 0.25, 0.15625),
        ("logistic", 0, 0.01),
        ("logistic", 1, 0.999),
        ("wagner", 0.01, 0.1),
        ("wagner_one_sided", 0.25, 0.5),
        ("wagner_two_sided", 0.25, 0.5),
    ],
)
def test_known_values(name, z, fraction):
    assert outflow_relation(name).fraction(z) == pytest.approx(fraction)


@pytest.mark.parametrize("exponent", [0.5, 0.8])
@pytest.mark.parametrize("name", RELATIONS)
def test_slope_and_inverse_agree_with_the_fraction(name, exponent):
    relation = outflow_relation(name, exponent)
    z = np.linspace(0.001, 0.999, 400)
    difference = (relation.fraction(z + 1e-8) - relation.fraction(z - 1e-8)) / 2e-8
    assert relation.slope(z) == pytest.approx(difference, rel=1e-5, abs=1e-6)
    assert relation.inverse(relation.fraction(z)) == pytest.approx(z)
    assert relation.fraction([-50, 50]) == pytest.approx([0, 1])


@pytest.mark.parametrize("name", RELATIONS)
def test_kinks_and_inflections_are_complete(name):
    relation = outflow_relation(name)
    for left, right in pairwise(relation.pieces):
        joint = np.array(left.upper)
        (value, slope), (next_value, next_slope) = left.evaluate(joint), right.evaluate(joint)
        assert value == pytest.approx(next_value)
        assert (abs(slope - next_slope) > 1e-9) == (left.upper in relation.kinks)
    for low, high in pairwise(sorted([-1, *relation.kinks, *relation.inflections, 2])):
        bend = np.diff(relation.slope(np.linspace(low + 1e-9, high - 1e-9, 2000)))
        assert (bend >= -1e-12).all() or (bend <= 1e-12).all()


def test_pressures_come_from_the_arguments_then_the_options(network):
    assert pressure_demand(network) is None
    with pytest.raises(InputError, match="needs an outflow relation"):
        pressure_demand(network, service=20)
    with pytest.raises(InputError, match="'B' needs a service pressure"):
        pressure_demand(network, "linear", service={"A": 20})
    with pytest.raises(InputError, match=r"'A'.*must exceed"):
        pressure_demand(network, "linear", minimum={"A": 30}, service=20)
    with pytest.raises(InputError, match="'R' is not a junction"):
        pressure_demand(network, "linear", service={"R": 20})
    with pytest.raises(InputError, match="unknown outflow relation"):
        pressure_demand(network, "step", service=20)
    network.options.pressure_driven, network.options.required_pressure = True, 15
    demand = pressure_demand(network, service={"B": 25})
    assert (demand.relation.name, demand.service.tolist()) == ("wagner", [15, 25])


def test_a_pipe_leaks_at_its_junctions(network):
    emitters, leaks = discharges(network)
    assert emitters.flow(np.array([-4.0, 9.0])) == pytest.approx([-2e-3, 0])
    orifice = 0.6 * (2 * 9.81456 * 9) ** 0.5 * 1e-8
    assert leaks.flow(np.array([9.0, 9.0])) == pytest.approx([200 * orifice, 100 * orifice])
    assert not leaks.flow(np.array([-1.0, -1.0])).any()
