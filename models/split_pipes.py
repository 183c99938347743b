"""Split pipes in the two-loop and Hanoi networks: Eiger's local method, then the proof."""

import pyomo.environ as pyo

import pyomo_wdn as wdn


def build(network, catalogue):
    m = pyo.ConcreteModel(network.title)
    m.water = wdn.WaterNetwork(network=network, min_pressure=30)
    m.sizing = wdn.SizedPipes(water=m.water, catalogue=catalogue, split=True)
    m.cost = pyo.Objective(expr=m.sizing.cost)
    return m


model = build(wdn.examples.two_loop(), wdn.examples.two_loop_catalogue())

if __name__ == "__main__":
    for m in (model, build(wdn.examples.hanoi(), wdn.examples.hanoi_catalogue())):
        pyo.SolverFactory("wdn.bundle").solve(m)
        print(f"{m.name}\nwdn.bundle finds {pyo.value(m.cost):,.0f}")
        pyo.assert_optimal_termination(pyo.SolverFactory("wdn.global").solve(m))
        print(f"{wdn.solution(m)}\n")
