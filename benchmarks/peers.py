"""Pipe networks as plain Pyomo models, written the way SCIP solves them best.

They have scaled flows, static bounds and linear big-M rows. Only Hazen-Williams pipes are covered.
"""

from collections.abc import Iterable, Mapping
from math import pi
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_wdn as wdn
from pyomo_wdn.network.period import Schedule

N = 1.852


def signed(q: Any) -> Any:
    return q * ((q**2) ** 0.5) ** (N - 1)


class Plain:
    """Heads, flows in units of `unit` m³/s, and mass balance. Callers add the links' laws."""

    def __init__(
        self,
        network: wdn.Network,
        min_pressure: float | Mapping[str, float],
        hours: Iterable[float] = (0,),
        max_pressure: Mapping[str, float] | None = None,
        max_velocity: float | None = None,
    ) -> None:
        self.network, self.max_velocity = network, max_velocity
        schedule = Schedule(network)
        self.periods = [schedule.period(wdn.Loading(hour=hour)) for hour in hours]
        self.unit = max(period.demand.sum() for period in self.periods) / 4
        self.m = m = pyo.ConcreteModel()
        m.T = pyo.RangeSet(0, len(self.periods) - 1)
        m.head, m.flow = pyo.Var(network.nodes, m.T), pyo.Var(list(network.links), m.T)
        m.rows = pyo.ConstraintList()
        for t, period in enumerate(self.periods):
            for name, head in zip(network.sources, period.head.tolist(), strict=True):
                m.head[name, t].bounds = head, head
            for (name, junction), demand in zip(
                network.junctions.items(), period.demand.tolist(), strict=True
            ):
                least = (
                    min_pressure.get(name, 0) if isinstance(min_pressure, Mapping) else min_pressure
                )
                most = junction.elevation + (max_pressure or {}).get(name, np.inf)
                m.head[name, t].bounds = (
                    junction.elevation + least,
                    min(most, period.head.max().item()),
                )
                links = network.links.items()
                ends = [(k, (x.end == name) - (x.start == name)) for k, x in links]
                m.rows.add(
                    sum(sign * m.flow[k, t] for k, sign in ends if sign) == demand / self.unit
                )

    def drop(self, name: str, t: int) -> tuple[Any, float, float]:
        """The head difference along a link, and the most it can be forwards and backwards."""
        link = self.network.links[name]
        start, end = self.m.head[link.start, t], self.m.head[link.end, t]
        return start - end, max(start.ub - end.lb, 0), max(end.ub - start.lb, 0)

    def resistance(self, name: str, diameter: float) -> float:
        pipe = self.network.pipes[name]
        curves = wdn.HazenWilliams().curves(pipe.length, diameter, pipe.roughness, 0)
        return curves.resistance.item() * self.unit**N

    def capacity(self, name: str, t: int, diameter: float) -> tuple[float, float]:
        """The most flow forwards and backwards."""
        most = (self.max_velocity or np.inf) * pi / 4 * diameter**2 / self.unit
        if len(self.network.sources) == 1:
            most = min(most, self.periods[t].demand.sum().item() / self.unit)
        if name not in self.network.pipes:
            return min(most, 8.0), 0.0
        _, ahead, behind = self.drop(name, t)
        r = self.resistance(name, diameter)
        return min(most, (ahead / r) ** (1 / N)), min(most, (behind / r) ** (1 / N))


