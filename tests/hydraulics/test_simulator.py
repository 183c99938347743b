"""The reusable simulator, as the optimisers' heuristics call it."""

import pickle

import numpy as np
import pytest

from pyomo_wdn.errors import InputError
from pyomo_wdn.hydraulics import Simulator, simulate
from pyomo_wdn.network.headloss import pipe_curves
from pyomo_wdn.network.network import Network
from pyomo_wdn.network.period import Loading
from tests.hydraulics.small_networks import looped_town, random_network, town


def test_other_curves_and_a_warm_start():
    network, other = looped_town(), looped_town()
    other.pipes["X"].diameter = 0.09
    simulator = Simulator(network)
    period = simulator.period()
    cold = simulator.solve(period)
    heads = cold.head.copy()
    warm = simulator.solve(period, start=cold, curves=pipe_curves(other, simulator.law))
    assert warm.head == pytest.approx(simulate(other).states[0].head)
    assert warm.iterations < cold.iterations
    assert simulator.solve(period, start=cold).iterations == 1
    assert (cold.head == heads).all()
    assert pickle.loads(pickle.dumps(simulator)).solve(period).head == pytest.approx(heads)


def test_a_warm_start_survives_other_outflows():
    simulator = Simulator(looped_town(), outflow="linear", service=60)
    start = simulator.solve(simulator.period(Loading(demands={"B": 0})))
    period = simulator.period()
    assert simulator.solve(period, start=start).flow == pytest.approx(simulator.solve(period).flow)


def test_an_extra_loss_equal_to_the_multiplier_gives_the_limited_flow():
    simulator = Simulator(looped_town())
    period, upper = simulator.period(), np.r_[np.full(6, np.inf), 0.005]
    limited = simulator.solve(period, upper=upper)
    throttled = simulator.solve(period, extra_loss=limited.multiplier)
    assert throttled.flow == pytest.approx(limited.flow)
    assert throttled.head == pytest.approx(limited.head)


@pytest.mark.parametrize("outflow", [{}, {"outflow": "wagner", "service": 50}])
@pytest.mark.parametrize(
    ("kind", "setting"), [("TCV", 5), ("PRV", 35), ("PSV", 57), ("FCV", 0.008)]
)
def test_sensitivities_match_differences(kind, setting, outflow):
    network = town()
    network.add_valve("X", "in", "out", 0.1, kind, setting)
    simulator = Simulator(network, **outflow)
    period = simulator.period()
    state = simulator.solve(period, tolerance=1e-12)
    heads, flows = simulator.sensitivity(state, np.eye(7))
    for link, extra in enumerate(1e-5 * np.eye(7)):
        moved = simulator.solve(period, extra_loss=extra, tolerance=1e-12)
        assert (moved.head - state.head) / 1e-5 == pytest.approx(heads[link], abs=1e-4)
        assert (moved.flow - state.flow) / 1e-5 == pytest.approx(flows[link], abs=1e-6)
    # Other states have used the factorisation since.
    assert simulator.sensitivity(state, np.eye(7)[2])[0] == pytest.approx(heads[2], abs=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_absurd_designs_converge(seed, tmp_path):
    network, rng = random_network(tmp_path, seed, devices=0), np.random.default_rng(seed)
    simulator = Simulator(network)
    period = simulator.period(Loading(demand_factor=100))
    start = simulator.solve(period)
    for pipe in network.pipes.values():
        pipe.diameter = rng.choice([0.0254, 0.0254, 1.0])
    state = simulator.solve(period, start=start, curves=pipe_curves(network, simulator.law))
    assert state.converged
    assert state.residuals.energy < 1e-8 * np.abs(state.head).max()
    assert state.residuals.mass < 1e-6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("resistance", [np.nan, np.inf])
def test_meaningless_curves_give_a_state_that_has_not_converged(resistance):
    network = looped_town()
    simulator = Simulator(network)
    curves = pipe_curves(network, simulator.law)
    curves.resistance[:] = resistance
    failed = simulator.solve(simulator.period(), curves=curves)
    assert not failed.converged and not failed.failure.proven
    assert simulator.solve(simulator.period(), start=failed).converged


def test_a_network_without_junctions():
    network = Network()
    network.add_reservoir("high", 20)
    network.add_reservoir("low", 10)
    network.add_pipe("pipe", "high", "low", 100, 0.1, 100)
    simulator = Simulator(network)
    assert simulator.curves.evaluate(simulator.solve(simulator.period()).flow)[0] == pytest.approx(
        10
    )


def test_arrays_of_the_wrong_size_are_refused():
    simulator = Simulator(looped_town())
    for arguments in ({"curves": simulator.curves.take([0])}, {"upper": np.zeros(2)}):
        with pytest.raises(InputError, match=r"pipes|link"):
            simulator.solve(simulator.period(), **arguments)
