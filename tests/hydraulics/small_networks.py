"""Small networks for the simulator's tests."""

from pyomo_wdn.io.inp import read_inp
from pyomo_wdn.network.network import Network
from tests.hydraulics.random_networks import random_inp


def town(roughness=110):
    """A loop between a reservoir and a tank, with room for one more link from "in" to "out"."""
    network = Network()
    network.add_reservoir("R", 80)
    network.add_tank("T", 40, 3, 1, 6, 12)
    for name, elevation, demand in [
        ("A", 20, 4),
        ("B", 15, 9),
        ("C", 10, 6),
        ("in", 18, 0),
        ("out", 12, 2),
    ]:
        network.add_junction(name, elevation, demand / 1000)
    for start, end, length, diameter in [
        ("R", "A", 900, 0.2),
        ("A", "B", 1500, 0.1),
        ("A", "in", 200, 0.15),
        ("out", "C", 300, 0.15),
        ("B", "C", 400, 0.1),
        ("C", "T", 1200, 0.1),
    ]:
        network.add_pipe(f"{start}-{end}", start, end, length, diameter, roughness)
    return network


def looped_town():
    """The town with a pipe "X" from "in" to "out"."""
    network = town()
    network.add_pipe("X", "in", "out", 100, 0.1, 110)
    return network


def line(*demands):
    """A reservoir at 60 m that feeds junctions 1, 2, ... in a row, through pipes 1, 2, ..."""
    network = Network()
    network.add_reservoir("0", 60)
    for i, demand in enumerate(demands, 1):
        network.add_junction(str(i), 0, demand)
        network.add_pipe(str(i), str(i - 1), str(i), 500, 0.15, 120)
    return network


def random_network(folder, seed, **options):
    """A seeded network, read from a file written to `folder`."""
    path = folder / f"random{seed}.inp"
    path.write_text(random_inp(seed, **options))
    return read_inp(path)
