"""Two more pressure valves for the example town, with the three it has set anew."""

import pyomo.environ as pyo

import pyomo_wdn as wdn

model = m = pyo.ConcreteModel("valve placement")
m.water = wdn.WaterNetwork(network=wdn.examples.town(), hours=[3, 7], min_pressure=20)
m.existing = wdn.ControlValves(water=m.water)
m.valves = wdn.CandidateValves(water=m.water)
m.at_most_two = pyo.Constraint(expr=m.valves.count <= 2)
m.hospital = pyo.Constraint(m.water.periods, rule=lambda m, t: m.water.pressure["H3", t] >= 30)
m.leakage = pyo.Objective(expr=wdn.average_zone_pressure(m.water))

if __name__ == "__main__":
    results = pyo.SolverFactory("wdn.global").solve(m, tee=True)
    pyo.assert_optimal_termination(results)
    print(f"\n{wdn.solution(m)}")
