"""A network's pipes and junctions as arrays, read in one pass over each."""

import struct

import numpy as np

from pyomo_wdn.arrays import Floats, Ints
from pyomo_wdn.network.elements import Pipe
from pyomo_wdn.network.graph import Graph
from pyomo_wdn.network.network import Network


class Snapshot:
    """The values as they are now. Nothing is kept on the network, so its edits need no tracking.

    `dimensions` has the rows length, diameter, roughness and minor loss. `special_pipes` holds, by
    position, those that are not simply open and tight. Each demand has a `demand_node`, a
    `demand_base` and a `demand_pattern`, which counts the network's patterns from 1.
    """

    def __init__(self, network: Network) -> None:
        try:
            self._read_links(network)
            self._read_junctions(network)
        except (KeyError, TypeError, struct.error):
            network.validate()
            raise
        if not np.isfinite(self.demand_base).all():
            network.validate()

    @property
    def has_discharges(self) -> bool:
        """Whether any junction has an emitter, or any pipe a leak."""
        pipes = self.special_pipes.values()
        return self._has_emitters or any(pipe.leak_area or pipe.leak_expansion for pipe in pipes)

    def _read_links(self, network: Network) -> None:
        nodes = network.nodes
        index = dict(zip(nodes, range(len(nodes)), strict=True))
        # On a large network every pass misses the cache, and packing touches each number once.
        pack = struct.Struct("2q4d").pack
        rows: list[bytes] = []
        self.special_pipes: dict[int, Pipe] = {}
        for p in network.pipes.values():
            if p.status != "open" or p.check_valve or p.leak_area or p.leak_expansion:
                self.special_pipes[len(rows)] = p
            rows.append(
                pack(index[p.start], index[p.end], p.length, p.diameter, p.roughness, p.minor_loss)
            )
        for family in (network.pumps, network.valves):
            rows += [pack(index[k.start], index[k.end], 0, 0, 0, 0) for k in family.values()]
        table = np.frombuffer(b"".join(rows)).reshape(-1, 6)
        start, end = table.view(np.int64)[:, :2].T.astype(np.intp, order="C")
        links = [*network.pipes, *network.pumps, *network.valves]
        self.graph = Graph(nodes, links, len(network.junctions), start, end, index)
        self.dimensions: Floats = table[: len(network.pipes), 2:].T.copy()

    def _read_junctions(self, network: Network) -> None:
        index = {name: i for i, name in enumerate([None, *network.patterns])}
        levels, nodes, bases, patterns = [], [], [], []
        self._has_emitters = False
        for node, junction in enumerate(network.junctions.values()):
            levels.append(junction.elevation)
            if junction.emitter:
                self._has_emitters = True
            for demand in junction.demands:
                nodes.append(node)
                bases.append(demand.base)
                patterns.append(index[demand.pattern])
        self.elevation, self.demand_base = _floats(levels), _floats(bases)
        self.demand_node: Ints = np.fromiter(nodes, np.intp, len(nodes))
        self.demand_pattern: Ints = np.fromiter(patterns, np.intp, len(nodes))


def _floats(values: list[float]) -> Floats:
    # Unlike NumPy, `struct` refuses None and text.
    return np.frombuffer(struct.pack(f"{len(values)}d", *values)).copy()
