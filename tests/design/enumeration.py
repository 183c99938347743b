"""Seeded sizing problems, and their optima by trying every design.

The hydraulics here are written from the textbook, and use nothing of the package.
"""

import random
from dataclasses import dataclass, field
from itertools import product

import numpy as np

HAZEN_WILLIAMS = 4.727 * 0.3048 ** (4.871 - 3 * 1.852)
MINOR = 0.02517 / 0.3048
ROUGHNESS = 120
RISE = 4.0  # metres by which each step of a booster raises the first source
STEP_COST = 9000.0


@dataclass
class Case:
    sources: dict  # head
    junctions: dict  # elevation, demand
    pipes: dict  # start, end, length, minor loss
    diameters: list
    costs: list
    factors: list
    min_pressure: float
    max_pressure: float | None
    max_velocity: float | None
    edits: dict = field(default_factory=dict)


def random_case(seed):
    rng = random.Random(seed)
    sources = {f"S{i}": rng.uniform(48, 62) for i in range(rng.choice([1, 1, 2]))}
    junctions = {
        f"J{i}": (rng.uniform(0, 15), rng.uniform(2e-3, 14e-3) * (-1 if rng.random() < 0.12 else 1))
        for i in range(rng.randint(2, 4))
    }
    names = list(junctions)
    ends = [(rng.choice(["S0", *names[:i]]), name) for i, name in enumerate(names)]
    ends += [(source, rng.choice(names)) for source in list(sources)[1:]]
    for _ in range(min(rng.randint(1, 2), 6 - len(ends))):
        ends.append(rng.choice(ends) if rng.random() < 0.3 else rng.sample(["S0", *names], 2))
    pipes = {
        f"P{i}": (*pair[:: rng.choice([1, -1])], rng.uniform(200, 1200), rng.choice([0, 0, 8]))
        for i, pair in enumerate(ends)
    }
    diameters = sorted(rng.sample([0.08, 0.1, 0.125, 0.15, 0.2, 0.25], 3))
    if rng.random() < 0.25:
        diameters[0] = 0
    case = Case(
        sources,
        junctions,
        pipes,
        diameters,
        [round(900 * d**1.4 * rng.uniform(0.9, 1.1), 2) for d in diameters],
        rng.choice([[1], [1], [1, 0.3], [0.5, 1.3, 1]]),
        rng.uniform(15, 38),
        rng.uniform(50, 62) if rng.random() < 0.25 else None,
        rng.uniform(0.7, 2) if rng.random() < 0.35 else None,
    )
    pipe, junction = (lambda: rng.choice(list(pipes))), (lambda: rng.choice(names))
    edits = {
        "no_smaller": (pipe(), pipe()),
        "flow_at_most": (pipe(), rng.uniform(-2e-3, 10e-3)),
        "power_at_most": (pipe(), rng.uniform(0.002, 0.1)),
        "product_at_least": (junction(), junction(), rng.uniform(30, 45) ** 2),
        "fixed_size": (pipe(), rng.randrange(3)),
        "min_pressure": (junction(), rng.uniform(10, 45)),
        "demand": (junction(), rng.uniform(-0.02, 0.03)),
        "raised_source": rng.uniform(5, 25),
        "booster": True,
        "no_floor": junction(),
        "metered": (list(pipes)[-1], rng.uniform(-0.02, 0.02)),
    }
    case.edits = {name: edits[name] for name in rng.sample(list(edits), rng.choice([0, 1, 2, 3]))}
    if "metered" in case.edits and diameters[0] == 0:
        # Nothing else bounds the heads that a metered pipe feeds once the others are left out.
        case.max_pressure = case.max_pressure or 150
    return case


