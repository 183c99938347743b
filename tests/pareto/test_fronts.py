"""`wdn.pareto` on fronts that are known in closed form or by enumeration."""

import json
import pickle
import signal
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

import pyomo_wdn as wdn
from pyomo_wdn import tuning
from pyomo_wdn.algebra.relaxation import Relaxation
from pyomo_wdn.cli import main
from pyomo_wdn.search.pareto.tree import FrontTree
from tests.blocks.support import seeds
from tests.design.test_control import triangle


def with_objectives(m, *expressions, maximise=()):
    for i, expression in enumerate(expressions):
        sense = pyo.maximize if i in maximise else pyo.minimize
        m.add_component(f"f{i}", pyo.Objective(expr=expression, sense=sense))
    return m


def concave():
    """Outside the unit circle: no weighted sum finds any point but the two ends."""
    m, angle = pyo.ConcreteModel(), np.linspace(0, np.pi / 2, 300)
    m.x = pyo.Var([0, 1], bounds=(0, 1))
    m.outside = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 >= 1)
    return with_objectives(m, m.x[0], m.x[1]), np.column_stack([np.cos(angle), np.sin(angle)])


def disconnected():
    def wave(x):
        return -x + 40 * x * (x - 0.3) * (x - 0.6) * (x - 0.8) * (x - 1)

    m, x = pyo.ConcreteModel(), np.linspace(0, 1, 1500)
    m.x = pyo.Var(bounds=(0, 1))
    return with_objectives(m, 100 + m.x, -wave(m.x), maximise=[1]), np.column_stack(
        [100 + x, -wave(x)]
    )


def islands():
    """A disc around each of several whole points."""
    m, angle = pyo.ConcreteModel(), np.linspace(np.pi, 1.5 * np.pi, 100)
    m.x, m.k = pyo.Var([0, 1], bounds=(-1, 1)), pyo.Var(domain=pyo.Integers, bounds=(-2, 2))
    m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 1)
    arcs = [np.column_stack([np.cos(angle) + k, np.sin(angle) + np.exp(-k)]) for k in range(-2, 3)]
    return with_objectives(m, m.x[0] + m.k, m.x[1] + pyo.exp(-m.k)), np.vstack(arcs)


def sphere():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.outside = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) >= 1)
    directions = np.array(list(product(range(9), repeat=3)))[1:]
    return with_objectives(m, *m.x.values()), directions / np.linalg.norm(directions, axis=1)[
        :, None
    ]


