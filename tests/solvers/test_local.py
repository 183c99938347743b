"""`wdn.local` finds local optima, and claims no more."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.expr.calculus.derivatives import differentiate
from scipy.optimize import nnls

from tests.solvers.random_models import random_model, worst_breach
from tests.solvers.test_global import FREE, KNOWN, POSITIVE, model


def solve(m, **options):
    results = SolverFactory("wdn.local").solve(m, time_limit=20, load_solutions=False, **options)
    assert results.extra_info.status in ("feasible", "no_solution")
    assert results.objective_bound is None and not pyo.check_optimal_termination(results)
    if results.extra_info.status == "feasible":
        results.solution_loader.load_vars()
    return results


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["convex", "wide"])
def test_the_optimality_conditions_hold(kind, seed):
    m = random_model(kind, seed)
    solve(m, starts=1)
    assert worst_breach(m) <= 1e-6
    x = list(m.x.values())
    limits = [(row.lb, row.body, row.ub) for row in m.rows.values()] + [(v.lb, v, v.ub) for v in x]
    normals = [np.zeros(len(x))]
    for lower, body, upper in limits:
        for sign, limit in ((1, lower), (-1, upper)):
            if limit is not None and abs(pyo.value(body) - limit) < 1e-5:
                normals.append(sign * np.array(differentiate(body, wrt_list=x), float))
    assert nnls(np.transpose(normals), differentiate(m.goal.expr, wrt_list=x))[1] < 1e-4


def test_the_models_values_are_the_first_start():
    for starts, side in ((1, 1), (10, -1)):
        m = model([(-2, 2)], lambda x: x**4 - 2 * x**2 + 0.1 * x)
        m.x[0].value = 1.1
        assert solve(m, starts=starts).extra_info.starts == starts
        assert m.x[0].value == pytest.approx(side, abs=0.02)


@pytest.mark.parametrize("name", ["rosenbrock", "pole at a bound", "more equations than unknowns"])
def test_known_optima(name):
    m, optimum = KNOWN[name]
    assert solve(m.clone()).incumbent_objective == pytest.approx(optimum, abs=1e-6)


def test_a_large_coefficient_does_not_magnify_ipopts_slack_at_a_bound():
    m = model(
        [(0, 1), (0, 9)], lambda a, x: (x - 2) ** 2 + 1e9 * a, lambda a, x: [x - 1e8 * a == 3]
    )
    assert solve(m, starts=1).incumbent_objective == pytest.approx(1, abs=1e-4)


def test_large_terms_with_small_coefficients():
    m = model(
        [(0.01, 0.05)] * 5,
        lambda *x: sum(873 * d - 3200 * d**2 for d in x),
        lambda *x: [sum(i * 1e-9 * d**-4.75 for i, d in enumerate(x, 1)) <= 2],
    )
    solve(m, starts=1)
    assert pyo.value(m.rows[1].body) == pytest.approx(2, abs=1e-5)


def test_integers_are_whole():
    m = model([(0, 9), FREE], lambda i, x: (i - 2.3) ** 2 + (x - i) ** 2, integers=[0])
    assert solve(m).incumbent_objective == pytest.approx(0.09)
    assert m.x[0].value == 2


@pytest.mark.parametrize(
    "m",
    [
        model([(2, 1)], lambda x: x),
        model([POSITIVE] * 2, lambda x, y: x, lambda x, y: [x**2 + y**2 <= 1, x * y >= 0.51]),
    ],
)
def test_no_solution_is_not_infeasible(m):
    assert solve(m).extra_info.status == "no_solution"
