"""The hints that a model's water networks give to solvers: bounds, and states by simulation."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_wdn.algebra.expressions import Hints
from pyomo_wdn.algebra.program import Box
from pyomo_wdn.algebra.translation import Translation, assigned
from pyomo_wdn.arrays import Bools, Floats, Ints
from pyomo_wdn.blocks.control import ControlValvesData, ThrottlesData
from pyomo_wdn.blocks.expansion import CandidatePipesData
from pyomo_wdn.blocks.implied import doubts, held_heads, own_bounds, period_bounds
from pyomo_wdn.blocks.objectives import bounded_indices
from pyomo_wdn.blocks.outflow import PressureOutflowData
from pyomo_wdn.blocks.sizing import SizedPipesData
from pyomo_wdn.blocks.water import WaterNetworkData
from pyomo_wdn.hydraulics import Simulator, State
from pyomo_wdn.network.headloss import LossCurves
from pyomo_wdn.network.period import OPEN, Period


def hints(waters: Sequence[WaterNetworkData]) -> Hints:
    parts = (part for water in waters for part in water._parts)
    return Hints(
        {id(node): meaning for part in parts for node, meaning in part._known},
        frozenset(id(index) for water in waters for index in bounded_indices(water)),
        tuple((p, zero) for water in waters for p in water._parts for zero in p._implied_rows()),
    )


def _arrays(curves: LossCurves) -> dict[str, Any]:
    return {name: a for name, a in vars(curves).items() if isinstance(a, np.ndarray)}


def joined_curves(parts: Sequence[LossCurves]) -> LossCurves:
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(p, name) for p in parts]) for name in _arrays(parts[0])
    }
    return replace(parts[0], **columns)


def with_curves(curves: LossCurves, pipes: Ints | list[int], new: LossCurves) -> LossCurves:
    """A copy in which some pipes have other curves."""
    columns = {name: values.copy() for name, values in _arrays(curves).items()}
    for name, values in columns.items():
        values[pipes] = getattr(new, name)
    return replace(curves, **columns)


@dataclass
class Design:
    """Decisions as the simulator takes them: flow limits by link, and valves' losses by period."""

    curves: LossCurves
    lower: Floats
    upper: Floats
    loss: Floats

    def arguments(self, t: int) -> dict[str, Any]:
        arguments: dict[str, Any] = {"curves": self.curves}
        if np.isfinite([self.lower, self.upper]).any():
            arguments |= {"lower": self.lower, "upper": self.upper, "extra_loss": self.loss[t]}
        return arguments


