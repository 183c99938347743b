"""Head as a decision: what pumps add, and how high sources stand."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import sqrt
from typing import Any

import numpy as np
from pyomo.core import Expression, NonNegativeReals, Set, Var, value

from pyomo_wdn.arrays import Floats
from pyomo_wdn.blocks.base import Limit, PartData, by_id, declare, rows, select
from pyomo_wdn.blocks.implied import own_bounds
from pyomo_wdn.errors import InputError
from pyomo_wdn.network.bounds import LinkLaw, Ranges
from pyomo_wdn.network.headloss import GRAVITY
from pyomo_wdn.network.network import Network

_STILL = 1e-8  # m³/s


def _amounts(given: Limit, names: list[str], what: str, kind: str) -> dict[str, float]:
    """A number from 0 up for each ID."""
    amounts = by_id(given, names, what, kind)
    for name in names:
        if amounts.get(name, -1) < 0:
            raise InputError(f"{what} needs a number from 0 up for {name!r}")
    return amounts


class SizedPumpsData(PartData):
    """Each of the `pumps`, by default all, adds any head up to `max_head`, in place of its curve.

        drop = −head[pump, t]                                            `law`
        head[pump, t] ≤ rating[pump]                                     `rated`
        power[pump, t] = g · flow · head, in kW given to the water
        cost = Σ head_cost · rating + Σ power_cost[t] · power

    `power_cost` is one number, or one for each period. A pump still passes water one way only.
    """

    def build(  # type: ignore[override]
        self,
        *,
        water: Any,
        max_head: Limit,
        pumps: Iterable[str] | None = None,
        head_cost: Limit = 0.0,
        power_cost: float | Sequence[float] = 0.0,
    ) -> None:
        self._attach(water)
        self._names = names = select(pumps, water.network.pumps, "pumps", "a pump")
        most = _amounts(max_head, names, "max_head", "a sized pump")
        prices = _amounts(head_cost, names, "head_cost", "a sized pump")
        periods = [f"period {t}" for t in water.periods]
        tariff = (
            list(power_cost) if isinstance(power_cost, Iterable) else [power_cost] * len(periods)
        )
        if len(tariff) != len(periods):
            raise InputError(f"power_cost has {len(tariff)} values for {len(periods)} periods")
        _amounts(dict(zip(periods, tariff, strict=True)), periods, "power_cost", "a period")
        self.pumps = Set(initialize=names, dimen=1)
        limits = {(name, t): (0, most[name]) for name in names for t in water.periods}
        self.head = Var(
            self.pumps, water.periods, domain=NonNegativeReals, bounds=limits, initialize=0.0
        )
        self.rating = Var(self.pumps, domain=NonNegativeReals, initialize=0.0)
        running = [(n, t) for n, t in limits if water._periods[t].usable[water._position[n]]]
        self.law = rows({key: water.drop[key] == -self.head[key] for key in running})
        self.rated = rows({key: self.head[key] <= self.rating[key[0]] for key in limits})
        powers = {key: GRAVITY * water.flow[key] * self.head[key] for key in limits}
        self.power = Expression(self.pumps, water.periods, initialize=powers)
        self.cost = Expression(
            expr=sum(prices[name] * self.rating[name] for name in names)
            + sum(tariff[t] * self.power[name, t] for name, t in running if tariff[t])
        )
        self._seal(self.law, self.head)
        water.take_over(self, links=names)

    def _settings(self, t: int) -> list[float]:
        return list(own_bounds([self.head[name, t] for name in self._names])[1])

    def _link_laws(self, t: int) -> Iterator[LinkLaw]:
        for name, most in zip(self._names, self._settings(t), strict=True):
            links = np.array([self.water._position[name]])
            yield LinkLaw(links, np.zeros_like, np.zeros_like, shutoff=most, residual=most)

    def _standing_heads(self, t: int, lower: Floats, upper: Floats) -> Iterator[tuple[int, float]]:
        return ((law.links.item(), law.shutoff) for law in self._link_laws(t))

    def _complete(self, t: int) -> Iterator[tuple[Any, float]]:
        for name in self._names:
            if (name, t) in self.law:
                yield self.head[name, t], -value(self.water.drop[name, t])
            yield self.rating[name], max(self.head[name, s].value for s in range(t + 1))

    def _install(self, network: Network) -> dict[tuple[str, int], float]:
        """Give each pump a curve through its main duty, and return its speed in each period."""
        speeds = {}
        for name in self._names:
            duties = [
                (self.water.flow[name, t].value, max(self.head[name, t].value, 1e-6))
                for t in self.water.periods
            ]
            flow, head = max(duties, key=lambda duty: duty[0] * duty[1])
            flow, head = max(flow, 1e-6), max(head, 1.0)
            network.pumps[name] = pump = replace(
                network.pumps[name], curve=[(flow, head)], power=None, pattern=None, status="open"
            )
            for t, (q, h) in enumerate(duties):
                # A curve of one point gives head · (4 · speed² − (q / flow)²) / 3.
                speeds[name, t] = sqrt(3 * h / head + (q / flow) ** 2) / 2 if q > _STILL else 0.0
            pump.speed = speeds[name, 0]
        network.controls = [c for c in network.controls if c.link not in self._names]
        return {key: s for key, s in speeds.items() if s != speeds[key[0], 0]}


class RaisedSourcesData(PartData):
    """Each of the `sources`, by default all, stands up to `max_height` higher in every period.

    head[source, t] = the period's own head + height[source]         `level`
    cost = Σ height_cost · height
    """

    _on_links = _owns = False

    def build(  # type: ignore[override]
        self,
        *,
        water: Any,
        max_height: Limit,
        sources: Iterable[str] | None = None,
        height_cost: Limit = 0.0,
    ) -> None:
        self._attach(water)
        self._names = names = select(sources, water.network.sources, "sources", "a source")
        most = _amounts(max_height, names, "max_height", "a raised source")
        prices = _amounts(height_cost, names, "height_cost", "a raised source")
        heads = {(name, t): water.head[name, t] for name in names for t in water.periods}
        for (name, _), head in heads.items():
            if not head.fixed:
                raise InputError(f"{self.name}: the head of {name!r} is a decision already")
        self._base = {key: head.value for key, head in heads.items()}
        self.sources = Set(initialize=names, dimen=1)
        self.height = Var(self.sources, bounds={n: (0, most[n]) for n in names}, initialize=0.0)
        self.level = rows({k: h == self._base[k] + self.height[k[0]] for k, h in heads.items()})
        self.cost = Expression(expr=sum(prices[name] * self.height[name] for name in names))
        self._seal(self.level)
        water._enlist(self)
        for head in heads.values():
            head.unfix()

    def _settings(self, t: int) -> list[list[float]]:
        return list(own_bounds(list(self.height.values())).T.tolist())

    def _narrow(self, t: int, doubtful: frozenset[str], ranges: Ranges) -> None:
        for name, (low, high) in zip(self._names, self._settings(t), strict=True):
            if name not in doubtful:
                node, base = self.water._graph.node_index[name], self._base[name, t]
                ranges.head[0, node] = max(ranges.head[0, node], base + low)
                ranges.head[1, node] = min(ranges.head[1, node], base + high)

    def _complete(self, t: int) -> Iterator[tuple[Any, float]]:
        for name in self._names:
            yield self.height[name], self.water.head[name, t].value - self._base[name, t]

    def _install(self, network: Network) -> dict[tuple[str, int], float]:
        for name, height in self.height.items():
            if name in network.tanks:
                network.tanks[name].elevation += height.value
            elif network.reservoirs[name].pattern is None:  # a pattern would scale the height too
                network.reservoirs[name].head += height.value
        return {}


SizedPumps = declare(SizedPumpsData, "SizedPumps")
RaisedSources = declare(RaisedSourcesData, "RaisedSources")
