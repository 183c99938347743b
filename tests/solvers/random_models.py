"""Seeded plain Pyomo models of many kinds."""

import random

import pyomo.environ as pyo


class Draw(random.Random):
    def number(self, size=3.0):
        return round(self.uniform(0.1, size), 2) * self.choice([-1, 1])

    def linear(self, x, count=3):
        return sum(self.number() * v for v in self.sample(x, min(count, len(x))))

    def term(self, x):
        """A nonlinear term that is defined everywhere. SCIP's interface has no `abs`."""
        a, b, c = (self.choice(x) for _ in range(3))
        k = self.number(1.5)
        return self.choice(
            [
                lambda: a * b,
                lambda: a * b * c / 3,
                lambda: (a - k) * (b + c),
                lambda: (a + k * b) ** 2 / 2,
                lambda: a**3 / 4 + k * a**2,
                lambda: a**4 / 10 - a**2 + k * a,
                lambda: pyo.exp(k * a / 2),
                lambda: pyo.log(1 + (a - k) ** 2),
                lambda: pyo.sqrt(0.5 + a**2 + b**2),
                lambda: pyo.sqrt((a - k) ** 2),
                lambda: a * ((a**2) ** 0.5) ** 0.852,
                lambda: a / (1 + b**2),
                lambda: a * pyo.exp(-(b**2)),
                lambda: 1.5**a,
            ]
        )()

    def expression(self, x, terms=2):
        return self.linear(x, 2) + sum(self.number(2) * self.term(x) for _ in range(terms))

    def variables(self, m, count, integers=0):
        """Variables whose values are a point that `rows` keeps feasible."""
        x = []
        for i in range(count):
            v = m.x.add()
            v.bounds = self.choice([(0, 3), (-2, 2), (-3, 1), (1, 4), (-1, 3), (-4, -1)])
            v.domain = pyo.Integers if i < integers else pyo.Reals
            v.value = self.randint(*v.bounds) if i < integers else self.uniform(*v.bounds)
            x.append(v)
        return x

    def rows(self, m, x, inequalities, equations=0, terms=2):
        for i in range(inequalities + equations):
            body = self.expression(x, terms)
            level = pyo.value(body)
            m.rows.add(body <= level + self.random() if i < inequalities else body == level)


def nonconvex(m, r):
    x = r.variables(m, r.randint(2, 4))
    r.rows(m, x, r.randint(0, 3))
    return r.expression(x, 3)


def equations(m, r):
    x = r.variables(m, r.randint(3, 4))
    r.rows(m, x, r.randint(0, 1), r.randint(1, 2))
    return r.expression(x)


def integers(m, r):
    x = r.variables(m, r.randint(3, 5), r.randint(1, 3))
    r.rows(m, x, 2, r.randint(0, 1))
    return r.expression(x, 3)


def linear(m, r):
    x = r.variables(m, 9, r.choice([0, 4, 9]))
    r.rows(m, x, 6, r.randint(0, 2), terms=0)
    return r.linear(x, 9)


def often_infeasible(m, r):
    x = r.variables(m, 3, r.randint(0, 2))
    for _ in range(2):
        m.rows.add(r.expression(x) <= r.number(4) - 2)
    m.rows.add(r.expression(x, 1) == r.number())
    return r.expression(x)


def no_objective(m, r):
    r.choice([equations, often_infeasible])(m, r)


def complementarity(m, r):
    x = r.variables(m, 3)
    slacks = []
    for _ in range(3):
        a, b, body = m.x.add(), m.x.add(), r.linear(x)
        a.lb = b.lb = 0
        m.rows.add(a * b == 0)
        m.rows.add(a - b == body + r.number())
        slacks += [a, b]
    return r.linear(slacks, 6) + r.expression(x, 1)


def switches(m, r):
    """Products of binaries with factors that only several rows together bound."""
    x, on = r.variables(m, 2), [m.x.add() for _ in range(3)]
    u, v = m.x.add(), m.x.add()
    for y in on:
        y.domain = pyo.Binary
    m.rows.add((-2, u + v - x[0], 3))
    m.rows.add((-1, u - v + x[1], 2))
    m.rows.add(on[0] * u + on[1] * v + r.linear(on) <= r.number() + 1)
    nested = r.choice([pyo.exp(on[2] * u / 3), (on[2] * v - 1) ** 2, on[2] * u])
    return r.number() * nested + r.number() * on[0] * v + on[1] * r.term(x) + r.linear(on)