class ModelNetwork:
    """A `WaterNetwork` in terms of a program's columns, which are −1 for fixed variables."""

    def __init__(self, water: WaterNetworkData, translation: Translation) -> None:
        self.water, self.translation = water, translation
        self.heads = np.array([translation.columns(heads) for heads in water._heads])
        self.flows = np.array([translation.columns(flows) for flows in water._flows])
        self.outflows = np.array([translation.columns(outflows) for outflows in water._outflows])
        self.parts = [part for part in water._parts if part.parent_block() is not None]

    def imply_bounds(self, box: Box) -> None:
        """Narrow a box by what the laws that still hold imply."""

        def bounds_of(variables: list[Any]) -> Floats:
            columns, bounds = self.translation.columns(variables), own_bounds(variables)
            free = columns >= 0
            bounds[:, free] = box.lower[columns[free]], box.upper[columns[free]]
            return bounds

        count = self.water._graph.junction_count
        for t in self.water.periods:
            columns = np.concatenate([self.flows[t], self.heads[t, :count]])
            lower, upper = np.hstack(period_bounds(self.water, t, bounds_of))[:, columns >= 0]
            columns = columns[columns >= 0]
            box.lower[columns] = np.fmax(box.lower[columns], lower)
            box.upper[columns] = np.fmin(box.upper[columns], upper)
        for variable, size in held_heads(self.water, bounds_of):
            column = self.translation.columns([variable])[0]
            # A user's own bound may ask for more than any state needs.
            if column >= 0 and box.lower[column] <= size and box.upper[column] >= -size:
                box.lower[column] = max(box.lower[column], -size)
                box.upper[column] = min(box.upper[column], size)

    def of_kind(self, kind: type) -> list[Any]:
        return [part for part in self.parts if isinstance(part, kind)]

    def positions(self, part: Any) -> Ints:
        return np.array([self.water._position[name] for name in part._names], int)

    def levels(self, variables: Iterable[Any], x: Floats) -> Floats:
        """The variables' values: x's, or the model's for those without a column."""
        variables = list(variables)
        columns = self.translation.columns(variables)
        own = np.array([variable.value for variable in variables], float)
        return np.nan_to_num(np.where(columns >= 0, np.append(x, 0.0)[columns], own))

    @cached_property
    def state_columns(self) -> Ints:
        """The columns that a simulation determines."""
        water = self.water
        variables = [
            *water.blocked.values(),
            *water.apart.values(),
            *(v for p in self.parts for v in p._state()),
        ]
        junctions = self.heads[:, : water._graph.junction_count]
        columns = np.concatenate(
            [self.flows.ravel(), junctions.ravel(), self.translation.columns(variables)]
        )
        return columns[columns >= 0]

    def decides(self, x: Floats) -> Bools:
        """The columns that a simulation needs values for, given those that x has."""
        water = self.water
        needed = [head for heads in water._heads for head in heads[water._graph.junction_count :]]
        needed += water.outflow.values()
        for part in self.of_kind(SizedPipesData):
            needed += part.choice.values()
        for part in self.of_kind(CandidatePipesData):
            needed += part.installed.values()
        for part in self.of_kind(ThrottlesData):
            needed += [*part.forward.values(), *part.backward.values()]
            present = self.levels(part.forward.values(), x) + self.levels(part.backward.values(), x)
            names = [name for name, count in zip(part._names, present, strict=True) if count]
            needed += [part.headloss[name, t] for name in names for t in water.periods]
        wanted = np.zeros(len(x) + 1, bool)
        wanted[self.translation.columns(needed)] = True
        wanted[self.state_columns] = False
        return wanted[:-1]

    @cached_property
    def simulator(self) -> Simulator | None:
        """A simulator of the model's laws, unless some are the user's own."""
        water = self.water
        if any(doubts(water, t) for t in water.periods):
            return None
        network = replace(water.network, controls=[])
        outflows = [p for p in self.of_kind(PressureOutflowData) if p._own(p._names)]
        if not outflows:
            network.options = replace(network.options, pressure_driven=False)
            return Simulator(network, water._law)
        given = outflows[0]._relation
        # Any other junction takes its whole outflow, as if its pressure always sufficed.
        owned = np.isin(list(network.junctions), outflows[0]._own(outflows[0]._names))
        minimum, service = (
            dict(zip(network.junctions, np.where(owned, limits, ample).tolist(), strict=True))
            for limits, ample in ((given.minimum, -2e4), (given.service, -1e4))
        )
        return Simulator(
            network, water._law, outflow=given.relation, minimum=minimum, service=service
        )

    def periods(self, x: Floats) -> list[Period]:
        """The periods with the model's demands, source heads and settings; x gives free ones."""
        water, periods = self.water, []
        count = water._graph.junction_count
        for t, period in enumerate(water._periods):
            demand, setting = self.levels(water._outflows[t], x), period.setting.copy()
            for part in self.of_kind(PressureOutflowData):
                for name in part._own(part._names):
                    demand[water._graph.node_index[name]] = part.demand[name, t].value
            for (name, when), given in water.valves.setting.items():
                if when == t:
                    setting[water._position[name]] = given.value
            status = period.status.copy()
            for part in self.of_kind(ControlValvesData):
                links = self.positions(part)
                status[links] = np.minimum(status[links], OPEN)
            head = self.levels(water._heads[t][count:], x)
            periods.append(
                replace(period, demand=demand, head=head, setting=setting, status=status)
            )
        return periods

    def design(self, x: Floats) -> Design:
        assert self.simulator is not None
        curves, size = self.simulator.curves, self.flows.shape
        lower, upper, loss = np.full(size[1], -np.inf), np.full(size[1], np.inf), np.zeros(size)
        closed = np.zeros(size[1], bool)
        for part in self.of_kind(SizedPipesData):
            shares = self.levels(part.choice.values(), x).reshape(-1, len(part.catalogue))
            curves = with_curves(curves, self.positions(part), part._blend(shares))
            closed[self.positions(part)] |= (shares[:, 0] > 0.5) & part._optional
        for part in self.of_kind(CandidatePipesData):
            closed[self.positions(part)] |= self.levels(part.installed.values(), x) < 0.5
        for part in self.of_kind(ThrottlesData):
            links = self.positions(part)
            forward, backward = (
                self.levels(v.values(), x) > 0.5 for v in (part.forward, part.backward)
            )
            lower[links[forward]] = upper[links[backward]] = 0.0
            losses = self.levels(part.headloss.values(), x).reshape(-1, size[0]).T
            loss[:, links] = losses * (1.0 * forward - backward)
        lower[closed] = upper[closed] = 0.0
        return Design(curves, lower, upper, loss)

    def simulate(self, x: Floats, **options: Any) -> list[State]:
        """The states of x's design, up to the first period that has none."""
        assert self.simulator is not None
        design = self.design(x)
        states: list[State] = []
        for t, period in enumerate(self.periods(x)):
            start = states[-1] if states else None
            states.append(
                self.simulator.solve(period, start=start, **design.arguments(t), **options)
            )
            if not states[-1].converged:
                break
        return states

    def with_states(self, x: Floats, states: Sequence[State]) -> Floats:
        """x with the heads and flows of its design's states, and the variables that follow."""
        design, x = self.design(x), x.copy()
        for t, state in enumerate(states):
            flow = np.where(abs(state.flow) <= 1e-13, 0.0, state.flow)
            for columns, values in ((self.heads[t], state.head), (self.flows[t], flow)):
                x[columns[columns >= 0]] = values[columns >= 0]
        with assigned(self.translation.values(x)):
            for t, state in enumerate(states):
                for variable, number in self._held_heads(design, t, state):
                    self._assign(variable, number)
                for part in self.parts:
                    for variable, number in part._complete(t):
                        self._assign(variable, number)
            found = self.translation.current_point()
        return np.where(self.translation.program.depth == 0, found, x)

    def _assign(self, variable: Any, number: float) -> None:
        if self.translation.columns([variable])[0] >= 0:
            variable._value = float(number)

    def _held_heads(self, design: Design, t: int, state: State) -> Iterator[tuple[Any, float]]:
        """Give the head that each stopped link holds back to the variable that can take it."""
        water, held = self.water, state.multiplier.copy()
        closed = (design.lower == design.upper) | ~state.period.usable
        left_out = {
            name
            for part in self.of_kind(CandidatePipesData)
            for name, installed in part.installed.items()
            if installed.value < 0.5
        }
        for (name, when), apart in water.apart.items():
            if when == t:
                i = water._position[name]
                yield apart, held[i] if name in left_out or not state.period.usable[i] else 0.0
        held[closed] = 0.0
        for (name, when), sign in water._direction.items():
            if when == t:
                i = water._position[name]
                blocked = max(-sign * held[i], 0.0) if abs(state.flow[i]) <= 1e-12 else 0.0
                held[i] += sign * blocked
                yield water.blocked[name, t], blocked
        for part in self.of_kind(ThrottlesData):
            for name, i in zip(part._names, self.positions(part).tolist(), strict=True):
                loss = design.loss[t, i] + held[i]
                yield part.forward_loss[name, t], max(loss, 0.0)
                yield part.backward_loss[name, t], max(-loss, 0.0)
