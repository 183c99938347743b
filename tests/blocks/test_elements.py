"""Every element in each of its statuses, through every solver, against `simulate` and EPANET."""

from functools import partial
from itertools import cycle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_wdn as wdn
from pyomo_wdn.io.epanet import replay
from pyomo_wdn.network.outflow import RELATIONS
from tests.blocks.support import assert_state, model, solve, status
from tests.hydraulics.small_networks import looped_town, town

FORWARD, BACKWARD = ("in", "out"), ("out", "in")
LINES = [(0, 30), (0.005, 28), (0.01, 22), (0.02, 5)]
ROUGHNESS = {"H-W": 110, "D-W": 5e-4, "C-M": 0.012, "quadratic": 110}
SOLVERS = {
    "hydraulic": ("wdn.hydraulic", {}),
    "global": ("wdn.global", {}),
    "algebra": ("wdn.global", {"heuristics": False}),
    "local": ("wdn.local", {"starts": 1}),
}


def valve(kind, setting, ends=FORWARD, **more):
    return lambda n: n.add_valve("X", *ends, 0.1, kind, setting, **{"minor_loss": 2} | more)


def pipe(ends=FORWARD, **more):
    def add(network):
        network.add_pipe("X", *ends, 100, 0.1, network.pipes["R-A"].roughness, **more)

    return add


def pump(ends=FORWARD, **more):
    return lambda network: network.add_pump("X", *ends, **more)


def tank(network, level, elevation):
    pipe()(network)
    network.tanks["T"].level, network.tanks["T"].elevation = level, elevation


def emitter(network, exponent=0.5, elevation=15, backflow=True):
    pipe()(network)
    network.junctions["B"].emitter, network.junctions["B"].elevation = (
        0.01 / 30**exponent,
        elevation,
    )
    network.options.emitter_exponent, network.options.emitter_backflow = exponent, backflow


# What to add to the town, and the status in which the named link must then be.
ELEMENTS = {
    "pipe": (pipe(minor_loss=5), "X", "open"),
    "closed pipe": (pipe(status="closed"), "X", "closed"),
    "open check valve": (pipe(check_valve=True), "X", "open"),
    "shut check valve": (pipe(BACKWARD, check_valve=True), "X", "closed"),
    "active PRV": (valve("PRV", 35), "X", "active"),
    "open PRV": (valve("PRV", 90), "X", "open"),
    "PRV shut by pressure": (valve("PRV", 5), "X", "closed"),
    "PRV shut by backflow": (valve("PRV", 90, BACKWARD), "X", "closed"),
    "PRV held open": (valve("PRV", 5, BACKWARD, status="open"), "X", "open"),
    "PRV held closed": (valve("PRV", 35, status="closed"), "X", "closed"),
    "active PSV": (valve("PSV", 58), "X", "active"),
    "open PSV": (valve("PSV", 10), "X", "open"),
    "shut PSV": (valve("PSV", 70), "X", "closed"),
    "active FCV": (valve("FCV", 0.005), "X", "active"),
    "open FCV": (valve("FCV", 0.5), "X", "open"),
    "reversed FCV": (valve("FCV", 0.005, BACKWARD), "X", "open"),
    "TCV": (valve("TCV", 80), "X", None),
    "PCV": (valve("PCV", 20), "X", None),
    "PBV": (valve("PBV", 6), "X", None),
    "PBV beyond its setting": (valve("PBV", 0.2, minor_loss=30), "X", None),
    "reversed PBV": (valve("PBV", 6, BACKWARD), "X", None),
    "GPV": (valve("GPV", 0, curve=[(0, 0), (0.01, 2), (0.04, 20)]), "X", None),
    "reversed GPV": (valve("GPV", 0, BACKWARD, curve=[(0, 3), (0.04, 20)]), "X", None),
    "one-point pump": (pump(curve=[(0.02, 20)]), "X", "open"),
    "convex pump": (pump(curve=[(0, 40), (0.02, 20), (0.05, 5)]), "X", "open"),
    "slow pump": (pump(curve=LINES, speed=0.8), "X", "open"),
    "stalled pump": (pump(BACKWARD, curve=[(0.02, 10)]), "X", "closed"),
    "stalled pump of lines": (pump(BACKWARD, curve=LINES, speed=0.5), "X", "closed"),
    "pump of constant power": (pump(power=4000), "X", "open"),
    "pump switched off": (pump(curve=LINES, status="closed"), "X", "closed"),
    "full tank": (partial(tank, level=6, elevation=40), "C-T", "closed"),
    "empty tank": (partial(tank, level=1, elevation=90), "C-T", "closed"),
    "empty tank filling": (partial(tank, level=1, elevation=40), "C-T", "open"),
    "emitter": (emitter, "X", "open"),
    "steep emitter": (partial(emitter, exponent=1.5), "X", "open"),
    "linear emitter": (partial(emitter, exponent=1.0), "X", "open"),
    "emitter flowing back": (partial(emitter, elevation=90), "X", "open"),
    "dry emitter": (partial(emitter, elevation=90, backflow=False), "X", "open"),
    "leak": (pipe(leak_area=1e-6, leak_expansion=1e-8), "X", "open"),
}


