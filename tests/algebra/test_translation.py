"""A translated model means what Pyomo says it means, and anything else is refused by name."""

import io
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.units_container import pint_available
from pyomo.gdp import Disjunction

from pyomo_wdn import ModelError
from pyomo_wdn.algebra.shapes import Power
from pyomo_wdn.algebra.translation import Translation

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def ingredients():
    m = pyo.ConcreteModel()
    m.free = pyo.Var(range(2), bounds=(-2, 2))
    m.positive = pyo.Var(range(2), bounds=(0.5, 2))
    m.negative = pyo.Var(bounds=(-2, -0.5))
    m.fixed = pyo.Var()
    m.fixed.fix(1.25)
    m.p = pyo.Param(initialize=0.75, mutable=True)
    m.pick = pyo.Var(range(3), domain=pyo.Binary)
    m.share = pyo.Var(range(3), bounds=(0, 1))
    m.groups = pyo.ConstraintList()
    m.groups.add(sum(m.pick.values()) == 1)
    m.groups.add(sum(m.share.values()) == 1)
    m.named = pyo.Expression(pyo.Any)
    return m


def positive(m, r, depth):
    if depth <= 0:
        group = r.choice([m.pick, m.share])
        mix = sum(r.uniform(0.5, 2) * y for y in group.values())
        return r.choice([*m.positive.values(), -m.negative, m.fixed, m.p, mix])
    a, b, e = positive(m, r, depth - 1), positive(m, r, depth - 1), anything(m, r, depth - 1)
    power = r.choice([0.5, -1, -0.5, 1.852, 2, -2])
    return r.choice([a + b, a * b, a / b, a**power, 0.5 + e**2, abs(e) + a, pyo.sqrt(a), abs(a)])


def anything(m, r, depth):
    if depth <= 0:
        leaves = [*m.free.values(), *m.free.values(), m.negative, m.pick[1], m.share[2]]
        return r.choice([*leaves, positive(m, r, 0)])
    a, p = anything(m, r, depth - 1), positive(m, r, r.randrange(depth))
    b = a if r.random() < 0.2 else anything(m, r, r.randrange(depth))
    k, small = r.choice([-2, -1, 0, 0.5, 3]), b / (1 + b**2)
    m.named[len(m.named)] = a
    return r.choice(
        [
            *(a + k * b, a - b, -a, a * b, a * b * p, a / p, (a + k) * (b - k), abs(a), p),
            *(a ** r.choice([0, 2, 3, 4]), a * abs(a) ** 0.852, k * a**3 + a**2 - a, abs(a) ** m.p),
            *(a * abs(a) + 2 * a * abs(a) ** 0.5, pyo.sqrt(a**2), (a * b) ** 2, a / -p),
            *(pyo.exp(small), pyo.log(p), pyo.log10(p), 2**small, m.positive[0] ** small),
            m.named[len(m.named) - 1] * b + m.named[len(m.named) - 1],
        ]
    )


def move(m, r):
    for v in (*m.free.values(), *m.positive.values(), m.negative):
        v.value = r.uniform(*v.bounds)
    chosen, weights = r.randrange(3), [r.random() for _ in range(3)]
    for i in range(3):
        m.pick[i].value, m.share[i].value = int(i == chosen), weights[i] / sum(weights)


@pytest.mark.parametrize(
    "seeds", [range(150), pytest.param(range(150, 1500), marks=pytest.mark.slow)]
)
def test_lifted_rows_equal_pyomos_values(seeds):
    for seed in seeds:
        m, r = ingredients(), random.Random(seed)
        m.row = pyo.Constraint(expr=anything(m, r, 3) + m.free[0] <= 0)
        m.goal = pyo.Objective(expr=anything(m, r, 2), sense=pyo.maximize)
        m.p.value = 1.5
        translation = Translation(m)
        program = translation.program
        for _ in range(3):
            move(m, r)
            x = program.lift(translation.current_point())
            levels = program.matrix @ x
            found = [levels[2] - program.row_upper[2], -program.objective(x), *levels[3:]]
            wanted = [-m.row.uslack(), pyo.value(m.goal), *program.row_upper[3:]]
            assert found == pytest.approx(wanted, rel=1e-8, abs=1e-7), seed
            assert (program.lower <= x).all() and (x <= program.upper).all(), seed


