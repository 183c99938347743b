"""Split pipes, a pump and a water tower, designed together for a day and a night.

The case is of the kind that Eiger, Shamir and Ben-Tal (1994) solve, but its figures are made up.
By day the pump and the tower share the demand. By night the pump refills the tower.
"""

import pyomo.environ as pyo

import pyomo_wdn as wdn

network = wdn.examples.two_loop()
network.reservoirs["1"].head = 180
network.add_junction("outlet", 145, coordinates=(1900, 2000))
network.add_pump("pump", "1", "outlet", curve=[(0.25, 30)])
network.pipes["1"].start = "outlet"
network.add_tank("tower", 185, 3, 0, 6, 30, coordinates=(-300, 0))
network.add_pipe("9", "tower", "7", 300, 0.3, 130)
loadings = [wdn.Loading("day"), wdn.Loading("night", demand_factor=0.2)]
full = wdn.examples.two_loop_catalogue()
catalogue = wdn.Catalogue(full.diameters[3:], full.costs[3:])  # from 4 inches up

model = m = pyo.ConcreteModel("complex two-loop")
m.water = wdn.WaterNetwork(network=network, loadings=loadings, min_pressure=30)
m.pipes = wdn.SizedPipes(water=m.water, catalogue=catalogue, split=True)
m.pump = wdn.SizedPumps(water=m.water, max_head=60, head_cost=1000, power_cost=[900, 300])
m.tower = wdn.RaisedSources(water=m.water, sources=["tower"], max_height=25, height_cost=2000)
# The tower gives 300 m³/h for 16 hours, and gets it back in 8.
m.empties = pyo.Constraint(expr=m.water.supply["tower", 0] == 300 / 3600)
m.refills = pyo.Constraint(expr=m.water.supply["tower", 1] == -600 / 3600)
m.cost = pyo.Objective(expr=m.pipes.cost + m.pump.cost + m.tower.cost)

if __name__ == "__main__":
    pyo.SolverFactory("wdn.bundle").solve(m)
    print(f"wdn.bundle finds {pyo.value(m.cost):,.0f}")
    results = pyo.SolverFactory("wdn.global").solve(m, tee=True, options={"rel_gap": 0.01})
    pyo.assert_optimal_termination(results)
    day, night = (head.value for head in m.pump.head.values())
    print(f"\n{wdn.solution(m)}\n\nThe pump adds {day:.1f} m by day and {night:.1f} m by night.")
    print(f"The tower is raised by {m.tower.height['tower'].value:.1f} m.")