def knapsack(seed=0):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    gains, weights = random.integers(1, 30, (3, 8)), random.integers(1, 10, 8)
    m.z = pyo.Var(range(8), domain=pyo.Binary)
    z = np.array(list(m.z.values()))
    m.room = pyo.Constraint(expr=weights @ z <= weights.sum() // 2)
    designs = np.array([d for d in product([0, 1], repeat=8) if weights @ d <= weights.sum() // 2])
    values = designs @ gains.T
    values[:, 1] += 20 * designs[:, 0] * designs[:, 1]
    return with_objectives(
        m, gains[0] @ z, gains[1] @ z + 20 * z[0] * z[1], gains[2] @ z, maximise=[0, 1]
    ), values


def sizing(seed=0):
    """Cost against resilience, with every design simulated."""
    network, loadings = triangle(seed)
    catalogue, values = wdn.Catalogue([0.08, 0.1, 0.15], [20, 28, 41]), []
    m = wdn.problems.pipe_sizing(network, catalogue, loadings=loadings, min_pressure=10)
    m.resilience = pyo.Objective(expr=wdn.resilience_index(m.water), sense=pyo.maximize)
    for sizes in product(range(3), repeat=4):
        for pipe, k in zip(network.pipes.values(), sizes, strict=True):
            pipe.diameter = catalogue.diameters[k]
        s = wdn.simulate(network, loadings=loadings)
        if min(s.pressure.values()) >= 10:
            surplus = sum(s.outflow[key] * (p - 10) for key, p in s.pressure.items())
            lost = sum(s.outflow[key] * (60 - s.head[key]) for key in s.pressure)
            cost = sum(
                p.length * catalogue.costs[k]
                for p, k in zip(network.pipes.values(), sizes, strict=True)
            )
            values.append((cost, surplus / (surplus + lost)))
    return m, np.array(values)


def solve(m, **options):
    return SolverFactory("wdn.pareto").solve(m, **{"time_limit": 100, "resolution": 0.1, **options})


def check(m, front, attainable, epsilon):
    """The promises of a front, given objective values that solutions attain."""
    signs = np.array([m.component(name).sense for name in front.objectives], float)
    ranges = np.array([front.ranges[name] for name in front.objectives])
    scale, ours, theirs = (
        ranges[:, 1] - ranges[:, 0],
        front.points.to_numpy() * signs,
        attainable * signs,
    )
    assert (scale <= 1.05 * np.ptp(attainable, axis=0)).all()
    assert front.gap < epsilon
    assert ((ours[:, None] - theirs) / scale).min(axis=2).max() <= front.gap + 1e-6
    beaten = ((theirs[:, None] <= theirs).all(axis=2) & (theirs[:, None] < theirs).any(axis=2)).any(
        axis=0
    )
    for values in attainable[~beaten]:
        assert front.encloses(dict(zip(front.objectives, values, strict=True)), 2e-3)
    planes = front.lower_bounding_set
    above = (
        attainable @ planes[front.objectives].to_numpy().T
        >= planes["level"].to_numpy() - 1e-5 * scale.max()
    )
    assert (
        np.logical_and.reduceat(above, np.unique(planes.index, return_index=True)[1], 1)
        .any(axis=1)
        .all()
    )
    for point, values in front.points.iterrows():
        front.load(point)
        assert [pyo.value(m.component(name)) for name in front.objectives] == pytest.approx(
            list(values)
        )


@pytest.mark.parametrize(
    ("case", "epsilon", "options"),
    [
        (concave, 0.02, {}),
        (concave, 0.05, {"heuristics": False, "obbt": False}),
        (disconnected, 0.02, {}),
        (islands, 0.02, {"milp_nodes": 10}),
        (islands, 0.05, {"resolution": 0, "lower_spacing": 0, "upper_spacing": 0}),
        (sphere, 0.1, {"resolution": 0}),
    ],
)
def test_closed_form_fronts(case, epsilon, options):
    m, attainable = case()
    results = solve(m, epsilon=epsilon, **options)
    assert results.extra_info.status == "optimal"
    check(m, results.extra_info.front, attainable, epsilon)


@pytest.mark.parametrize("case", [knapsack, sizing])
@pytest.mark.parametrize("seed", seeds(2, 10))
def test_enumerated_fronts(case, seed):
    m, attainable = case(seed)
    results = solve(m, epsilon=0.02, milp_nodes=5 * (seed % 2))
    assert results.extra_info.status == "optimal"
    check(m, results.extra_info.front, attainable, 0.02)


def test_a_front_does_not_enclose_what_lies_beyond_it():
    front = solve(concave()[0], epsilon=0.02).extra_info.front
    assert not front.encloses({"f0": 0.6, "f1": 0.6})
    assert not front.encloses({"f0": 0.8, "f1": 0.8})


def test_tolerances_count_in_the_objectives_own_units():
    m, attainable = concave()
    front = solve(
        m, epsilon=0.5, tolerances={"f0": 0.01, m.f1.name: 0.02}, resolution=0
    ).extra_info.front
    assert ((front.points.to_numpy()[:, None] - attainable) / [0.01, 0.02]).min(axis=2).max() < 1
    assert front.gap < 0.02
    with pytest.raises(wdn.ModelError, match="'cost' is not one of the objectives f0, f1"):
        solve(m, tolerances={"cost": 1})


def test_objectives_that_agree_give_one_point():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 3))
    results = solve(with_objectives(m, m.x, m.x**2))
    assert results.extra_info.status == "optimal"
    assert results.extra_info.front.points.to_numpy() == pytest.approx(np.ones((1, 2)))


@pytest.mark.parametrize("how", ["node limit", "interrupted"])
def test_an_early_stop_gives_an_honest_gap(how, monkeypatch, request):
    # A process that is started in the background ignores Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    m, attainable = disconnected()
    step = FrontTree.step
    if how == "interrupted":
        monkeypatch.setattr(
            FrontTree, "step", lambda s: (step(s), signal.raise_signal(signal.SIGINT))
        )
    results = solve(m, epsilon=1e-4, node_limit=1 if how == "node limit" else None)
    assert results.extra_info.status == "feasible"
    assert how in results.extra_info.message
    assert results.extra_info.gap > 1e-4
    check(m, results.extra_info.front, attainable, np.inf)


def test_no_time_gives_no_claim():
    results = solve(concave()[0], time_limit=0, load_solutions=False)
    assert results.extra_info.status == "no_solution"
    assert results.termination_condition == TerminationCondition.maxTimeLimit


def test_an_infeasible_model_is_proven_so():
    m = concave()[0]
    m.inside = pyo.Constraint(expr=m.x[0] * m.x[1] >= 0.3)
    m.below = pyo.Constraint(expr=m.x[0] + m.x[1] <= 1.2)
    assert solve(m, load_solutions=False).extra_info.status == "infeasible"


def test_an_objective_without_limit_is_never_called_optimal():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    results = solve(with_objectives(m, m.x, -m.x), load_solutions=False)
    assert results.termination_condition == TerminationCondition.unbounded


def test_the_number_of_objectives_and_the_options_are_checked():
    m = concave()[0]
    with pytest.raises(wdn.ModelError, match=r"wdn\.pareto takes several"):
        SolverFactory("wdn.global").solve(m)
    with pytest.raises(ValueError, match="no option 'rel_gap'"):
        pyo.SolverFactory("wdn.pareto").solve(m, options={"rel_gap": 0.1})
    m.f1.deactivate()
    with pytest.raises(wdn.ModelError, match="two or more active objectives"):
        solve(m)


def test_points_load_through_both_interfaces_and_repeat():
    m = knapsack()[0]
    results = pickle.loads(pickle.dumps(solve(m.clone(), load_solutions=False)))
    table, loader = results.extra_info.front.points, solve(m, load_solutions=False).solution_loader
    assert m.z[0].value is None
    assert loader.get_solution_ids() == list(table.index)
    loader.solution(2).load_vars()
    assert m.f2() == table.f2[2]
    m = knapsack()[0]
    legacy = pyo.SolverFactory("wdn.pareto").solve(
        m, load_solutions=False, options={"resolution": 0.1}
    )
    pyo.assert_optimal_termination(legacy)
    assert legacy.front.points.equals(table)
    m.solutions.load_from(legacy, select=3)
    assert [m.f0(), m.f1(), m.f2()] == list(table.loc[3])


def test_districts_pair_at_most_once_and_epanet_confirms_each_point():
    pytest.importorskip("epanet")
    m = wdn.problems.district_pairing(
        wdn.examples.town(), hours=[3, 7], min_pressure=20, max_velocity=2
    )
    results = solve(m, epsilon=0.15, resolution=0.2)
    front, network = results.extra_info.front, m.water.network
    assert results.extra_info.status == "optimal"
    for point in range(len(front)):
        front.load(point)
        found = wdn.solution(m)
        pairs = {
            frozenset((network.pipes[n].start[0], network.pipes[n].end[0])) for n in found.pipes
        }
        assert len(set().union(*pairs)) == 2 * len(pairs)
        assert found.verify()


@pytest.mark.parametrize("objectives", ["pressure,resilience", "pressure,resilience,cost"])
def test_the_command_writes_the_front(objectives, tmp_path, monkeypatch, capsys):
    pytest.importorskip("epanet")
    monkeypatch.chdir(tmp_path)
    wdn.write_inp(triangle(0)[0], "net.inp")
    (tmp_path / "valves.csv").write_text("link,cost\nRA,100\n")
    (tmp_path / "pipes.csv").write_text(
        "pipe,from,to,length (m),diameter (mm),roughness,cost\nN,R,B,900,100,120,250\n"
    )
    command = (
        "pareto net.inp --valves valves.csv --new-pipes pipes.csv --min-pressure 15 --epsilon 0.2"
    )
    outputs = "--json out.json --plot out.png --write-inp out.inp --verify --objectives"
    assert main([*command.split(), *outputs.split(), objectives]) == 0
    result = json.loads((tmp_path / "out.json").read_text())
    count = len(result["points"])
    assert f"EPANET confirms {count} of {count} points" in capsys.readouterr().out
    assert (result["status"], list(result["ranges"])) == ("optimal", objectives.split(","))
    assert result["gap"] < 0.2
    assert result["points"][0]["design"]["valves"]["RA"]["headloss"][0] > 1
    for point in result["points"]:
        cost = 100 * len(point["design"]["valves"]) + 250 * len(point["design"]["pipes"])
        assert point["values"].get("cost", cost) == cost
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert min(wdn.simulate(wdn.read_inp("out.inp")).pressure.values()) > 14.99
    assert main([*command.split(), "--objectives", "pressure,leakage"]) == 2


@pytest.mark.parametrize("seed", seeds(2, 12))
def test_a_sizing_front_holds_under_the_limits_on_dissipation(seed, monkeypatch):
    monkeypatch.setattr(tuning, "EXTENSION_GAIN", -np.inf)
    over, extended = Relaxation.over, []

    def noting(relaxation, *arguments, **options):
        extended.append(relaxation.dissipation is not None)
        return over(relaxation, *arguments, **options)

    monkeypatch.setattr(Relaxation, "over", noting)
    m, attainable = sizing(seed)
    front = solve(m, epsilon=0.01, obbt=seed % 2 == 0).extra_info.front
    check(m, front, attainable, 0.01)
    assert any(extended)


def test_a_sizing_front_starts_from_the_sizing_heuristic():
    m = wdn.problems.pipe_sizing(
        wdn.examples.hanoi(), wdn.examples.hanoi_catalogue(), min_pressure=30
    )
    m.resilience = pyo.Objective(expr=wdn.resilience_index(m.water), sense=pyo.maximize)
    assert solve(m, node_limit=0).extra_info.front.points["cost"].min() < 1.05 * 6_081_151