def steady_states(incidence, lift, demand, resistance, minor, carries, metered):
    """Flows and heads, a row for each design, by damped Newton steps on all equations."""
    designs, links = resistance.shape
    size = links + len(demand)
    x = np.full((designs, size), 0.01)
    jacobian = np.zeros((designs, size, size))
    jacobian[:, :links, links:] = -incidence * carries[:, :, None]
    jacobian[:, links:, :links] = incidence.T
    for step in range(300):
        q, h = x[:, :links], x[:, links:]
        secant = resistance * abs(q) ** 0.852 + minor * abs(q)
        energy = np.where(carries, secant * q - h @ incidence.T - lift, q - metered)
        residual = np.hstack([energy, q @ incidence + demand])
        if abs(residual).max() < 1e-9:
            return q, h
        slope = 1.852 * resistance * abs(q) ** 0.852 + 2 * minor * abs(q) + 1e-9
        jacobian[:, range(links), range(links)] = np.where(carries, slope, 1.0)
        x -= np.linalg.solve(jacobian, residual[..., None])[..., 0] * (1 if step < 30 else 0.5)
    raise AssertionError("the enumerator did not converge")


def least_cost(case, slack=0.0):
    """The cost of the best design that meets the limits within `slack`, or infinity."""
    edits, pipes, names = case.edits, list(case.pipes), list(case.junctions)
    sizes = np.array(list(product(range(3), repeat=len(pipes))))
    incidence = np.array([[(n == a) - (n == b) for n in names] for a, b, *_ in case.pipes.values()])
    built = np.take(case.diameters, sizes) > 0
    carries, metered, keep = built.copy(), np.zeros(len(pipes)), np.ones(len(sizes), bool)
    if "metered" in edits:
        i = pipes.index(edits["metered"][0])
        carries[:, i], metered[i], keep = False, edits["metered"][1], built[:, i]
    keep = keep & (np.linalg.matrix_rank(incidence * carries[:, :, None]) == len(names))
    sizes, carries = sizes[keep], carries[keep]
    if not len(sizes):
        return np.inf
    diameter = np.take(case.diameters, sizes)
    length, minor = np.array([pipe[2:] for pipe in case.pipes.values()]).T
    bore = np.where(diameter > 0, diameter, 1.0)
    resistance = HAZEN_WILLIAMS * length / (ROUGHNESS**1.852 * bore**4.871)
    elevation, base = np.array(list(case.junctions.values())).T
    best = np.inf
    for steps in range(3 if "booster" in edits else 1):
        heads = dict(case.sources)
        heads["S0"] += edits.get("raised_source", 0) + RISE * steps
        lift = np.array([heads.get(a, 0) - heads.get(b, 0) for a, b, *_ in case.pipes.values()])
        margins = []
        for t, factor in enumerate(case.factors):
            demand = base * factor
            if "demand" in edits and t == 0:
                demand[names.index(edits["demand"][0])] = edits["demand"][1]
            q, h = steady_states(
                incidence, lift, demand, resistance, MINOR * minor / bore**4, carries, metered
            )
            drop = h @ incidence.T + lift
            margins += _margins(case, t, sizes, diameter, q, h - elevation, drop)
        feasible = np.column_stack(margins).min(axis=1) >= -slack
        costs = np.take(case.costs, sizes) @ length + STEP_COST * steps
        best = min(best, costs[feasible].min(initial=np.inf))
    return best


def _margins(case, t, sizes, diameter, q, pressure, drop):
    edits, link, node = case.edits, list(case.pipes).index, list(case.junctions).index
    floor = np.full(len(case.junctions), case.min_pressure)
    if "min_pressure" in edits:
        floor[node(edits["min_pressure"][0])] = edits["min_pressure"][1]
    if "no_floor" in edits:
        floor[node(edits["no_floor"])] = -np.inf
    margins = [pressure - floor]
    if case.max_pressure:
        margins.append(case.max_pressure - pressure)
    if case.max_velocity:
        margins.append(np.where(diameter, case.max_velocity * np.pi / 4 * diameter**2 - abs(q), 1))
    for name, edit in edits.items() if t == 0 else ():
        if name == "no_smaller":
            margins.append(diameter[:, link(edit[0])] - diameter[:, link(edit[1])])
        elif name == "flow_at_most":
            margins.append(edit[1] - q[:, link(edit[0])])
        elif name == "power_at_most":
            margins.append(edit[1] - (q * drop)[:, link(edit[0])])
        elif name == "product_at_least":
            margins.append(pressure[:, node(edit[0])] * pressure[:, node(edit[1])] - edit[2])
        elif name == "fixed_size":
            margins.append(-abs(sizes[:, link(edit[0])] - edit[1]))
    return margins
