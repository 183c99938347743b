"""Published networks. Limits on nodes keep the results independent of the machine."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_wdn as wdn
from pyomo_wdn.io.tables import read_ids

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_wdn.InputWarning")


def solve(data, case, min_pressure=None, max_velocity=None, **options):
    folder = data / "sizing" / case
    ceiling, pipes = folder / "max_pressure.csv", folder / "pipes.csv"
    m = wdn.problems.pipe_sizing(
        wdn.read_inp(folder / "network.inp"),
        wdn.read_catalogue(folder / "catalogue.csv"),
        pipes=read_ids(pipes, "pipe") if pipes.exists() else None,
        min_pressure=min_pressure or wdn.read_pressures(folder / "min_pressure.csv"),
        max_pressure=wdn.read_pressures(ceiling) if ceiling.exists() else None,
        max_velocity=max_velocity,
    )
    results = SolverFactory("wdn.global").solve(m, time_limit=300, **options)
    pytest.importorskip("epanet")
    assert wdn.solution(m).verify()
    return pyo.value(m.cost), results.objective_bound


@pytest.mark.slow
def test_new_york_is_proven(data):
    cost, bound = solve(data, "new_york")
    assert cost == pytest.approx(38_643_816, abs=1) and bound >= cost * (1 - 1e-4)


@pytest.mark.parametrize(
    ("case", "min_pressure", "max_velocity", "listed"),
    [
        ("pescara", 20, 2, 1_837_440),
        pytest.param("modena", 20, 2, 2_580_380, marks=pytest.mark.slow),
    ],
)
def test_the_root_node_beats_minlplibs_design(data, case, min_pressure, max_velocity, listed):
    cost, bound = solve(data, case, min_pressure, max_velocity, node_limit=1, obbt=False)
    assert bound <= cost <= listed


@pytest.mark.slow
def test_a_darcy_weisbach_network_is_sized_at_the_root(data):
    cost, bound = solve(data, "balerma", 20, node_limit=1, obbt=False)
    assert bound <= cost <= 2e6