def sizing(plain: Plain, catalogue: wdn.Catalogue, form: str, split: bool = False) -> Any:
    """`form` is "resistance" (a product), "area" (Bragalli and others, 2012), or "directed" (a
    flow for each size and direction, after Tasseff and others, 2020)."""
    m, pipes, sizes = plain.m, plain.network.pipes, range(len(catalogue))
    m.choice = pyo.Var(list(pipes), sizes, domain=pyo.UnitInterval if split else pyo.Binary)
    m.part = pyo.Var(list(pipes), sizes, (0, 1), m.T, domain=pyo.NonNegativeReals)
    m.loss = pyo.Var(list(pipes), sizes, (0, 1), m.T, domain=pyo.NonNegativeReals)
    m.forward = pyo.Var(list(pipes), m.T, domain=pyo.Binary)
    m.area = pyo.Var(list(pipes))
    for name in pipes:
        y = [m.choice[name, k] for k in sizes]
        r = [plain.resistance(name, diameter) for diameter in catalogue.diameters]
        m.rows.add(sum(y) == 1)
        for t in m.T:
            q, (drop, *reach) = m.flow[name, t], plain.drop(name, t)
            most = np.array([plain.capacity(name, t, d) for d in catalogue.diameters]).T.tolist()
            q.bounds = -max(most[1]), max(most[0])
            if plain.max_velocity and not split:  # without that limit, these rows only slow SCIP
                m.rows.add(q <= sum(c * v for c, v in zip(most[0], y, strict=True)))
                m.rows.add(-q <= sum(c * v for c, v in zip(most[1], y, strict=True)))
            if form == "resistance":
                m.rows.add(drop == sum(a * v for a, v in zip(r, y, strict=True)) * signed(q))
            elif form == "area":
                areas = [(d / catalogue.diameters[-1]) ** 2 for d in catalogue.diameters]
                m.area[name].bounds = areas[0], 1
                m.rows.add(m.area[name] == sum(a * v for a, v in zip(areas, y, strict=True)))
                m.rows.add(drop * m.area[name] ** (4.871 / 2) == r[-1] * signed(q))
            else:
                for side, on in enumerate((m.forward[name, t], 1 - m.forward[name, t])):
                    parts, losses = ([v[name, k, side, t] for k in sizes] for v in (m.part, m.loss))
                    for k in sizes:
                        parts[k].setub(most[side][k])
                        m.rows.add(parts[k] <= most[side][k] * y[k])
                        m.rows.add(losses[k] == r[k] * parts[k] ** N)
                    m.rows.add(sum(parts) <= max(most[side]) * on)
                    m.rows.add(sum(losses) <= reach[side] * on)
                for total, v in ((q, m.part), (drop, m.loss)):
                    m.rows.add(total == sum(v[name, k, 0, t] - v[name, k, 1, t] for k in sizes))
    costs = (pipes[name].length * catalogue.costs[k] * y for (name, k), y in m.choice.items())
    m.cost = pyo.Objective(expr=sum(costs))
    return m


def control(plain: Plain, valves: Iterable[str], optional: Iterable[str] = ()) -> Any:
    """Existing valves are free, `valves` may get one, and the `optional` pipes may be absent."""
    m, network = plain.m, plain.network
    valves, optional = list(valves), list(optional)
    m.facing = pyo.Var(valves, (1, -1), domain=pyo.Binary)
    m.built = pyo.Var(optional, domain=pyo.Binary)
    m.extra = pyo.Var([*valves, *optional], m.T)
    for name in valves:
        m.rows.add(m.facing[name, 1] + m.facing[name, -1] <= 1)
    for name, link in network.links.items():
        for t in m.T:
            q, (drop, ahead, behind) = m.flow[name, t], plain.drop(name, t)
            most, least = plain.capacity(name, t, link.diameter)
            q.bounds = -least, most
            if name in network.valves:  # any loss forwards; shut, it may also hold head back
                m.rows.add(drop * q >= 0)
                continue
            loss = plain.resistance(name, link.diameter) * signed(q)
            if name in valves:
                forward, backward = m.facing[name, 1], m.facing[name, -1]
                rows = (q >= -least * (1 - forward), q <= most * (1 - backward))
            elif name in optional:
                forward = backward = 1 - m.built[name]
                rows = (q >= -least * m.built[name], q <= most * m.built[name])
            else:
                m.rows.add(drop == loss)
                continue
            extra = m.extra[name, t]
            for row in (
                *rows,
                drop == loss + extra,
                extra <= ahead * forward,
                extra >= -behind * backward,
            ):
                m.rows.add(row)
    return m


def zone_pressure(plain: Plain, new: Iterable[str] = ()) -> Any:
    network, m = plain.network, plain.m
    lengths = dict.fromkeys(network.junctions, 0.0)
    for name, pipe in network.pipes.items():
        for node in {pipe.start, pipe.end} & lengths.keys() if name not in new else ():
            lengths[node] += pipe.length
    total = sum(
        w * (m.head[j, t] - network.junctions[j].elevation) for j, w in lengths.items() for t in m.T
    )
    return total / sum(lengths.values()) / len(m.T)