@pytest.mark.parametrize(
    ("spelling", "exponent"),
    [
        (lambda q: q * abs(q) ** 0.852, 1.852),
        (lambda q: abs(q) ** 0.852 * q, 1.852),
        (lambda q: q * ((q**2) ** 0.5) ** 0.852, 1.852),
        (lambda q: q * (q**2) ** 0.426, 1.852),
        (lambda q: q * pyo.sqrt(q * q) ** 0.852, 1.852),
        (lambda q: q / abs(q) * abs(q) ** 1.852, 1.852),
        (lambda q: abs(q) ** 2.852 / q, 1.852),
        (lambda q: 3 * q * abs(-2 * q) ** 0.852, 1.852),
        (lambda q: (q - 1) * abs(1 - q), 2),
        (lambda q: q * q * q, 3),
    ],
)
def test_a_signed_power_is_one_term(spelling, exponent):
    m = ingredients()
    m.goal = pyo.Objective(expr=spelling(m.free[0]))
    program = Translation(m).program
    assert [curve.shape for _, curve in program.curves.items] == [Power(exponent, True)]
    assert not len(program.products)


def test_shares_that_each_weight_a_function_form_one_curve():
    m = ingredients()
    m.goal = pyo.Objective(expr=sum((i + 1) * y * pyo.exp(m.free[0]) for i, y in m.share.items()))
    program = Translation(m).program
    assert (len(program.curves), len(program.products)) == (1, 0)


def test_a_sign_that_cannot_change_is_a_number():
    m = ingredients()
    m.goal = pyo.Objective(
        expr=abs(m.negative) / m.negative + 5 * abs(m.positive[0]) / m.positive[0]
    )
    assert Translation(m).program.offset == 4


@pytest.mark.parametrize(
    "body",
    [
        lambda m: pyo.sin(m.free[0]),
        lambda m: pyo.floor(m.free[0]),
        lambda m: pyo.Expr_if(m.free[0] >= 0, m.free[1], 1),
        lambda m: abs(m.free[0]) / m.free[0],
        lambda m: m.free[0] ** m.positive[0],
        lambda m: (m.negative - 1) ** (2 * m.pick[0]),
        lambda m: (-2) ** m.pick[0],
        lambda m: m.free[0] / (m.fixed - 1.25),
        lambda m: m.free[0] * pyo.log(-m.fixed),
        lambda m: m.free[0] * float("nan"),
        lambda m: -(m.endless**2),
        lambda m: m.endless * m.free[0],
    ],
)
def test_refusals_name_the_constraint(body):
    m = ingredients()
    m.endless = pyo.Var()
    m.goal = pyo.Objective(expr=m.endless)
    m.awkward = pyo.Constraint(expr=body(m) <= 1)
    with pytest.raises(ModelError, match=r"^awkward: "):
        pyo.SolverFactory("wdn.global").solve(m, timelimit=20)


def test_other_components_are_refused():
    m = ingredients()
    m.either = Disjunction(expr=[[m.free[0] <= 0], [m.free[0] >= 1]])
    with pytest.raises(ModelError, match=r"^either"):
        Translation(m)
    m = ingredients()
    m.goals = pyo.Objective(range(2), rule=lambda m, i: m.free[i])
    with pytest.raises(ModelError, match=r"goals\[0\], goals\[1\]"):
        Translation(m)


def test_only_active_parts_count_and_the_model_stays_as_it_was():
    m = ingredients()
    m.off = pyo.Block()
    m.off.row = pyo.Constraint(expr=pyo.sin(m.free[0]) == 2)
    m.off.deactivate()
    m.row = pyo.Constraint(expr=pyo.sqrt(m.free[0]) + pyo.log(m.free[1]) >= 0)
    before, after = io.StringIO(), io.StringIO()
    m.pprint(before)
    results = pyo.SolverFactory("wdn.global").solve(m, load_solutions=False, timelimit=20)
    m.pprint(after)
    assert pyo.check_optimal_termination(results)
    assert before.getvalue() == after.getvalue()


@pytest.mark.skipif(not pint_available, reason="Pyomo's units need pint")
def test_units_are_factors():
    m, units = pyo.ConcreteModel(), pyo.units
    m.x = pyo.Var(units=units.km, initialize=2)
    m.goal = pyo.Objective(expr=(units.convert(m.x, units.m) - 5 * units.m) ** 2)
    translation = Translation(m)
    x = translation.program.lift(translation.current_point())
    assert translation.program.objective(x) == pytest.approx(1995**2)
    assert np.isfinite(x).all()
