"""A made-up coastal region, small enough for `wdn.global` to prove."""

from pyomo_wdn.network.supply import SupplySystem, conveyance_cost

# (from, to, length in km, lift in m, capacity)
_MAINS = {
    "coast_main": ("coast", "hub", 30, 40, 60),
    "plain_main": ("plain", "hub", 12, 10, 45),
    "field_line": ("plain", "farms", 8, 0, 12),
    "city_main": ("hub", "city", 15, 25, 70),
    "farm_main": ("hub", "farms", 10, 0, 40),
    "hill_main": ("hills", "town", 20, -20, 20),
    "ring_north": ("city", "town", 18, 30, 20),
    "ring_south": ("town", "hub", 22, 0, 15),
}


def coastal_region() -> SupplySystem:
    """Four years of chloride blending, in million m³, mg/L and million $.

    The aquifer is cheap, grows saltier and must not be overdrawn. The spring fails in 2032.
    """
    system = SupplySystem(periods=[2030, 2031, 2032, 2033])
    system.add_source("desalination", "coast", cost=0.62, concentration=30, max_flow=60)
    system.add_source(
        "aquifer", "plain", cost=0.12, concentration=[380, 400, 420, 440], max_total=135
    )
    system.add_source("spring", "hills", cost=0.2, concentration=90, max_flow=[18, 16, 5, 14])
    for name, (start, end, length, lift, capacity) in _MAINS.items():
        cost = conveyance_cost(1000 * length, energy_price=0.11, lift=lift)
        system.add_link(name, start, end, cost=cost, max_flow=capacity)
    system.add_demand("city", "city", flow=[40, 42, 44, 46], max_concentration=200)
    system.add_demand("town", "town", flow=[10, 10, 11, 11], max_concentration=150)
    system.add_demand("farms", "farms", flow=[28, 28, 32, 26], max_concentration=300)
    return system
