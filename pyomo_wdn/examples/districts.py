"""A made-up town in four districts, of the size of the sectorised network of Ulusoy and others."""

from pyomo_wdn.network.network import Network

_DAY = (
    *(0.45, 0.40, 0.38, 0.38, 0.45, 0.70, 1.15, 1.55, 1.50, 1.25, 1.10, 1.05),
    *(1.10, 1.05, 0.95, 0.95, 1.10, 1.35, 1.50, 1.40, 1.20, 0.98, 0.75, 0.55),
)
_RESERVOIRS = {"West": (78, (-900, 1500)), "North": (74, (2300, 3300)), "South": (66, (3500, -700))}
_JUNCTIONS = {  # elevation in m, mean demand in L/s, position in m
    "H1": (41, 4, (0, 1900)),
    "H2": (44, 5, (500, 2500)),
    "H3": (38, 6, (900, 1800)),
    "M0": (30, 0, (-200, 900)),
    "M1": (27, 6, (0, 800)),
    "M2": (22, 9, (800, 900)),
    "M3": (18, 8, (500, 0)),
    "M4": (24, 7, (1400, 300)),
    "P0": (33, 0, (2200, 2700)),
    "P1": (30, 7, (2100, 2500)),
    "P2": (31, 8, (1600, 1900)),
    "P3": (21, 10, (2700, 1700)),
    "Q0": (15, 0, (3200, -100)),
    "Q1": (12, 8, (3000, 0)),
    "Q2": (9, 11, (2300, 100)),
    "Q3": (17, 9, (2000, 1000)),
    "Q4": (14, 6, (3000, 900)),
}
_PIPES = (  # ends, length in m, diameter in mm
    *(("West", "H1", 1000, 200), ("H1", "H2", 800, 150), ("H1", "H3", 900, 150)),
    *(("West", "M0", 950, 250), ("M1", "M2", 800, 200), ("M1", "M3", 950, 150)),
    *(("M2", "M4", 850, 150), ("M3", "M4", 950, 100)),
    *(("North", "P0", 600, 250), ("P1", "P2", 800, 150), ("P1", "P3", 1000, 150)),
    *(("South", "Q0", 700, 250), ("Q1", "Q2", 700, 200), ("Q2", "Q3", 950, 150)),
    ("Q1", "Q4", 900, 150),
)
_BOUNDARIES = (  # mains between districts, each with a closed valve
    *(("H3", "M2", 900, 150), ("H1", "M1", 1100, 100), ("H2", "P1", 1600, 150)),
    *(("H3", "P2", 700, 100), ("M4", "Q2", 900, 150), ("M2", "Q3", 1200, 150)),
    *(("P2", "Q3", 1000, 150), ("P3", "Q4", 850, 150)),
)


def town() -> Network:
    """Three reservoirs, 17 junctions, three PRVs and eight closed boundaries B1 to B8, for a day.

    The districts are Hill, Market, Park and Quay; a junction's ID starts with its district's
    letter. Its examples require 20 m of pressure.
    """
    network = Network("A town in four districts")
    network.add_pattern("day", _DAY)
    network.options.duration = 23 * 3600
    for name, (head, place) in _RESERVOIRS.items():
        network.add_reservoir(name, head, coordinates=place)
    for name, (elevation, demand, place) in _JUNCTIONS.items():
        network.add_junction(name, elevation, demand / 1000, "day", coordinates=place)
    for i, (start, end, length, diameter) in enumerate(_PIPES, 1):
        network.add_pipe(str(i), start, end, length, diameter / 1000, 120)
    for i, (start, end, length, diameter) in enumerate(_BOUNDARIES, 1):
        network.add_pipe(f"B{i}", start, end, length, diameter / 1000, 120, status="closed")
    for district in "MPQ":
        network.add_valve(f"PRV_{district}", f"{district}0", f"{district}1", 0.25, "PRV", 35)
    return network
