"""Proving the least-cost sizes of the two-loop and Hanoi networks, beside SCIP."""

from pathlib import Path
from typing import Any

import pyomo_wdn as wdn
from benchmarks import peers
from benchmarks.measure import Measured, alone, solve, table

LIMIT = 60.0
# The formulation on which SCIP does best; `peers.sizing` has the others.
CASES = {"two_loop": "resistance", "hanoi": "directed"}


def read(data: Path, case: str) -> tuple[wdn.Network, wdn.Catalogue]:
    """The case's files, or else the embedded copy."""
    folder = data / "sizing" / case
    if folder.is_dir():
        return wdn.read_inp(folder / "network.inp"), wdn.read_catalogue(folder / "catalogue.csv")
    return getattr(wdn.examples, case)(), getattr(wdn.examples, f"{case}_catalogue")()


def ours(data: Path, case: str) -> Measured:
    model: Any = wdn.problems.pipe_sizing(*read(data, case), min_pressure=30)
    return solve(model, "wdn.global", LIMIT, verify=True)


def scip(data: Path, case: str, form: str, limit: float = LIMIT) -> Measured:
    network, catalogue = read(data, case)
    found = solve(peers.sizing(peers.Plain(network, 30), catalogue, form), "scip_direct", limit)
    found.note = form
    return found


def run(data: Path) -> str:
    rows = []
    for case, form in CASES.items():
        runs = sorted((alone(ours, data, case) for _ in range(3)), key=lambda run: run.seconds)
        we, they = runs[1], alone(scip, data, case, form)
        rows.append([case, "wdn.global", *we.cells(), we.times_faster(they)])
        rows.append(["", f"SCIP, {they.note} form", *they.cells(), ""])
    return table(["Case", "Solver", "Cost", "Bound", "Gap", "Seconds", "MB", "Times faster"], rows)