def network_with(element, law="H-W"):
    network = town(ROUGHNESS[law])
    network.options.headloss = "H-W" if law == "quadratic" else law
    ELEMENTS[element][0](network)
    return network


def cases():
    """Each element with each solver and law; one pair for each element is quick."""
    pairs = [(solver, law) for law in ROUGHNESS for solver in SOLVERS]
    for i, element in enumerate(ELEMENTS):
        for j, pair in enumerate(pairs):
            quick = j == i % len(pairs)
            yield pytest.param(element, *pair, marks=[pytest.mark.slow] * (not quick))


def assert_solves(m, solver, expected):
    name, options = SOLVERS[solver]
    results = solve(m, name, **options)
    assert status(results) == {"hydraulic": "solved", "local": "feasible"}.get(solver, "optimal")
    assert_state(m.water, expected, 1e-6 if solver == "hydraulic" else 5e-3)


@pytest.mark.parametrize(("element", "solver", "law"), list(cases()))
def test_solvers_find_the_simulated_state(element, solver, law):
    network = network_with(element, law)
    expected = wdn.simulate(network, headloss=law)
    _, link, wanted = ELEMENTS[element]
    assert wanted in (None, expected.status[link, 0]) or law != "H-W"
    assert_solves(model(network, headloss=law), solver, expected)


@pytest.mark.parametrize("law", ["H-W", "D-W", "C-M"])
@pytest.mark.parametrize("element", ELEMENTS)
def test_epanet_finds_the_models_state(element, law):
    pytest.importorskip("epanet")
    network = network_with(element, law)
    m = model(network)
    solve(m, "wdn.hydraulic")
    ours = {node: m.water.head[node, 0].value for node in network.nodes}
    assert ours == pytest.approx(replay(network).head, abs=0.01)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "element", [e if "PRV" in e else pytest.param(e, marks=pytest.mark.slow) for e in ELEMENTS]
)
def test_the_algebra_allows_no_other_state(element, sense):
    network = network_with(element)
    m = model(network)
    m.head = pyo.Objective(expr=m.water.head["out", 0], sense=sense)
    results = solve(m, heuristics=False)
    assert status(results) == "optimal"
    head = wdn.simulate(network).head["out", 0]
    assert results.incumbent_objective == pytest.approx(head, abs=0.02)
    assert sense * (head - results.objective_bound) >= -1e-5


def test_rounding_does_not_throttle_a_prv_far_from_its_setting():
    network = town()
    valve("PRV", 1e5, minor_loss=0)(network)
    assert_solves(model(network), "hydraulic", wdn.simulate(network))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("relation", RELATIONS)
def test_outflow_relations(relation, solver):
    """A is dry, B and C are short of pressure, and "out" has plenty."""
    limits = {
        "minimum": {"A": 70, "B": 20, "C": 52},
        "service": {"A": 80, "B": 70, "C": 90, "in": 10, "out": 10},
    }
    network = looped_town()
    expected = wdn.simulate(network, outflow=relation, **limits)
    assert expected.outflow["A", 0] < 1e-4 < expected.outflow["B", 0] < 0.009
    m = model(network)
    m.outflow = wdn.PressureOutflow(water=m.water, relation=relation, **limits)
    assert_solves(m, solver, expected)


@pytest.mark.parametrize(("relation", "law"), list(zip(RELATIONS, cycle(ROUGHNESS))))
def test_each_hinted_formula_equals_its_algebra(relation, law):
    m = model(network_with("leak", law), headloss=law)
    m.outflow = wdn.PressureOutflow(water=m.water, relation=relation, minimum=5, service=40)
    m.sizing = wdn.SizedPipes(water=m.water, catalogue=wdn.Catalogue([0.05, 0.3], [1, 2]))
    known = [entry for part in m.water._parts for entry in part._known]
    assert len(known) == 8 + 21 * (law == "D-W")
    flows = np.geomspace(1e-6, 1, 40) * np.resize([1, -1, 1], 40)
    for flow, head in zip(flows, np.linspace(0, 70, 40), strict=True):
        m.water.flow[:, 0].fix(flow, skip_validation=True)
        m.water.head[:, 0].fix(head, skip_validation=True)
        for node, (argument, (shape, parameters), factor) in known:
            at, p = np.array([pyo.value(argument)]), np.array(parameters).reshape(-1, 1)
            assert pyo.value(node) == pytest.approx(factor * shape.value(at, p)[0], 1e-9, 1e-7)
