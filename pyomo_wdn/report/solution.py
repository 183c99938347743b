"""A solved network: its state, its design, and what the solver proved."""

import json
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_wdn.arrays import Floats
from pyomo_wdn.errors import InputWarning
from pyomo_wdn.io.inp import write_inp
from pyomo_wdn.io.text import FilePath, write_atomically
from pyomo_wdn.network.network import Network
from pyomo_wdn.network.period import Loading
from pyomo_wdn.report.design import Built, Design
from pyomo_wdn.report.verification import Scenario, Verification, verify
from pyomo_wdn.solvers.run import Summary

if TYPE_CHECKING:
    import pandas

FORMAT = 1


@dataclass(repr=False)
class Solution:
    """What `solution` returns. Tables are indexed by ID and period, in SI units."""

    _summary: Summary
    _network: Network
    _loadings: list[Loading]
    _head: Floats
    _flow: Floats
    _outflow: Floats
    _scenario: Scenario
    _design: Design = field(default_factory=Design)
    _concentrations: dict[str, Floats] = field(default_factory=dict)

    @property
    def status(self) -> str:
        """One of "solved", "optimal" and "feasible"."""
        return self._summary.status

    @property
    def objective(self) -> float | None:
        return self._summary.objective

    @property
    def bound(self) -> float | None:
        return self._summary.bound

    @property
    def gap(self) -> float | None:
        return self._summary.gap

    def __repr__(self) -> str:
        return f"<Solution: {self._summary}>"

    def __str__(self) -> str:
        from pyomo_wdn.report.text import describe

        return describe(self)

    @property
    def _pressure(self) -> Floats:
        ground = np.array([junction.elevation for junction in self._network.junctions.values()])
        return np.array(self._head[: len(ground)] - ground[:, None])

    def _table(self, key: str, ids: list[str], **columns: Floats) -> "pandas.DataFrame":
        import pandas

        periods = range(len(self._loadings))
        index = pandas.MultiIndex.from_product([ids, periods], names=[key, "period"])
        size = len(index)
        padded = {
            name: np.pad(values.ravel(), (0, size - values.size), constant_values=np.nan)
            for name, values in columns.items()
        }
        return pandas.DataFrame(padded, index)

    @cached_property
    def nodes(self) -> "pandas.DataFrame":
        """Head, any concentrations, and at junctions the pressure and all outflow with leaks."""
        state = {"head": self._head, "pressure": self._pressure, "outflow": self._outflow}
        return self._table("node", self._network.nodes, **state, **self._concentrations)

    @cached_property
    def links(self) -> "pandas.DataFrame":
        """Flow, velocity in the narrowest part, and the head lost from start to end."""
        links, row = self._network.links, {name: i for i, name in enumerate(self._network.nodes)}
        sized = {
            n: min(s.diameter for s in parts) for n, parts in (self._design.diameters or {}).items()
        }
        diameter = np.array(
            [sized.get(n, getattr(link, "diameter", 0)) or np.nan for n, link in links.items()]
        )
        start, end = (
            [row[getattr(link, side)] for link in links.values()] for side in ("start", "end")
        )
        return self._table(
            "link",
            list(links),
            flow=self._flow,
            velocity=abs(self._flow) / (np.pi / 4 * diameter[:, None] ** 2),
            headloss=self._head[start] - self._head[end],
        )

    @cached_property
    def diameters(self) -> "pandas.DataFrame":
        """A row for each sized pipe, or for each segment of a split one."""
        import pandas

        sized = (self._design.diameters or {}).items()
        rows = [(name, s.diameter, s.length) for name, segments in sized for s in segments]
        return pandas.DataFrame(rows, columns=["pipe", "diameter", "length"]).set_index("pipe")

    @cached_property
    def valves(self) -> "pandas.DataFrame":
        """The direction and added head loss of each installed or controlled valve."""
        valves = self._design.valves or {}
        losses = np.array([valve.headloss for valve in valves.values()], float)
        directions = np.repeat([valve.direction for valve in valves.values()], len(self._loadings))
        return self._table("link", list(valves), headloss=losses).assign(direction=directions)

    @property
    def pipes(self) -> list[str]:
        """The candidate pipes that are installed."""
        return [name for name, built in (self._design.candidates or {}).items() if built]

    def to_json(self, path: FilePath | None = None) -> str:
        """The result as JSON, which is also written to `path` if that is given."""
        network, design = self._network, self._design
        nodes = {
            name: {"head": head} for name, head in self._by_id(network.nodes, self._head).items()
        }
        for name, outflow in self._by_id(list(network.junctions), self._outflow).items():
            nodes[name]["outflow"] = outflow
        for column, levels in self._concentrations.items():
            for name, level in self._by_id(network.nodes, levels).items():
                nodes[name][column] = level
        flows = self._by_id(list(network.links), self._flow)
        supply = {name: np.zeros(len(self._loadings)) for name in network.sources}
        for link, flow in zip(network.links.values(), self._flow, strict=True):
            for node, sign in ((link.start, 1), (link.end, -1)):
                if node in supply:
                    supply[node] += sign * flow
        decisions = design_json(design)
        details = {
            "nodes": nodes,
            "links": {name: {"flow": flow} for name, flow in flows.items()},
            "sources": {name: {"flow": flow.tolist()} for name, flow in supply.items()},
        }
        return summary_json(
            self._summary, path, details | ({"design": decisions} if decisions else {})
        )

    @staticmethod
    def _by_id(ids: list[str], values: Floats) -> dict[str, list[Any]]:
        rows = np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]
        return dict(zip(ids, rows, strict=True))

    @cached_property
    def _built(self) -> Built:
        network = self._network
        head, flow = (
            self._by_id(network.nodes, self._head),
            self._by_id(list(network.links), self._flow),
        )
        return Built(network, self._design, head, flow)

    def write_inp(self, path: FilePath) -> None:
        """Write the original file with the design applied, and valve settings as timed controls."""
        hours = [loading.hour for loading in self._loadings]
        write_inp(self._built.timed(hours), path)
        if left_out := self._scenario.departures():
            message = f"{path} has the design, but not this solution's {' or '.join(left_out)}"
            warnings.warn(message, InputWarning, stacklevel=2)

    def verify(self) -> Verification:
        """Replay each period in EPANET, and compare its heads with ours and with the limits."""
        return verify(
            self._built, self._network, self._loadings, self._scenario, self._head, self._flow
        )


