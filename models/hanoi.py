"""The least-cost pipe sizes of the Hanoi network, with a proof."""

import pyomo.environ as pyo

import pyomo_wdn as wdn

model = m = pyo.ConcreteModel("Hanoi")
m.water = wdn.WaterNetwork(network=wdn.examples.hanoi(), min_pressure=30)
m.sizing = wdn.SizedPipes(water=m.water, catalogue=wdn.examples.hanoi_catalogue())
m.cost = pyo.Objective(expr=m.sizing.cost)

if __name__ == "__main__":
    results = pyo.SolverFactory("wdn.global").solve(m, tee=True)
    pyo.assert_optimal_termination(results)
    print(f"\n{wdn.solution(m)}")
