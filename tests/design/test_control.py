"""Valves and new pipes against enumeration and SCIP."""

import random
from itertools import permutations, product

import pyomo.environ as pyo
import pytest

import pyomo_wdn as wdn
from tests.blocks.support import model, seeds, solve, status
from tests.hydraulics.small_networks import line

FLOOR = 15


def triangle(seed):
    rng, network = random.Random(seed), wdn.Network()
    network.add_reservoir("R", 60)
    for name in "ABC":
        network.add_junction(name, rng.uniform(0, 25), rng.uniform(0.002, 0.008))
    for name in ("RA", "AB", "BC", "AC"):
        ends = name[:: rng.choice([1, -1])]
        network.add_pipe(name, *ends, rng.uniform(200, 700), rng.choice([0.125, 0.15]), 120)
    return network, [wdn.Loading(demand_factor=f) for f in (1, 0.5)[: 1 + seed % 2]]


def placement(seed):
    network, loadings = triangle(seed)
    return wdn.problems.valve_placement(network, 1, loadings=loadings, min_pressure=FLOOR)


def best_with_prv(seed, link, side):
    """The least mean pressure that a real PRV reaches in the simulator, by bisection."""
    (network, loadings), total = triangle(seed), 0.0
    weights = {n: sum(p.length for k, p in network.pipes.items() if n in k) for n in "ABC"}
    network.add_junction("out")
    pipe = network.pipes[link]
    valve = network.add_valve("V", getattr(pipe, side), "out", 0.1, "PRV")
    setattr(pipe, side, "out")
    for loading in loadings:
        low, high, best = 0.0, 70.0, float("inf")
        for _ in range(18):
            valve.setting = (low + high) / 2
            try:
                found = wdn.simulate(network, loadings=[loading])
            except (wdn.NoSteadyState, wdn.InputError):
                return float("inf")
            if min(found.pressure[n, 0] for n in weights) < FLOOR:
                low = valve.setting
                continue
            high = valve.setting
            if found.multiplier["V", 0] >= 0:  # the model's valves hold no head back
                best = min(best, sum(w * found.pressure[n, 0] for n, w in weights.items()))
        total += best
    return total / sum(weights.values()) / len(loadings)


@pytest.mark.parametrize("seed", seeds(2, 8))
def test_placement_agrees_with_enumeration_and_scip(seed):
    pytest.importorskip("pyscipopt")
    network = triangle(seed)[0]
    places = product(network.pipes, ("start", "end"))
    m = placement(seed)
    m.valves.installed["RA"].fix(0)
    ours = solve(m)
    theirs = solve(m.clone(), "scip_direct", time_limit=10)
    best = min(best_with_prv(seed, *place) for place in places if place[0] != "RA")
    assert status(ours) == "optimal"
    assert ours.objective_bound <= min(best, theirs.incumbent_objective + 1e-3)
    assert ours.incumbent_objective == pytest.approx(best, rel=1e-3)
    assert ours.incumbent_objective == pytest.approx(theirs.incumbent_objective, rel=1e-3)


@pytest.mark.parametrize("goal", ["pressure", "resilience"])
@pytest.mark.parametrize("seed", seeds(2, 8))
def test_new_and_reopened_pipes_agree_with_enumeration(seed, goal):
    network, loadings = triangle(seed)
    network.pipes["AC"].status = "closed"
    if seed % 4 < 2:  # with a pump, the index needs a min_pressure to be bounded
        network.add_reservoir("W", 40)
        network.add_pump("P", "W", "B", [(0.004, 20)])
    candidates = [
        wdn.CandidatePipe("AC"),
        wdn.CandidatePipe("RB", "R", "B", 900, 0.1, 120, group="main"),
        wdn.CandidatePipe("CR", "C", "R", 800, 0.1, 120, group="main"),
    ]
    floor, sense = FLOOR * (seed % 4 < 2), pyo.minimize if goal == "pressure" else pyo.maximize
    weights = {n: sum(p.length for k, p in network.pipes.items() if n in k) for n in "ABC"}

    def measure(reopen, new):
        built = network.copy()
        built.pipes["AC"].status = "open" if reopen else "closed"
        if new:
            built.add_pipe(new.id, new.start, new.end, new.length, 0.1, 120)
        s = wdn.simulate(built, loadings=loadings)
        keys = list(product("ABC", s.periods))
        if min(s.pressure.values()) < floor:
            return sense * float("inf")
        if goal == "pressure":
            total = sum(weights[n] * s.pressure[n, t] for n, t in keys)
            return total / sum(weights.values()) / len(loadings)
        surplus = sum(s.outflow[k] * (s.pressure[k] - floor) for k in keys)
        pipes = product(built.pipes.items(), s.periods)
        lost = sum(s.flow[n, t] * (s.head[p.start, t] - s.head[p.end, t]) for (n, p), t in pipes)
        return surplus / (surplus + lost)

    best = sense * min(sense * measure(*d) for d in product([0, 1], [None, *candidates[1:]]))
    m = model(network, loadings=loadings, min_pressure=floor or None)
    expression = wdn.average_zone_pressure if goal == "pressure" else wdn.resilience_index
    m.goal = pyo.Objective(expr=expression(m.water), sense=sense)  # before the new pipes exist
    m.new = wdn.CandidatePipes(water=m.water, candidates=candidates)
    results = solve(m)
    assert status(results) == "optimal"
    assert results.incumbent_objective == pytest.approx(best, rel=2e-4)
    assert sense * (best - results.objective_bound) >= -1e-6


@pytest.mark.parametrize(
    "order",
    [
        pytest.param(order, marks=[pytest.mark.slow] * (i not in (0, 23)))
        for i, order in enumerate(permutations(["sizing", "valves", "new", "outflow"]))
    ],
)
def test_blocks_combine_in_any_order(order):
    """Link 3 is a closed check valve that may be reopened, left unbuilt and given a valve."""
    network = line(0.004, 0.004)
    network.add_pipe("3", "0", "2", 100, 0.1, 120, status="closed", check_valve=True)
    m = model(network, min_pressure=20, max_pressure=59.5)
    blocks = {
        "sizing": (
            wdn.SizedPipes,
            {"catalogue": wdn.Catalogue([0, 0.1], [0, 1]), "pipes": ["2", "3"]},
        ),
        "valves": (wdn.CandidateValves, {"cost": {"3": 7}}),
        "new": (wdn.CandidatePipes, {"candidates": [wdn.CandidatePipe("3", cost=11)]}),
        "outflow": (wdn.PressureOutflow, {"minimum": 0, "service": 10}),
    }
    m.water.max_pressure["1", 0] = 60
    for name in order:
        m.add_component(name, blocks[name][0](water=m.water, **blocks[name][1]))
    m.cost = pyo.Objective(expr=m.sizing.cost + m.valves.cost + m.new.cost)
    results = solve(m)
    assert (status(results), m.cost()) == ("optimal", pytest.approx(100 + 7 + 11))
