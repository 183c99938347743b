import pyomo.environ as pyo
import pytest

import pyomo_wdn as wdn
from pyomo_wdn.examples.blending import coastal_region
from tests.blending.systems import (
    blend,
    haverly,
    mixed,
    random_system,
    solve,
    two_sources,
    worst_excess,
)


def assert_agrees(build, peer="scip_direct", **options):
    """Our cost is the peer's proven optimum, and our bound does not pass the peer's solution."""
    m = build()
    ours, truth = solve(m, **options), solve(build(), peer, time_limit=60, rel_gap=1e-4)
    if truth.incumbent_objective is None:
        assert truth.termination_condition.name == "provenInfeasible"
        assert ours.incumbent_objective is None
        return m
    best = truth.incumbent_objective
    assert truth.objective_bound == pytest.approx(best, rel=2e-4)
    assert ours.incumbent_objective == pytest.approx(best, rel=2e-4)
    sign = next(m.component_data_objects(pyo.Objective, active=True)).sense
    assert sign * ours.objective_bound <= sign * best + 1e-5 * abs(best)
    return m


@pytest.mark.parametrize(("case", "optimum"), [(1, -400), (2, -600), (3, -750)])
def test_haverly(case, optimum):
    for peer in ("scip_direct", "wdn.global"):
        m = assert_agrees(lambda: haverly(case), peer)
    assert pyo.value(m.cost) == pytest.approx(optimum)
    assert worst_excess(m.supply, m.quality) <= 1e-6


@pytest.mark.parametrize("method", ["fast", "paper"])
@pytest.mark.parametrize(
    ("price", "most", "profit"), [(16, 100, 400), (16, 600, 600), (13, 100, 750)]
)
def test_haverly_as_plain_pyomo(price, most, profit, method):
    m = pyo.ConcreteModel()
    m.q, m.s = pyo.Var(range(6), bounds=(0, 800)), pyo.Var(bounds=(1, 3))
    a, b, px, py, cx, cy = m.q.values()
    m.rows = pyo.ConstraintList()
    for row in (a + b == px + py, 3 * a + b == m.s * (px + py), px + cx <= most, py + cy <= 200):
        m.rows.add(row)
    m.rows.add(m.s * px + 2 * cx <= 2.5 * (px + cx))
    m.rows.add(m.s * py + 2 * cy <= 1.5 * (py + cy))
    gain = 9 * (px + cx) + 15 * (py + cy) - 6 * a - price * b - 10 * (cx + cy)
    m.profit = pyo.Objective(expr=gain, sense=pyo.maximize)
    results = solve(m, method=method, starts=30 if most == 600 else 12)
    assert results.incumbent_objective == pytest.approx(profit, rel=1e-5)
    assert results.objective_bound >= profit
    assert results.extra_info.status == "feasible"


@pytest.mark.parametrize(
    "seed", [*range(1, 7), *(pytest.param(s, marks=pytest.mark.slow) for s in (0, *range(7, 60)))]
)
def test_small_networks_reach_the_proven_optimum(seed):
    m = assert_agrees(lambda: blend(random_system(seed, nodes=5)))
    assert worst_excess(m.supply, m.quality) <= 1e-6


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(s, marks=pytest.mark.slow) for s in range(3, 20))]
)
def test_wdn_global_proves_the_same(seed):
    assert_agrees(lambda: blend(random_system(seed, nodes=5)), "wdn.global")


def test_a_closed_gap_is_optimal():
    results = solve(m := blend(two_sources()))
    assert results.extra_info.status == "optimal"
    assert results.objective_bound == pytest.approx(25)
    assert m.supply.production["well", 0].value == pytest.approx(2.5)


def add_solute(m):
    levels = {"desalination": 1.5, "aquifer": 0.1, "spring": 0.2}
    m.boron = wdn.SoluteMixing(water=m.supply, sources=levels, max_concentration={"town": 0.4})


def treat_at_the_hub(m):
    m.quality.mixing["hub", 1].deactivate()
    m.quality.concentration[:, 1].setub(500)
    m.quality.concentration["hub", 1].fix(10)


