"""Seeded networks with every kind of element, as .inp text."""

import random

VALVES = ("PRV", "PRV", "PRV", "PSV", "FCV", "TCV", "PBV", "GPV", "PCV")


def random_inp(seed, size=None, devices=0.2):
    """A grid thinned to a looped network, with about the share `devices` of links not plain."""
    rng = random.Random(seed)
    size = size or rng.randint(3, 7)
    law, roughness = rng.choice([("H-W", (80, 140)), ("D-W", (0.05, 2)), ("C-M", (0.01, 0.015))])
    # Litres a second, millimetres and metres of pressure in the file's units.
    us = rng.random() < 0.4
    litre, mm, metre = (8.0, 1 / 25.4, 0.4333) if us else (1.0, 1.0, 1.0)
    names = "JUNCTIONS RESERVOIRS TANKS PIPES PUMPS VALVES CURVES EMITTERS LEAKAGE OPTIONS"
    sections = {name: [] for name in names.split()}

    def add(section, *words):
        sections[section].append(
            " ".join(f"{w:.5g}" if type(w) is float else str(w) for w in words)
        )

    def pipe(name, start, end, status="OPEN"):
        diameter, minor = rng.choice([80, 100, 150, 200, 300]), rng.choice([0, 0, 5])
        length, rough = rng.uniform(20, 900), rng.uniform(*roughness)
        add("PIPES", name, start, end, length, diameter * mm, rough, minor, status)
        if rng.random() < 0.05:
            add("LEAKAGE", name, rng.uniform(0, 3), rng.uniform(0, 0.05))

    def pump(name, start, end):
        flow, head = rng.uniform(5, 40) * litre, rng.uniform(10, 50)
        points = rng.choice(
            [
                [(1, 1)],
                [(0, 1.3), (1, 1), (rng.uniform(1.3, 3), 0.4)],
                [(0, 1.4), (0.5, 1.3), (1, 1), (1.5, 0.8), (2, 0.1)],
                # EPANET 2.3.5 converts kilowatts twice, so only horsepower can be compared.
                [] if us else [(0.3, 1.2), (1, 1), (2, 0.2)],
            ]
        )
        for x, y in points:
            add("CURVES", name, x * flow, y * head)
        drive = ("HEAD", name) if points else ("POWER", flow * head / 4000)
        add("PUMPS", name, start, end, *drive, "SPEED", rng.choice([1, 1, 0.8, 1.1]))

    def valve(name, start, end):
        kind = rng.choice(VALVES)
        setting = rng.uniform(*{"FCV": (1, 20), "PBV": (1, 8)}.get(kind, (10, 70)))
        setting *= {"FCV": litre, "PRV": metre, "PSV": metre, "PBV": metre}.get(kind, 1)
        if kind == "GPV":
            setting = name
            for point in [
                (0, 0),
                (5 * litre, rng.uniform(0.1, 3)),
                (30 * litre, rng.uniform(4, 20)),
            ]:
                add("CURVES", name, *point)
        # EPANET refuses some valves that share a node, so each gets junctions of its own.
        for node in (f"{name}a", f"{name}b"):
            add("JUNCTIONS", node, rng.uniform(0, 30), 0)
        pipe(f"{name}in", start, f"{name}a")
        pipe(f"{name}out", f"{name}b", end)
        add("VALVES", name, f"{name}a", f"{name}b", 150 * mm, kind, setting, rng.choice([0, 3]))

    for node in range(size * size):
        add(
            "JUNCTIONS",
            f"J{node}",
            rng.uniform(0, 30),
            rng.choice([0, litre, litre]) * rng.uniform(0, 4),
        )
        if rng.random() < 0.05:
            add("EMITTERS", f"J{node}", rng.uniform(0.05, 0.5) * litre)
        left, above = [node - 1] * (node % size > 0), [node - size] * (node >= size)
        for other in rng.sample(left + above, min(len(left + above), rng.choice([1, 2, 2]))):
            ends = [f"J{other}", f"J{node}"][:: -1 if rng.random() < 0.15 else 1]
            name = f"L{other}_{node}"
            kind = rng.choice("vvvvpccx") if rng.random() < devices else "-"
            if kind in "vp":
                (valve if kind == "v" else pump)(name, *ends)
            else:
                pipe(name, *ends, {"c": "CV", "x": "CLOSED", "-": "OPEN"}[kind])
    add("RESERVOIRS", "R", rng.uniform(50, 100))
    pipe("main", "R", "J0")
    if rng.random() < 0.6:
        add("TANKS", "T", rng.uniform(40, 70), rng.choice([1, 3, 3, 6]), 1, 6, 10, 0)
        pipe("riser", "T", f"J{rng.randrange(size * size)}")
    if rng.random() < 0.4:
        add("RESERVOIRS", "W", rng.uniform(20, 50))
        pump("well", "W", f"J{rng.randrange(size * size)}")
    add("OPTIONS", "UNITS", "GPM" if us else "LPS", "\nHEADLOSS", law)
    add("OPTIONS", "BACKFLOW ALLOWED", rng.choice(["YES", "NO"]))
    if rng.random() < 0.5:
        add("OPTIONS", "DEMAND MODEL PDA\nMINIMUM PRESSURE 2\nREQUIRED PRESSURE", 30 * metre)
        add("OPTIONS", "PRESSURE EXPONENT", rng.choice([0.5, 0.5, 1, 1.5]))
        add("OPTIONS", "DEMAND MULTIPLIER", rng.choice([1, 3, 10]))
    return "".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in sections.items())
