"""Small supply systems, and checks that share no code with the solvers."""

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_wdn as wdn


def blend(system):
    m = pyo.ConcreteModel()
    m.supply = wdn.SupplyNetwork(system=system)
    m.quality = wdn.SoluteMixing(water=m.supply)
    m.cost = pyo.Objective(expr=m.supply.cost)
    return m


def solve(m, name="wdn.soh", **options):
    threads = {"threads": 1} if name == "wdn.soh" else {}
    results = SolverFactory(name).solve(
        m, load_solutions=False, raise_exception_on_nonoptimal_result=False, **threads | options
    )
    if results.solution_status.name in ("optimal", "feasible"):
        results.solution_loader.load_vars()
    return results


def two_sources(periods=1, limit=100, demand=10, **fresh):
    """With the default limit, the optimum takes 2.5 from the well, and costs 25 a period."""
    system = wdn.SupplySystem(periods)
    system.add_source("well", "A", cost=1, concentration=400)
    system.add_source("plant", "B", **{"cost": 3, "concentration": 0} | fresh)
    system.add_link("a", "A", "C")
    system.add_link("b", "B", "C")
    system.add_demand("town", "C", flow=demand, max_concentration=limit)
    return system


def haverly(case):
    """The three problems of Haverly (1978), whose optima are −400, −600 and −750."""
    system = wdn.SupplySystem()
    system.add_source("A", "pool", cost=6, concentration=3)
    system.add_source("B", "pool", cost=13 if case == 3 else 16, concentration=1)
    system.add_source("C", "bypass", cost=10, concentration=2)
    for product, price, limit in (("X", 9, 2.5), ("Y", 15, 1.5)):
        system.add_demand(product, product, flow=0, max_concentration=limit)
        for start in ("pool", "bypass"):
            system.add_link(start + product, start, product, cost=-price)
    m = blend(system)
    for product, most in (("X", 600 if case == 2 else 100), ("Y", 200)):
        m.supply.delivery[product, 0].unfix()
        m.supply.delivery[product, 0].setub(most)
    return m


def random_system(seed, nodes=7, periods=1):
    """A ring with chords, so it has cycles. Most have dry nodes, and some have no solution."""
    random = np.random.default_rng(seed)
    system, names = wdn.SupplySystem(periods), [f"N{i}" for i in range(nodes)]

    def draw(low, high):
        return random.uniform(low, high, periods).round(2)

    pairs = [(i, (i + 1) % nodes) for i in range(nodes)]
    pairs += [random.choice(nodes, 2, replace=False) for _ in range(nodes * 2 // 3 + 1)]
    for k, (i, j) in enumerate(pairs):
        least = 0.5 * (random.random() < 0.05)
        system.add_link(
            f"L{k}", names[i], names[j], cost=draw(0.05, 0.6), min_flow=least, max_flow=draw(6, 25)
        )
    for k, i in enumerate(random.choice(nodes, 2 + nodes // 4, replace=False)):
        level = round(random.uniform(*((5, 60), (250, 500), (60, 300))[k % 3]))
        system.add_source(
            f"S{k}",
            names[i],
            cost=draw(0.8, 1.2) * (6 - level / 100),
            concentration=level,
            max_flow=draw(10, 30),
            max_total=periods * round(random.uniform(5, 15)) if k % 3 else None,
        )
    for k, i in enumerate(random.choice(nodes, nodes // 2 + 1, replace=False)):
        system.add_demand(
            f"D{k}",
            names[i],
            flow=draw(1, 6) * (random.random(periods) < 0.75),
            min_concentration=draw(40, 90) if random.random() < 0.25 else None,
            max_concentration=draw(100, 300),
        )
    return system


def mixed(supply, solute, t):
    """By node that a source's water reaches, the concentration that the flows alone imply."""
    system = supply.system
    index = {name: i for i, name in enumerate(system.nodes)}
    matrix, load = np.zeros((len(index), len(index))), np.zeros(len(index))
    fed = np.zeros(len(index), bool)
    for name, link in system.links.items():
        matrix[index[link.end], index[link.end]] += supply.flow[name, t].value
        matrix[index[link.end], index[link.start]] -= supply.flow[name, t].value
    for name, source in system.sources.items():
        i, amount = index[source.node], supply.production[name, t].value
        matrix[i, i] += amount
        load[i] += amount * solute.source_concentration[name, t].value
        fed[i] |= amount > 0
    while ((further := fed | (matrix[:, fed] < 0).any(axis=1)) != fed).any():
        fed = further
    levels = np.linalg.solve(matrix[fed][:, fed], load[fed])
    return dict(zip(np.array(system.nodes)[fed].tolist(), levels, strict=True))


def worst_excess(supply, solute):
    """How far the recomputed concentrations break any limit."""
    worst = 0.0
    for t in supply.periods:
        for node, level in mixed(supply, solute, t).items():
            for sign, limits in ((1, solute.max_concentration), (-1, solute.min_concentration)):
                if (node, t) in limits:
                    worst = max(worst, sign * (level - limits[node, t].value))
    return worst
