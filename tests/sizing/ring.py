"""Seeded networks of one loop, and their optima by a scan of its flow.

The hydraulics use nothing of the package. R feeds A, by a pump if there is one; the loop is
A → B → C and A → C.
"""

import random
from dataclasses import dataclass
from itertools import product

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import brentq, linprog, minimize_scalar

import pyomo_wdn as wdn

DIAMETERS = np.array([0.08, 0.125, 0.2])
PRICES = 900 * DIAMETERS**1.4
MIN_PRESSURE, MAX_HEAD, HEAD_COST, POWER_COST = 20, 40, 900, 400


@dataclass
class Ring:
    lengths: list
    elevations: list
    demands: list  # of B and C, by loading
    source: float
    lift: str | None
    max_velocity: float | None

    @classmethod
    def of(cls, seed, loadings=1, lift=None, max_velocity=None):
        rng = random.Random(seed)
        return cls(
            [rng.uniform(300, 1200) for _ in range(3)],
            [rng.uniform(0, 10) for _ in range(2)],
            [[rng.uniform(3e-3, 18e-3) for _ in range(2)] for _ in range(loadings)],
            rng.uniform(15, 25) if lift else rng.uniform(36, 45),
            lift,
            max_velocity,
        )

    def model(self, split):
        network = wdn.Network()
        if self.lift == "pump":
            network.add_reservoir("R", self.source)
            network.add_junction("A", -30)
            network.add_pump("pump", "R", "A", curve=[(0.02, 20)])
        else:
            network.add_reservoir("A", self.source)
        for name, elevation in zip("BC", self.elevations, strict=True):
            network.add_junction(name, elevation)
        for name, length in zip(("AB", "BC", "AC"), self.lengths, strict=True):
            network.add_pipe(name, *name, length, 0.2, 120)
        m = wdn.problems.pipe_sizing(
            network,
            wdn.Catalogue(DIAMETERS, PRICES),
            split=split,
            loadings=[wdn.Loading(demands={"B": b, "C": c}) for b, c in self.demands],
            min_pressure=MIN_PRESSURE,
            max_velocity=self.max_velocity,
        )
        if self.lift == "pump":
            m.lift = wdn.SizedPumps(
                water=m.water, max_head=MAX_HEAD, head_cost=HEAD_COST, power_cost=POWER_COST
            )
        elif self.lift:
            m.lift = wdn.RaisedSources(water=m.water, max_height=MAX_HEAD, height_cost=HEAD_COST)
        if self.lift:
            m.cost.expr = m.sizing.cost + m.lift.cost
        return m

    def _losses(self, across, b, c):
        """By pipe and size; NaN where the water would be too fast."""
        flows = np.array([b + across, across, c - across])[:, None]
        resistance = 10.66683 * np.array(self.lengths)[:, None] / (120**1.852 * DIAMETERS**4.871)
        fast = abs(flows) > (self.max_velocity or np.inf) * np.pi / 4 * DIAMETERS**2
        return resistance * flows * abs(flows) ** 0.852, fast

    def _power_price(self, demands):
        return POWER_COST * 32.2 * 0.3048 * sum(demands) * (self.lift == "pump")

    def discrete_optimum(self):
        least = np.inf
        for sizes in product(range(3), repeat=3):
            pick, lifts, usable = ([0, 1, 2], list(sizes)), [], True
            for demands in self.demands:
                across = brentq(
                    lambda q, d=demands, pick=pick: self._losses(q, *d)[0][pick] @ [1, 1, -1],
                    -1,
                    1,
                    xtol=1e-14,
                )
                losses, fast = (table[pick] for table in self._losses(across, *demands))
                needed = (losses[[0, 2]] + self.elevations).max() + MIN_PRESSURE - self.source
                lifts.append(max(needed, 0))
                usable &= not fast.any() and needed <= (MAX_HEAD if self.lift else 0)
            if usable:
                power = np.dot(lifts, [self._power_price(d) for d in self.demands])
                least = min(least, PRICES[pick[1]] @ self.lengths + HEAD_COST * max(lifts) + power)
        return least

    def _split_cost(self, across):
        losses, fast = self._losses(across, *self.demands[0])
        rows = [
            np.append((losses * np.c_[w]).ravel(), 0) for w in ([1, 0, 0], [0, 0, 1], [1, 1, -1])
        ]
        rows[0][-1] = rows[1][-1] = -1
        found = linprog(
            [
                *np.outer(self.lengths, PRICES).ravel(),
                HEAD_COST + self._power_price(self.demands[0]),
            ],
            rows[:2],
            [self.source - MIN_PRESSURE - z for z in self.elevations],
            [rows[2], *np.c_[np.kron(np.eye(3), np.ones(3)), np.zeros(3)]],
            [0, 1, 1, 1],
            [*((0, 1 - f) for f in fast.ravel()), (0, MAX_HEAD if self.lift else 0)],
        )
        return found.fun if found.success else 1e12

    def split_optimum(self):
        """The cost of a real design close to the best, for one loading."""
        b, c = self.demands[0]
        grid, step = np.linspace(-b, c, 80, retstep=True)
        best = min(grid, key=self._split_cost)
        bounds, options = (best - step, best + step), {"xatol": 1e-10}
        refined = minimize_scalar(self._split_cost, bounds=bounds, options=options).fun
        return min(refined, self._split_cost(best))


def solve(m, solver="wdn.global", **options):
    """(objective, bound), with infinity for none."""
    results = pyo.SolverFactory(solver).solve(m, timelimit=60, options=options)
    return results.problem.upper_bound, results.problem.lower_bound
