"""Multi-quality supply (Housh, 2021): python models/blending.py [FOLDER]

Without a folder of tables it solves the embedded coastal region.
"""

import sys

import pyomo.environ as pyo

import pyomo_wdn as wdn


def build(system):
    m = pyo.ConcreteModel("blending")
    m.supply = wdn.SupplyNetwork(system=system)
    m.chloride = wdn.SoluteMixing(water=m.supply)
    m.cost = pyo.Objective(expr=m.supply.cost)
    return m


if __name__ == "__main__":
    model = build(wdn.read_supply(sys.argv[1]) if sys.argv[1:] else wdn.examples.coastal_region())
    pyo.SolverFactory("wdn.soh").solve(model, tee=True)
    print(wdn.solution(model))
else:
    model = build(wdn.examples.coastal_region())  # for `pyomo solve`
