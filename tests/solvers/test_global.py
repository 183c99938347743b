"""`wdn.global` on plain models whose answers are known."""

import itertools
import math
import random

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

import pyomo_wdn as wdn
from pyomo_wdn.examples.sizing import two_loop, two_loop_catalogue

FREE, POSITIVE = (None, None), (0, None)


def model(bounds, goal, rows=lambda *x: [], integers=()):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=lambda m, i: bounds[i])
    for i in integers:
        m.x[i].domain = pyo.Integers
    m.rows = pyo.ConstraintList()
    for row in rows(*m.x.values()):
        m.rows.add(row)
    m.goal = pyo.Objective(expr=goal(*m.x.values()))
    return m


def solve(m, **options):
    options = {"time_limit": 60, "load_solutions": False, **options}
    return SolverFactory("wdn.global").solve(m, **options)


def assert_optimum(results, optimum):
    assert results.extra_info.status == "optimal"
    assert results.incumbent_objective == pytest.approx(optimum, rel=1.1e-4, abs=2e-6)
    assert results.objective_bound <= optimum + 1e-9 * (1 + abs(optimum))


def haverly(demand=100, price=16):
    return model(
        [POSITIVE] * 6 + [(1, 3)],
        lambda a, b, px, py, cx, cy, s: 6 * a + price * b + cx - 5 * cy - 9 * px - 15 * py,
        lambda a, b, px, py, cx, cy, s: [
            a + b == px + py,
            3 * a + b == s * (px + py),
            s * px + 2 * cx <= 2.5 * (px + cx),
            s * py + 2 * cy <= 1.5 * (py + cy),
            px + cx <= demand,
            py + cy <= 200,
        ],
    )


@pytest.mark.parametrize("options", [{}, {"obbt": False, "heuristics": False}, {"rel_gap": 0}])
@pytest.mark.parametrize(
    ("demand", "price", "optimum"), [(100, 16, -400), (600, 16, -600), (100, 13, -750)]
)
def test_haverlys_pooling_problems(demand, price, optimum, options):
    assert_optimum(solve(haverly(demand, price), **options), optimum)


