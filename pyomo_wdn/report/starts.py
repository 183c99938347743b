"""A stored design as the values of a model, which need not be the model that it came from."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_wdn.blocks.building import BuildingPipingData
from pyomo_wdn.blocks.control import CandidateValvesData, ThrottlesData
from pyomo_wdn.blocks.expansion import CandidatePipesData
from pyomo_wdn.blocks.heads import RaisedSourcesData, SizedPumpsData
from pyomo_wdn.blocks.mixing import SoluteMixingData
from pyomo_wdn.blocks.sizing import SizedPipesData
from pyomo_wdn.blocks.supply import SupplyNetworkData
from pyomo_wdn.blocks.water import WaterNetworkData
from pyomo_wdn.errors import InputError, InputWarning
from pyomo_wdn.network.graph import listing

Values = Iterator[tuple[Any, float]]


def load_start(model: Any, stored: dict[str, Any]) -> None:
    """Set the variables that the result has values for. Fixed ones stay as they are."""
    start = _Start(stored)
    values = [pair for block in model.block_data_objects(active=True) for pair in start.of(block)]
    unused = [
        f"{kind[:-1]} {name}" if kind != "diameters" else f"the size of pipe {name}"
        for kind, names in start.design.items()
        for name in names
        if (kind, name) not in start.used
    ]
    builds_nothing = bool(values and start.design) and not any(start.design.values())
    if not (start.used or builds_nothing):
        raise InputError("the result has no decision or state that this model shares")
    for cause, names in (
        ("the model does not decide on", unused),
        ("the start takes the next size up, or the largest, for pipe", start.moved),
    ):
        if names:
            warnings.warn(f"{cause} {listing(names)}", InputWarning, stacklevel=3)
    for variable, number in values:
        if not variable.fixed:
            variable.set_value(number, skip_validation=True)


class _Start:
    def __init__(self, stored: dict[str, Any]) -> None:
        self.stored, self.design = stored, stored.get("design", {})
        self.used: set[tuple[str, str]] = set()
        self.moved: list[str] = []

    def of(self, block: Any) -> Values:
        if isinstance(block, (WaterNetworkData, SupplyNetworkData)):
            yield from self._series("links", "flow", block.flow, block.periods)
        if isinstance(block, WaterNetworkData):
            yield from self._series("nodes", "head", block.head, block.periods)
        elif isinstance(block, SupplyNetworkData):
            yield from self._series("sources", "flow", block.production, block.periods)
        elif isinstance(block, SoluteMixingData):
            for column in ("concentration", f"concentration[{block.name}]"):
                yield from self._series("nodes", column, block.concentration, block.water.periods)
        elif isinstance(block, SizedPipesData):
            yield from self._sizes(block)
        elif isinstance(block, BuildingPipingData):
            yield from self._building(block)
        elif isinstance(block, ThrottlesData):
            yield from self._valves(block)
        elif isinstance(block, CandidatePipesData):
            for name, installed in block.installed.items():
                yield installed, float(self._take("pipes", name) is not None)
        elif isinstance(block, (SizedPumpsData, RaisedSourcesData)):
            yield from self._heads(block)

    def _take(self, kind: str, name: str) -> Any:
        decisions = self.design.get(kind, ())
        if name not in decisions:
            return None
        self.used.add((kind, name))
        return name if isinstance(decisions, list) else decisions[name]

    def _series(self, section: str, column: str, variables: Any, periods: Any) -> Values:
        members = self.stored.get(section, {})
        for (name, t), variable in variables.items():
            values = members.get(name, {}).get(column, ())
            if len(values) == len(periods):
                self.used.add((section, name))
                dry = variable.lb or 0.0 if column.startswith("concentration") else 0.0
                yield variable, dry if values[t] is None else values[t]

    def _size(self, name: str, sizes: list[float], diameter: float) -> int:
        k = min(int(np.searchsorted(sizes, diameter * (1 - 1e-6))), len(sizes) - 1)
        if abs(sizes[k] - diameter) > 1e-6 * diameter and name not in self.moved:
            self.moved.append(name)
        return k

    def _sizes(self, block: Any) -> Values:
        for name in block.pipes if "diameters" in self.design else ():
            offered = np.flatnonzero(block._offered[block._row[name]])
            sizes, shares = np.take(block.catalogue.diameters, offered), np.zeros(len(block.sizes))
            # A pipe that the result did not size starts as it is in the network.
            segments = self._take("diameters", name) or [vars(block.water.network.pipes[name])]
            if not block.split:
                segments = [max(segments, key=lambda segment: segment["diameter"])]
            for segment in segments:
                k = self._size(name, sizes.tolist(), segment["diameter"])
                shares[offered[k]] += segment["length"]
            yield from zip(block.choice[name, :], (shares / shares.sum()).tolist(), strict=True)

    def _building(self, block: Any) -> Values:
        for name, variable in block.diameter.items():
            if segments := self._take("diameters", name):
                diameter = segments[0]["diameter"]
                if block.component("choice") is None:
                    yield block.ratio[name], diameter / block._units[name]
                else:
                    size = self._size(name, block._sizes, diameter)
                    yield from ((block.choice[name, k], float(k == size)) for k in block.sizes)
                    diameter = block._sizes[size]
                yield variable, diameter

    def _valves(self, block: Any) -> Values:
        periods, optional = block.water.periods, isinstance(block, CandidateValvesData)
        for name in block.links:
            valve = self._take("valves", name) or {"direction": int(not optional), "headloss": [0]}
            forward, backward = float(valve["direction"] > 0), float(valve["direction"] < 0)
            yield from ((block.forward[name], forward), (block.backward[name], backward))
            if optional:
                yield block.installed[name], forward + backward
            for t, loss in enumerate(_by_period(valve["headloss"], periods, min)):
                yield block.headloss[name, t], loss
                yield block.forward_loss[name, t], loss * forward
                yield block.backward_loss[name, t], loss * backward

    def _heads(self, block: Any) -> Values:
        water = block.water
        for name in block._names:
            if isinstance(block, SizedPumpsData) and (pump := self._take("pumps", name)):
                heads = _by_period(pump["head"], water.periods, max)
                yield from zip(block.head[name, :], heads, strict=True)
                yield block.rating[name], max(heads)
            elif (height := self._take("heights", name)) is not None:
                yield block.height[name], height
                for t in water.periods:
                    yield water.head[name, t], value(block._base[name, t] + height)


def _by_period(values: list[float], periods: Any, safest: Any) -> list[float]:
    return values if len(values) == len(periods) else [safest(values)] * len(periods)
