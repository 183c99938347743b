"""What the tests of blocks, designs and reports share."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_wdn as wdn


def seeds(quick, total):
    """All seeds below `total`, of which those from `quick` up are slow."""
    return [pytest.param(s, marks=[pytest.mark.slow] * (s >= quick)) for s in range(total)]


def model(network, **arguments):
    m = pyo.ConcreteModel()
    m.water = wdn.WaterNetwork(network=network, **arguments)
    return m


def solve(m, solver="wdn.global", **options):
    """Solve, and load the solution if there is one."""
    options = {"time_limit": 30, "raise_exception_on_nonoptimal_result": False} | options
    options.setdefault("rel_gap", 1e-4)
    if solver == "scip_direct":  # a long log fills the pipe that Pyomo reads it through
        options["solver_options"] = {"display/verblevel": 0}
    results = SolverFactory(solver).solve(m, load_solutions=False, **options)
    if results.solution_status.name in ("optimal", "feasible"):
        results.solution_loader.load_vars()
    return results


def status(results):
    return results.extra_info.status


def assert_state(water, simulation, metres=1e-4):
    """The model holds the simulated flows, and the heads wherever those are unique."""
    for (node, t), head in simulation.head.items():
        if node not in simulation.non_unique_heads[t]:
            assert water.head[node, t].value == pytest.approx(head, abs=metres), (node, t)
    for key, flow in simulation.flow.items():
        assert water.flow[key].value == pytest.approx(flow, abs=metres / 10), key
