"""`wdn.global` against SCIP on seeded plain models."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_wdn  # noqa: F401 (registers the solvers)
from tests.solvers.random_models import KINDS, random_model, worst_breach

pytest.importorskip("pyscipopt")

VARIANTS = {
    "no obbt": {"obbt": False},
    "no heuristics": {"heuristics": False},
    "no gap": {"rel_gap": 0},
    "gurobi": {"backend": "gurobi"},
}


def scips_best(kind, seed):
    # A long log can fill the pipe through which Pyomo reads it, and hang SCIP.
    return (
        SolverFactory("scip_direct")
        .solve(
            random_model(kind, seed),
            time_limit=1,
            rel_gap=1e-5,
            solver_options={"display/verblevel": 0, "limits/totalnodes": 200},
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
        .incumbent_objective
    )


def check(kind, seed, **options):
    """Our solution is feasible by Pyomo's arithmetic, and none of SCIP's beats our bound."""
    if options.get("backend"):
        pytest.importorskip("gurobipy")
    m, theirs = random_model(kind, seed), scips_best(kind, seed)
    options = {"rel_gap": 1e-6 if kind == "convex" else 1e-4, **options}
    results = SolverFactory("wdn.global").solve(m, time_limit=120, load_solutions=False, **options)
    if results.extra_info.status == "infeasible":
        assert theirs is None
        return
    assert results.extra_info.status == "optimal"
    results.solution_loader.load_vars()
    assert worst_breach(m) <= 1e-6
    if kind != "no_objective":
        assert results.incumbent_objective == pytest.approx(pyo.value(m.goal), abs=1e-7)
        if theirs is not None:
            excess = (results.objective_bound - theirs) * m.goal.sense
            # Under a root, SCIP's tolerance of 1e-6 is worth 1e-3.
            noise = 5e-3 if kind in ("roots", "zero_optimum") else 2e-5
            assert excess <= noise * max(1, abs(theirs))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 25))]
)
def test_agrees_with_scip(kind, seed):
    check(kind, seed)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    "kind", [k if k == "integers" else pytest.param(k, marks=pytest.mark.slow) for k in KINDS]
)
def test_other_options_agree_too(kind, variant):
    check(kind, 1, **VARIANTS[variant])