def sell_more(m):
    m.supply.delivery["farms", 0].unfix()
    m.supply.delivery["farms", 0].bounds = 10, 50
    m.cost.expr -= 0.5 * m.supply.delivery["farms", 0]


def maximise(m):
    m.cost.deactivate()
    m.saving = pyo.Objective(expr=500 - m.supply.cost, sense=pyo.maximize)


def row(rule):
    return lambda m: m.add_component("own", pyo.Constraint(rule=rule))


CHANGES = {
    "none": lambda m: None,
    "second solute": add_solute,
    "law switched off": treat_at_the_hub,
    "free delivery": sell_more,
    "maximise": maximise,
    "limit switched off": lambda m: m.quality.ceiling["city", :].deactivate(),
    "solute switched off": lambda m: m.quality.deactivate(),
    "total switched off": lambda m: m.supply.total_production.deactivate(),
    "changed limit": lambda m: m.quality.max_concentration["farms", 2].set_value(210),
    "saltier source": lambda m: m.quality.source_concentration["aquifer", 0].set_value(900),
    "changed price": lambda m: m.supply.production_cost["spring", 0].set_value(2),
    "fixed flow": lambda m: m.supply.flow["ring_south", 0].fix(3),
    "closed link": lambda m: m.supply.flow["field_line", :].fix(0),
    "fixed concentration": lambda m: m.quality.concentration["city", 0].fix(120),
    "linear row": row(lambda m: m.supply.flow["city_main", 0] >= m.supply.flow["city_main", 3]),
    "row on concentrations": row(
        lambda m: m.quality.concentration["farms", 0] <= m.quality.concentration["town", 0] + 90
    ),
    "bilinear row": row(
        lambda m: m.supply.flow["farm_main", 1] * m.quality.concentration["hub", 1] <= 2500
    ),
    "cost of salt": lambda m: m.cost.set_value(
        m.cost.expr + 0.2 * m.quality.concentration["city", 0]
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_model_is_the_truth(change):
    def build():
        CHANGES[change](m := blend(coastal_region()))
        return m

    m = assert_agrees(build, starts=4)
    if change not in ("law switched off", "solute switched off"):
        for t in m.supply.periods:
            for node, level in mixed(m.supply, m.quality, t).items():
                assert m.quality.concentration[node, t].value == pytest.approx(level, abs=1e-4)


def test_water_that_only_circulates_needs_no_source():
    system = two_sources()
    system.add_link("in", "A", "X")
    system.add_link("out", "X", "Y", cost=1, min_flow=2)
    system.add_link("back", "Y", "X", cost=1)
    system.add_demand("idle", "Y", flow=0, max_concentration=50)
    assert pyo.value(assert_agrees(lambda: blend(system)).cost) == pytest.approx(29)


def test_a_dry_node_meets_any_limit():
    system = two_sources()
    system.add_link("spur", "A", "X")
    system.add_demand("idle", "X", flow=0, min_concentration=900)
    assert solve(blend(system)).incumbent_objective == pytest.approx(25)


@pytest.mark.parametrize(
    ("volume", "level"), [(1e6, 1), (3.7e7, 7), (1e-3, 1), (1, 1e-4), (1e3, 100)]
)
def test_units_do_not_matter(volume, level):
    m = blend(two_sources(limit=100 * level, demand=10 * volume))
    m.quality.source_concentration["well", 0] = 400 * level
    results = solve(m)
    assert results.incumbent_objective == pytest.approx(25 * volume)
    assert results.extra_info.status == "optimal"


def test_integers_are_refused_by_name():
    m = blend(two_sources())
    m.built = pyo.Var(domain=pyo.Binary)
    m.own = pyo.Constraint(expr=m.supply.production["well", 0] <= 9 * m.built + 1)
    with pytest.raises(wdn.ModelError, match="built is an integer"):
        solve(m)
    m.built.fix(0)
    assert solve(m).incumbent_objective == pytest.approx(28)
