import pickle

import pyomo.environ as pyo
import pytest

import pyomo_wdn as wdn
from tests.blending.systems import blend, solve, two_sources

TWO_RESERVOIRS = """
[JUNCTIONS]
A 0 30
B 0 {demand}
[RESERVOIRS]
salty 50
fresh 48
[PIPES]
1 salty A 500 250 120
2 A B 400 200 120
3 B fresh 500 250 120
[OPTIONS]
Units LPS
"""


def town(tmp_path, demand=20, **mixing):
    (path := tmp_path / "town.inp").write_text(TWO_RESERVOIRS.format(demand=demand))
    m = pyo.ConcreteModel()
    m.water = wdn.WaterNetwork(network=wdn.read_inp(path), min_pressure=20)
    m.valves = wdn.ControlValves(water=m.water, links=[])
    m.salt = wdn.SoluteMixing(water=m.water, **{"sources": {"salty": 400, "fresh": 50}} | mixing)
    return m


@pytest.mark.parametrize("solver", ["wdn.soh", "wdn.global", "scip_direct"])
def test_quality_turns_a_flow_round(tmp_path, solver):
    m = town(tmp_path, max_concentration={"A": 260})
    m.water.head["salty", 0].unfix()
    m.water.head["salty", 0].bounds = 40, 50
    m.fresh = pyo.Objective(expr=1000 * m.water.supply["fresh", 0])
    results = solve(m, solver, time_limit=60)
    # A needs 12 of its 30 L/s fresh, against the direction of pipes 2 and 3.
    assert results.incumbent_objective == pytest.approx(32, rel=2e-4)
    assert results.objective_bound <= 32.001
    assert m.water.flow["2", 0].value == pytest.approx(-0.012, rel=1e-3)
    assert m.salt.concentration["B", 0].value == pytest.approx(50, abs=0.01)


def test_a_negative_demand_is_a_source(tmp_path):
    with pytest.raises(wdn.InputError, match="missing for the source B"):
        town(tmp_path, demand=-5)
    m = town(tmp_path, demand=-5, sources={"salty": 400, "fresh": 50, "B": 0})
    solve(m)
    through = m.water.flow["2", 0].value
    assert through > 0
    expected = 400 * through / (through + 0.005)
    assert m.salt.concentration["B", 0].value == pytest.approx(expected, abs=1e-3)
    assert wdn.solution(m).nodes.concentration["B", 0] == pytest.approx(expected, abs=1e-3)


def test_the_bound_on_concentrations_follows_the_model():
    m = blend(two_sources(2))
    m.quality.source_concentration["well", 0] = 700
    m.quality.mixing["A", 1].deactivate()
    for copy in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        copy.quality.source_concentration["well", 0] = level = (
            100 + copy.quality.concentration["C", 0].ub
        )
        assert [copy.quality.concentration["C", t].ub for t in (0, 1)] == [level, None]


def test_the_model_writes_to_nl(tmp_path):
    blend(two_sources()).write(str(tmp_path / "blend.nl"))
    assert "0 0 400" in (tmp_path / "blend.nl").read_text()


def test_one_number_limits_the_nodes_with_a_demand():
    m = blend(two_sources(2))
    m.boron = wdn.SoluteMixing(water=m.supply, sources={"well": 0, "plant": 2}, max_concentration=1)
    assert list(m.boron.ceiling) == [("C", 0), ("C", 1)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sources": {"well": 1}}, "missing for the source plant"),
        ({"sources": {"wel": 1}}, "'wel' is not a source"),
        ({"sources": 5}, "must be a mapping"),
        ({"sources": {"well": [1, 2], "plant": 0}}, "2 values for 1 periods"),
        ({"max_concentration": {"Z": 1}}, "'Z' is not a node"),
        ({"max_concentration": -1}, "must not be negative"),
        ({"min_concentration": 200}, "above max_concentration at C in period 0"),
        ({"water": None}, "must be a SupplyNetwork or WaterNetwork"),
    ],
)
def test_bad_arguments(arguments, message):
    m = blend(two_sources())
    with pytest.raises(wdn.InputError, match=message):
        m.other = wdn.SoluteMixing(**{"water": m.supply} | arguments)


def test_conveyance_cost():
    # Lifting 1 m³ by 367.1 m takes 1 kWh.
    assert wdn.conveyance_cost(367_100, 0.1, efficiency=0.5) == pytest.approx(0.2, rel=1e-4)
    assert wdn.conveyance_cost(1000, 0.1, lift=-5) == 0
    with pytest.raises(wdn.InputError, match="efficiency"):
        wdn.conveyance_cost(1000, 0.1, efficiency=80)
