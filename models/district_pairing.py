"""Which districts of the example town to pair: low pressure against resilience, over a day."""

import pyomo.environ as pyo

import pyomo_wdn as wdn

model = m = wdn.problems.district_pairing(
    wdn.examples.town(), hours=range(24), min_pressure=20, max_velocity=2
)

if __name__ == "__main__":
    front = pyo.SolverFactory("wdn.pareto").solve(m, tee=True, options={"epsilon": 0.1}).front
    print(front.points.iloc[:: len(front) // 12 + 1])
    front.load(len(front) // 2)
    print(f"\nThe middle of the front:\n{wdn.solution(m)}")