def one_hot(m, r):
    x, y = r.variables(m, 3), [m.x.add() for _ in range(3)]
    domain = r.choice([pyo.Binary, pyo.Binary, pyo.NonNegativeReals])
    for i, member in enumerate(y):
        member.domain, member.value = domain, int(i == 0)
    m.rows.add(sum(y) == 1)
    size = sum(r.uniform(0.5, 3) * member for member in y)
    body = size * r.term(x) + r.linear(x) + y[1] * r.term(x)
    m.rows.add(body == pyo.value(body))
    m.rows.add(x[0] <= x[0].value + r.linear(y[1:]))
    return r.linear(y) + r.term(x + y) + size * r.term(x) + x[2] / (size + 1)


def poles(m, r):
    x = r.variables(m, 2)
    a, b = m.x.add(), m.x.add()
    a.bounds, b.bounds = (0, 3), (-2, 2)
    m.rows.add(1 / a + r.linear(x) / 4 <= 6)
    m.rows.add((-4, 1 / b, 5))
    m.rows.add(pyo.log(a) + x[0] >= -5)
    return r.number() / b + r.number() * pyo.log(a) + r.number() * x[1] / a + r.term([a, b, *x])


def zero_optimum(m, r):
    x = r.variables(m, 3)
    bodies = [r.expression(x, r.randint(0, 1)) for _ in range(r.randint(1, 3))]
    size = r.choice([lambda e: e**2, lambda e: pyo.sqrt(e**2)])
    m.minimise = True
    return sum(size(body - pyo.value(body)) for body in bodies)


def roots(m, r):
    """Optima where a root's argument vanishes and its slope is infinite."""
    x = r.variables(m, 3)
    bodies = [r.linear(x, 2) for _ in range(2)]
    return r.linear(x) + sum(r.number() * pyo.sqrt(b - pyo.value(b) + 0.5) for b in bodies)


def scaled(m, r):
    x = []
    for v in r.variables(m, 3):
        unit = 10.0 ** r.randint(-3, 4)
        v.bounds, v.value = (v.lb * unit, v.ub * unit), v.value * unit
        x.append(v / unit)
    r.rows(m, x, 2, r.randint(0, 1))
    return 10.0 ** r.randint(-1, 6) * r.expression(x)


def wide(m, r):
    x = r.variables(m, 3)
    r.rows(m, x, 2, r.randint(0, 1), terms=0)
    reach = r.choice([1e3, 1e6, None])
    for v in x:
        v.bounds = reach and -reach, reach
    m.minimise = True
    squares = sum((v - r.number()) ** 2 for v in x)
    return squares + pyo.log(1 + (x[0] * x[1] - 1) ** 2) + r.linear(x) ** 2 / 5


def separable(m, r):
    total = 0
    for _ in range(r.randint(2, 4)):
        x = r.variables(m, 3)
        r.rows(m, x, 2)
        total += r.expression(x, 3)
    return total


def convex(m, r):
    x = r.variables(m, 30)
    r.rows(m, x, 8, 2, terms=0)
    m.rows.add(sum(v**2 for v in x) <= sum(v.value**2 for v in x))
    m.minimise = True
    return sum((r.linear(x) - r.number()) ** 2 + pyo.exp(r.number(1) * v) for v in x)


KINDS = {
    kind.__name__: kind
    for kind in (
        *(nonconvex, equations, integers, linear, often_infeasible, no_objective, complementarity),
        *(switches, one_hot, poles, zero_optimum, roots, scaled, wide, separable, convex),
    )
}


def random_model(kind, seed):
    m, r = pyo.ConcreteModel(), Draw(f"{kind} {seed}")
    m.x, m.rows, m.minimise = pyo.VarList(), pyo.ConstraintList(), r.random() < 0.5
    goal = KINDS[kind](m, r)
    if goal is not None:
        m.goal = pyo.Objective(expr=goal, sense=pyo.minimize if m.minimise else pyo.maximize)
    for v in m.x.values():
        v.value = None
    return m


def worst_breach(m):
    slacks = [min(row.lslack(), row.uslack()) for row in m.component_data_objects(pyo.Constraint)]
    limits = [
        max(1, abs(row.lb or 0), abs(row.ub or 0))
        for row in m.component_data_objects(pyo.Constraint)
    ]
    return max((-slack / limit for slack, limit in zip(slacks, limits, strict=True)), default=0)
