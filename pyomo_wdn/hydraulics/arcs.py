"""A period as one problem on arcs.

The arcs are the links, then one arc from a junction to the ground for each outflow that depends
on pressure. The ground is one more node, at head zero. Every arc has a rising law and bounds on
its flow, so the steady state minimises the sum of the laws' integrals, the content.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_wdn.arrays import Floats, Ints
from pyomo_wdn.hydraulics import laws
from pyomo_wdn.network.headloss import LossCurves
from pyomo_wdn.network.network import Network
from pyomo_wdn.network.outflow import PressureDemand, discharges
from pyomo_wdn.network.period import ACTIVE, CLOSED, Period
from pyomo_wdn.network.pumps import ConstantPower, PowerFunction, pump_curve
from pyomo_wdn.network.snapshot import Snapshot
from pyomo_wdn.network.valves import BreakerLoss, MinorLoss, valve_loss

Group = tuple[slice | Ints, laws.Law]


@dataclass(frozen=True, slots=True)
class Regulators:
    """The PRVs (`sign` −1) and PSVs (+1) that keep the head at `node` from passing `target`."""

    arc: Ints
    node: Ints
    other: Ints
    sign: Floats
    target: Floats

    def margin(self, head: Floats) -> Floats:
        """How far each head is on the allowed side of its target."""
        return self.sign * (head[self.node] - self.target)


@dataclass(slots=True)
class Arcs:
    """The problem. `demand` is the fixed part by junction; `bounded` lists arcs with a bound.

    `friction` covers every link, and `groups` replace it for pumps and special valves.
    """

    start: Ints
    end: Ints
    lower: Floats
    upper: Floats
    bounded: Ints
    friction: laws.Friction
    groups: list[Group]
    regulators: Regulators
    demand: Floats
    source_head: Floats
    link_count: int
    extra_loss: Floats | None = None

    @property
    def node_count(self) -> int:
        """Junctions, sources and the ground."""
        return len(self.demand) + len(self.source_head) + 1

    def start_flow(self) -> Floats:
        """Typical flows, within their bounds."""
        flow = np.empty(len(self.start))
        flow[: self.link_count] = self.friction.start()
        for index, law in self.groups:
            flow[index] = law.start()
        return self.project(flow)

    def project(self, flow: Floats) -> Floats:
        """The nearest flows within the bounds."""
        return np.minimum(np.maximum(flow, self.lower), self.upper) if len(self.bounded) else flow

    def linearise(
        self, flow: Floats, drop: Floats, previous: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Each arc's loss, and its conductance: the change of flow per metre of drop.

        A pipe whose flow has halved since the `previous` one is probably bound for zero, and its
        chord aims there.
        """
        links = self.link_count
        if self.extra_loss is not None:
            drop = drop.copy()
            drop[:links] -= self.extra_loss
        aim = drop[:links]
        if previous is not None:
            aim = aim * (np.abs(flow[:links]) >= 0.5 * np.abs(previous[:links]))
        loss, slope = self.friction.linearise(flow[:links], aim)
        if len(flow) > links:
            loss, slope = np.resize(loss, len(flow)), np.resize(slope, len(flow))
        for index, law in self.groups:
            loss[index], slope[index] = law.linearise(flow[index], drop[index])
        if self.extra_loss is not None:
            loss[:links] += self.extra_loss
        return loss, 1 / slope

    def stalled_pumps(self, flow: Floats) -> Ints:
        """The running pumps of constant power whose flow is too small for a credible head."""
        for index, law in self.groups:
            if isinstance(law, laws.Hyperbola):
                stalled = (flow[index] < law.lift / laws.MAX_PUMP_HEAD) & (self.upper[index] > 0)
                return np.arange(self.link_count)[index][stalled]
        return np.empty(0, np.intp)

    def drop(self, head: Floats) -> Floats:
        """The head at each arc's start less that at its end."""
        return head.take(self.start) - head.take(self.end)

    def excess(self, flow: Floats) -> Floats:
        """Inflow less outflow and fixed demand at each junction."""
        size = self.node_count
        net = np.bincount(self.end, flow, size) - np.bincount(self.start, flow, size)
        return net[: len(self.demand)] - self.demand


@dataclass(frozen=True, slots=True)
class _Devices:
    """What the statuses and settings of a period make of the pumps and valves."""

    quadratic: Floats
    groups: list[Group]
    regulators: Regulators
    flow_cap: Floats