def design_json(design: Design) -> dict[str, Any]:
    decisions: dict[str, Any] = {}
    if design.diameters is not None:
        decisions["diameters"] = {
            name: [{"diameter": s.diameter, "length": s.length} for s in segments]
            for name, segments in design.diameters.items()
        }
    if design.valves is not None:
        decisions["valves"] = {name: vars(valve) for name, valve in design.valves.items()}
    if design.candidates is not None:
        decisions["pipes"] = [name for name, built in design.candidates.items() if built]
    return decisions


def summary_json(summary: Summary, path: FilePath | None, details: dict[str, Any]) -> str:
    """A result in format 1. Without a solution it is the summary alone."""
    result: dict[str, Any] = {"format": FORMAT, "status": summary.status}
    if summary.width is not None:
        result["gap"] = summary.width if isfinite(summary.width) else None
    elif summary.status != "solved" or summary.objective is not None:
        for name in ("objective", "bound", "gap"):
            number = getattr(summary, name)
            result[name] = number if number is not None and isfinite(number) else None
    result["seconds"] = summary.seconds
    if summary.status == "solved":
        result["iterations"] = summary.counts["iterations"]
    text = json.dumps(result | details, allow_nan=False, ensure_ascii=False) + "\n"
    if path is not None:
        write_atomically(path, text)
    return text
