"""New mains and valves for the example town at its peak: pressure, resilience and cost."""

import pyomo.environ as pyo

import pyomo_wdn as wdn

SITES = {"hill": ("H2", "H3", 800), "park": ("P2", "P3", 1100), "quay": ("Q3", "Q4", 1000)}
PRICES = {100: 27.7, 150: 40.5}  # for a metre, by diameter in mm

mains = [
    wdn.CandidatePipe(f"{site}{size}", start, end, length, size / 1000, 130, price * length, site)
    for site, (start, end, length) in SITES.items()
    for size, price in PRICES.items()
]
model = m = pyo.ConcreteModel("network expansion")
m.water = wdn.WaterNetwork(network=wdn.examples.town(), hours=[7], min_pressure=20, max_velocity=2)
m.existing = wdn.ControlValves(water=m.water)
m.mains = wdn.CandidatePipes(water=m.water, candidates=mains)
m.valves = wdn.CandidateValves(water=m.water, cost={"1": 20_000, "6": 17_500, "11": 17_500})
m.pressure = pyo.Objective(expr=wdn.average_zone_pressure(m.water))
m.resilience = pyo.Objective(expr=wdn.resilience_index(m.water), sense=pyo.maximize)
m.cost = pyo.Objective(expr=m.mains.cost + m.valves.cost)

if __name__ == "__main__":
    front = pyo.SolverFactory("wdn.pareto").solve(m, tee=True, options={"epsilon": 0.1}).front
    print(front.points.iloc[:: len(front) // 12 + 1])