KNOWN = {
    "constant": (model([], lambda: 3), 3),
    "bounds only": (model([(1, 2), (0, 5)], lambda x, y: x - y), -4),
    "kink": (model([(-2, 3)] * 2, lambda x, y: abs(x - 1 / 3) + abs(x * y - 0.2)), 0),
    "cusp": (model([(-2, 3)], lambda x: abs(x - 0.7) ** 0.5 + x / 10), 0.07),
    "rosenbrock": (model([FREE] * 2, lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2), 0),
    "expanded square": (model([(-1e4, 1e4)], lambda x: x**2 - 200 * x + 1e4), 0),
    "edge of a disc": (
        model([(-1, 1)] * 2, lambda x, y: 3 * x + 4 * y + pyo.sqrt(0.49 - x**2 - y**2)),
        -3.5,
    ),
    "free polynomial": (model([FREE], lambda x: x**4 - 2 * x**2), -1),
    "entropy": (model([(1e-9, 2)], lambda x: x * pyo.log(x)), -1 / math.e),
    "pole at a bound": (model([(0, 9)], lambda x: x + 4 / x), 4),
    "pole inside": (model([(-1, 1)], lambda x: x**2, lambda x: [(-4, 1 / x, 2)]), 1 / 16),
    "underflow": (model([(-1000, -800)], lambda x: x + pyo.exp(x)), -1000),
    "huge values": (model([(-100, 100)], lambda x: pyo.exp(x) - x), 1),
    "tiny values": (model([(0, 1e-6)] * 2, lambda x, y: 1e12 * x * (x - y)), -0.25),
    "variable exponent": (model([(0.1, 2)], lambda x: x**x), math.exp(-1 / math.e)),
    "domain": (model([(-5, 5)] * 2, lambda x, y: x + pyo.sqrt(x - y) - y / 2), -2.5),
    "one point": (model([FREE] * 2, lambda x, y: x + y, lambda x, y: [x**2 + y**2 <= 0]), 0),
    "more equations than unknowns": (
        model(
            [(0, 3)] * 2,
            lambda x, y: x,
            lambda x, y: [x * y == 2**0.5, x**2 + y**2 == 3, x**2 - y**2 == 1],
        ),
        2**0.5,
    ),
    "wide linear": (
        model([(-1e12, 1e12)] * 2, lambda x, y: x, lambda x, y: [x + y >= 0.1, x - y >= 0.2]),
        0.15,
    ),
    "free integers": (
        model([FREE] * 2, lambda i, j: i, lambda i, j: [3 * i + 2 * j >= 2, i >= 2 * j], (0, 1)),
        1,
    ),
    "big M": (
        model([(0, 1), POSITIVE], lambda y, x: y, lambda y, x: [x <= 1e9 * y, x**2 >= 1], [0]),
        1,
    ),
    "switch on a free factor": (
        model(
            [(0, 1), FREE, FREE],
            lambda y, u, v: y * u,
            lambda y, u, v: [u + v >= -1, u - v >= -3],
            [0],
        ),
        -2,
    ),
    "function of such a switch": (
        model(
            [(0, 1), FREE, FREE],
            lambda y, u, v: -pyo.exp(y * u),
            lambda y, u, v: [(-1, u + v, 1), (-3, u - v, 3)],
            [0],
        ),
        -math.exp(2),
    ),
    "complementarity without bounds": (
        model([POSITIVE] * 2, lambda a, b: -a - b, lambda a, b: [a * b == 0, (-2, a - b, 1)]),
        -2,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_optima(name):
    m, optimum = KNOWN[name]
    assert_optimum(solve(m), optimum)


def test_split_pipes_are_not_held_up_by_errors_that_the_duals_ignore():
    m = pyo.ConcreteModel()
    m.water = wdn.WaterNetwork(network=two_loop(), min_pressure=30)
    m.sizes = wdn.SizedPipes(water=m.water, catalogue=two_loop_catalogue(), split=True)
    m.goal = pyo.Objective(expr=m.sizes.cost)
    assert_optimum(solve(m, node_limit=180), 403_552.42)


def test_an_empty_model_is_solved():
    results = solve(pyo.ConcreteModel())
    assert (results.extra_info.status, results.incumbent_objective) == ("optimal", None)


@pytest.mark.parametrize("start", [None, 5])
@pytest.mark.parametrize("error", [0, 5e-7])
@pytest.mark.parametrize("coupled", [0, 1])
def test_fixed_values_need_only_hold_within_the_tolerance(start, error, coupled):
    m = model(
        [FREE, FREE, (0, 1), (1, 9)],
        lambda a, b, c, z: z,
        lambda a, b, c, z: [a + b + coupled * c == 0.3],
    )
    m.x[0].fix(0.1 + error)
    m.x[1].fix(0.2)
    m.x[2].value, m.x[3].value = 0, start
    assert_optimum(solve(m), 1)
    m.x[0].fix(0.10001)
    assert solve(m).extra_info.status == "infeasible"


@pytest.mark.parametrize(
    "m",
    [
        model([(2, 1)], lambda x: x),
        model([(0.2, 0.8)], lambda i: i, integers=[0]),
        model([(-3, -1)], pyo.sqrt),
        model([FREE] * 2, lambda x, y: x, lambda x, y: [x + y >= 1, x + y <= 0]),
        model([FREE] * 2, lambda x, y: x, lambda x, y: [x**2 + y**2 <= 1, x * y >= 0.51]),
        # These two have rays along which the cost falls, but no point to start from.
        model(
            [FREE, (-1, 1), (-1, 1)],
            lambda z, x, y: z,
            lambda z, x, y: [x**2 + y**2 == 1, (x - y) ** 2 + (x + y) ** 2 == 1.8],
        ),
        model(
            [FREE, (0, 9), (0, 9), (0, 9)],
            lambda z, i, j, k: z,
            lambda z, i, j, k: [2 * i + 2 * j - 2 * k == 5],
            (1, 2, 3),
        ),
    ],
)
def test_infeasible(m):
    assert solve(m).termination_condition == TerminationCondition.provenInfeasible


@pytest.mark.parametrize(
    "m",
    [
        model([FREE], lambda x: x),
        model([POSITIVE] * 2, lambda x, y: -x, lambda x, y: [x - y <= 1], [1]),
        model([FREE, (-1, 1)], lambda z, x: z + x, lambda z, x: [x**2 == 0.5]),
        model([(0, 1), FREE], lambda y, u: y * u, integers=[0]),
        model([POSITIVE] * 2, lambda a, b: a - b, lambda a, b: [a * b == 0]),
        model([(0, 1e3), POSITIVE], lambda x, y: 1e7 * x - y, lambda x, y: [x + y >= 1]),
    ],
)
def test_unbounded(m):
    results = solve(m)
    assert results.termination_condition == TerminationCondition.unbounded
    assert results.objective_bound is None and results.incumbent_objective is not None


@pytest.mark.parametrize("seed", range(10))
def test_integer_programs_agree_with_enumeration(seed):
    r = random.Random(seed)
    a, b = ([r.randint(-5, 5) or 1 for _ in range(4)] for _ in range(2))

    def goal(i, j, k, n):
        return a[0] * i * j + a[1] * abs(k - n) * i + a[2] * j**3 / (3 + k) + a[3] * 2**n

    def rows(i, j, k, n):
        return [b[0] * i * k + b[1] * j**2 + b[2] * n == b[3], i + j + k + n <= 3]

    points = [x for x in itertools.product(range(-2, 4), repeat=4) if all(rows(*x))]
    results = solve(model([(-2, 3)] * 4, goal, rows, range(4)))
    if points:
        assert_optimum(results, min(goal(*x) for x in points))
    else:
        assert results.extra_info.status == "infeasible"