class ArcBuilder:
    """Turns periods of one network into arcs, reusing what does not change between them."""

    def __init__(
        self, network: Network, snapshot: Snapshot, outflow: PressureDemand | None
    ) -> None:
        self._network, self._graph, self._outflow = network, snapshot.graph, outflow
        self._elevation = snapshot.elevation
        self._discharges = discharges(network) if snapshot.has_discharges else []
        self._devices: dict[bytes, _Devices] = {}

    def build(self, period: Period, curves: LossCurves) -> Arcs:
        """The arcs of a period, whose pipes have the loss `curves`."""
        graph, devices = self._graph, self._devices_of(period)
        links = len(graph.links)
        lower = np.where(period.backward, -np.inf, 0.0)
        upper = np.where(period.forward, devices.flow_cap, 0.0)
        friction = laws.Friction(_extended(curves, devices.quadratic))
        groups = list(devices.groups)
        start, end, demand = graph.start, graph.end, period.demand
        for nodes, law, low, high in self._outflows(period):
            groups.append((slice(len(start), len(start) + len(nodes)), law))
            start = np.concatenate([start, nodes])
            end = np.concatenate([end, np.full(len(nodes), len(graph.nodes))])
            lower = np.concatenate([lower, np.full(len(nodes), low)])
            upper = np.concatenate([upper, np.full(len(nodes), high)])
        if self._outflow:
            demand = np.minimum(demand, 0)
        bounded = bounded_arcs(lower, upper)
        return Arcs(
            start,
            end,
            lower,
            upper,
            bounded,
            friction,
            groups,
            devices.regulators,
            demand,
            period.head,
            links,
        )

    def _outflows(self, period: Period) -> list[tuple[Ints, laws.Law, float, Floats | float]]:
        """The junctions, law and bounds of each kind of outflow that depends on pressure."""
        found: list[tuple[Ints, laws.Law, float, Floats | float]] = []
        for discharge in self._discharges:
            nodes, power = np.flatnonzero(discharge.coefficient), 1 / discharge.exponent
            law = laws.Power(
                self._elevation[nodes], discharge.coefficient[nodes] ** -power, power, 20
            )
            found.append((nodes, law, -np.inf if discharge.backflow else 0.0, np.inf))
        if outflow := self._outflow:
            nodes = np.flatnonzero(period.demand > 0)
            demand, minimum = period.demand[nodes], outflow.minimum[nodes]
            span = outflow.service[nodes] - minimum
            need = laws.Consumption(
                outflow.relation, demand, self._elevation[nodes] + minimum, span
            )
            found.append((nodes, need, 0.0, demand))
        return found

    def _devices_of(self, period: Period) -> _Devices:
        first = len(self._network.pipes)
        key = period.status[first:].tobytes() + period.setting[first:].tobytes()
        if key not in self._devices:
            if len(self._devices) > 100:
                self._devices.clear()
            self._devices[key] = self._read_devices(period)
        return self._devices[key]

    def _read_devices(self, period: Period) -> _Devices:
        network, graph = self._network, self._graph
        first = len(network.pipes)
        quadratic = np.zeros(len(graph.links) - first)
        flow_cap = np.full(len(graph.links), np.inf)
        groups = self._pump_groups(period)
        breakers, regulators = [], []
        for link, valve in enumerate(network.valves.values(), first + len(network.pumps)):
            if period.status[link] == CLOSED:
                continue
            active, setting = period.status[link] == ACTIVE, float(period.setting[link])
            loss = valve_loss(valve, setting if active else None)
            if isinstance(loss, MinorLoss):
                quadratic[link - first] = loss.quadratic
            elif isinstance(loss, BreakerLoss):
                breakers.append((link, loss.drop, loss.quadratic))
            else:
                groups.append((slice(link, link + 1), laws.Polyline(loss.curve, pump=False)))
            if active and valve.kind == "FCV":
                flow_cap[link] = setting
            elif active and valve.kind in ("PRV", "PSV"):
                ends = (graph.start[link], graph.end[link])
                node, other, sign = (*ends, 1) if valve.kind == "PSV" else (*ends[::-1], -1)
                regulators.append((link, node, other, sign, self._ground_level(node) + setting))
        if breakers:
            index, drop, minor = np.array(breakers).T
            groups.append((index.astype(np.intp), laws.Breaker(drop, minor)))
        table = np.array(regulators, float).reshape(-1, 5).T
        arc, nodes, others = table[:3].astype(np.intp)
        return _Devices(quadratic, groups, Regulators(arc, nodes, others, *table[3:]), flow_cap)

    def _pump_groups(self, period: Period) -> list[Group]:
        groups: list[Group] = []
        powers, hyperbolas = [], []
        for link, pump in enumerate(self._network.pumps.values(), len(self._network.pipes)):
            if period.status[link] == CLOSED:
                continue
            curve = pump_curve(pump, float(period.setting[link]))
            if isinstance(curve, PowerFunction):
                powers.append((link, curve.shutoff, curve.resistance, curve.exponent))
            elif isinstance(curve, ConstantPower):
                hyperbolas.append((link, curve.lift))
            else:
                groups.append((slice(link, link + 1), laws.Polyline(curve, pump=True)))
        if powers:
            index, shutoff, resistance, exponent = np.array(powers).T
            law = laws.Power(-shutoff, resistance, exponent, shutoff / 4)
            groups.append((index.astype(np.intp), law))
        if hyperbolas:
            index, lift = np.array(hyperbolas).T
            groups.append((index.astype(np.intp), laws.Hyperbola(lift)))
        return groups

    def _ground_level(self, node: int) -> float:
        """The level from which a node's pressure is measured."""
        network, name = self._network, self._graph.nodes[node]
        if name in network.reservoirs:
            return network.reservoirs[name].head
        return (network.junctions.get(name) or network.tanks[name]).elevation


def bounded_arcs(lower: Floats, upper: Floats) -> Ints:
    """The arcs that have a finite bound."""
    return np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))


def _extended(curves: LossCurves, quadratic: Floats) -> LossCurves:
    """The pipes' curves followed by purely quadratic ones."""
    if not len(quadratic):
        return curves

    def pad(values: Floats, fill: float) -> Floats:
        return np.concatenate([values, np.full(len(quadratic), fill)])

    extended = LossCurves(
        pad(curves.resistance, 0),
        curves.exponent,
        np.concatenate([curves.quadratic, quadratic]),
        pad(curves.linear, 0),
    )
    if curves.reynolds is None or curves.relative_roughness is None:
        return extended
    roughness = pad(curves.relative_roughness, 0)
    return replace(extended, reynolds=pad(curves.reynolds, 1e12), relative_roughness=roughness)
