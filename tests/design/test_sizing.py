"""`SizedPipes` against enumeration, published optima and other solvers."""

import pyomo.environ as pyo
import pytest

import pyomo_wdn as wdn
from pyomo_wdn import examples
from pyomo_wdn.problems import pipe_sizing
from tests.blocks.support import seeds, solve, status
from tests.design.enumeration import (
    HAZEN_WILLIAMS,
    RISE,
    ROUGHNESS,
    STEP_COST,
    least_cost,
    random_case,
)
from tests.hydraulics.small_networks import line

SIZES = wdn.Catalogue([0.08, 0.1, 0.15], [20, 30, 55])


def model_of(case):
    network = wdn.Network()
    for name, head in case.sources.items():
        network.add_reservoir(name, head)
    for name, (elevation, demand) in case.junctions.items():
        network.add_junction(name, elevation, demand)
    for name, (start, end, length, minor) in case.pipes.items():
        network.add_pipe(name, start, end, length, 1e-4, ROUGHNESS, minor)
    m = pipe_sizing(
        network,
        wdn.Catalogue(case.diameters, case.costs),
        loadings=[wdn.Loading(demand_factor=factor) for factor in case.factors],
        min_pressure=case.min_pressure,
        max_pressure=case.max_pressure,
        max_velocity=case.max_velocity,
    )
    water, edits = m.water, case.edits
    m.own = pyo.ConstraintList()
    for name, edit in edits.items():
        if name == "no_smaller" and edit[0] != edit[1]:
            m.own.add(m.sizing.diameter[edit[0]] >= m.sizing.diameter[edit[1]])
        elif name == "flow_at_most":
            m.own.add(water.flow[edit[0], 0] <= edit[1])
        elif name == "power_at_most":
            m.own.add(water.flow[edit[0], 0] * water.drop[edit[0], 0] <= edit[1])
        elif name == "product_at_least":
            m.own.add(water.pressure[edit[0], 0] * water.pressure[edit[1], 0] >= edit[2])
        elif name == "fixed_size":
            m.sizing.choice[edit].fix(1)
        elif name == "min_pressure":
            water.min_pressure[edit[0], :] = edit[1]
        elif name == "demand":
            water.outflow[edit[0], 0].fix(edit[1])
        elif name == "no_floor":
            water.floor[edit, :].deactivate()
        elif name == "metered":
            m.sizing.law[edit[0], :].deactivate()
            water.flow[edit[0], :].fix(edit[1])
    level = case.sources["S0"] + edits.get("raised_source", 0)
    water.head["S0", :].fix(level)
    if "booster" in edits:
        m.steps = pyo.Var(domain=pyo.Integers, bounds=(0, 2))
        m.cost.expr += STEP_COST * m.steps
        water.head["S0", :].unfix()
        for t in water.periods:
            m.own.add(water.head["S0", t] == level + RISE * m.steps)
    return m


@pytest.mark.parametrize("seed", seeds(30, 300))
def test_optimum_and_status_equal_enumeration(seed):
    case = random_case(seed)
    best = least_cost(case)
    # With odd seeds the search alone must find the design.
    results = solve(model_of(case), rel_gap=1e-7, heuristics=seed % 2 == 0)
    if best == float("inf"):
        assert status(results) == "infeasible"
    else:
        assert status(results) == "optimal"
        assert results.incumbent_objective == pytest.approx(best, rel=1e-6)
        assert results.objective_bound <= best * (1 + 1e-9)


def test_a_free_source_head_is_traded_against_pipes():
    m = pipe_sizing(line(0.01, 0.005), SIZES, min_pressure=70)
    m.water.head["0", 0].unfix()
    m.water.head["0", 0].bounds = (0, 200)
    m.cost.expr += 400 * m.water.head["0", 0]

    def spent(flow, size):
        loss = HAZEN_WILLIAMS * 500 * (flow / 120) ** 1.852 / SIZES.diameters[size] ** 4.871
        return 400 * loss + 500 * SIZES.costs[size]

    best = 400 * 70 + sum(min(spent(flow, size) for size in range(3)) for flow in (0.015, 0.005))
    assert solve(m, rel_gap=1e-7).incumbent_objective == pytest.approx(best, rel=1e-6)


CLASSICS = [("two_loop", 419_000), pytest.param("hanoi", 6_081_151, marks=pytest.mark.slow)]


@pytest.mark.parametrize(("name", "cost"), CLASSICS)
def test_published_optima(name, cost):
    network, catalogue = (getattr(examples, name + part)() for part in ("", "_catalogue"))
    results = solve(pipe_sizing(network, catalogue, min_pressure=30), time_limit=120)
    assert status(results) == "optimal"
    assert results.incumbent_objective == pytest.approx(cost, abs=0.5)


@pytest.mark.parametrize("name", ["two_loop", "hanoi"])
def test_embedded_cases_equal_the_published_files(name, data):
    ours, sizes = (getattr(examples, name + part)() for part in ("", "_catalogue"))
    folder = data / "sizing" / name
    theirs = wdn.read_inp(next(folder.glob("*.inp")))
    catalogue = wdn.read_catalogue(folder / "catalogue.csv", theirs)
    assert sizes.diameters == pytest.approx(catalogue.diameters)
    assert sizes.costs == pytest.approx(catalogue.costs)
    assert ours.pipes.keys() == theirs.pipes.keys()
    for name, pipe in theirs.pipes.items():
        pipe.diameter = ours.pipes[name].diameter
        assert pipe.length == ours.pipes[name].length
    assert dict(wdn.simulate(ours).pressure) == pytest.approx(dict(wdn.simulate(theirs).pressure))


def small_loop(**arguments):
    network = line(0.006, 0.008)
    network.add_pipe("3", "2", "0", 900, 0.1, 120)
    return pipe_sizing(network, SIZES, min_pressure=55, max_velocity=2, **arguments)


@pytest.mark.parametrize("solver", ["scip_direct", "gurobi_direct_minlp"])
@pytest.mark.parametrize("split", [False, True])
def test_other_solvers_take_the_model_unchanged(solver, split):
    pytest.importorskip("pyscipopt" if solver == "scip_direct" else "gurobipy")
    ours, theirs = (solve(small_loop(split=split), name) for name in ("wdn.global", solver))
    assert status(ours) == "optimal"
    assert theirs.incumbent_objective == pytest.approx(ours.incumbent_objective, rel=3e-4)


def test_the_model_writes_to_nl(tmp_path):
    small_loop().write(str(tmp_path / "loop.nl"))
    header = (tmp_path / "loop.nl").read_text().splitlines()
    assert header[1].split()[:3] == ["14", "16", "1"]  # variables, constraints, objectives
    assert header[2].split()[0] == "3"  # nonlinear constraints


def test_a_local_solution_is_feasible_and_claims_no_more():
    best = solve(small_loop()).incumbent_objective
    results = solve(small_loop(), "wdn.local")
    assert status(results) == "feasible"
    assert results.incumbent_objective >= best - 1e-6
