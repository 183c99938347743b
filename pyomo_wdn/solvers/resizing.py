"""Local search over pipe sizes, on the simulator and its sensitivities.

Each step predicts, for every pipe one size up or down, how all the model's linear limits on heads,
flows and choices would move. It repairs a design that breaks them, then takes the best saving of
one or two changes that a simulation confirms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_wdn.arrays import Floats, Ints
from pyomo_wdn.blocks.sizing import SizedPipesData
from pyomo_wdn.hydraulics import State
from pyomo_wdn.solvers.networks import ModelNetwork, joined_curves, with_curves
from pyomo_wdn.solvers.problem import Task

_TRIALS = 6  # predicted moves to simulate before giving up on a step


@dataclass
class _Design:
    sizes: Ints
    states: list[State]
    x: Floats
    slack: Floats
    cost: float

    @property
    def breach(self) -> float:
        return float(_breach(self.slack))


def _breach(slack: Floats) -> Floats:
    return np.maximum(-slack, 0).sum(axis=-1)


class Resizing:
    def __init__(self, problem: Task, network: ModelNetwork, parts: list[SizedPipesData]) -> None:
        assert network.simulator is not None
        self.problem, self.network, self.simulator = problem, network, network.simulator
        self.simulations = 0
        self._seen: set[bytes] = set()
        water, box = network.water, problem.box
        self.links = np.array([water._position[name] for part in parts for name in part._names])
        # One option for each size of each pipe; a pipe's options are consecutive.
        counts = np.array([len(part.catalogue) for part in parts for _ in part._names])
        self.first, self.pipe = (
            np.cumsum(counts) - counts,
            np.repeat(np.arange(len(counts)), counts),
        )
        choices = [y for part in parts for y in part.choice.values()]
        self.columns = columns = network.translation.columns(choices)
        stated = np.array([y.fixed and y.value > 0.5 for y in choices])
        self.allowed = np.where(columns >= 0, box.upper[columns] > 0, stated)
        self.absent = (
            np.concatenate([np.tile(p.catalogue.diameters, len(p._names)) for p in parts]) == 0
        )
        self.curves = joined_curves([part._options() for part in parts])
        self._read_limits()

    @classmethod
    def of(cls, problem: Task, network: ModelNetwork) -> "Resizing | None":
        parts = [p for p in network.of_kind(SizedPipesData) if p._names and not p.split]
        return cls(problem, network, parts) if parts else None

    def _read_limits(self) -> None:
        """The rows and bounds on heads, flows and choices, as slack = side − matrix · x ≥ 0."""
        program, network = self.problem.original, self.network
        state = np.concatenate([network.heads.ravel(), network.flows.ravel()])
        state = state[state >= 0]
        followed = np.zeros(program.size, bool)
        followed[state] = followed[self.columns[self.columns >= 0]] = True
        magnitudes = abs(program.matrix)
        on_state = magnitudes @ np.isin(np.arange(program.size), state) > 0
        usable = (magnitudes @ ~followed == 0) & ~(
            on_state & (program.row_lower == program.row_upper)
        )
        rows = np.flatnonzero(usable)
        matrix = sparse.vstack(
            [program.matrix[rows], sparse.identity(program.size, format="csr")[state]]
        )
        sides = np.concatenate(
            [
                program.row_upper[rows],
                program.upper[state],
                -program.row_lower[rows],
                -program.lower[state],
            ]
        )
        matrix = sparse.csr_array(sparse.vstack([matrix, -matrix], "csr"))[
            np.flatnonzero(sides < np.inf)
        ]
        box = self.problem.box
        width = np.where(followed, np.nan_to_num(box.upper - box.lower, posinf=100.0), 0.0)
        scale = 1 / np.maximum((abs(matrix) * width).max(axis=1).toarray().ravel(), 1e-3)
        self.matrix = sparse.csr_array(sparse.diags(scale) @ matrix)
        self.sides = sides[sides < np.inf] * scale + 1e-9
        self.cost = np.where(followed, program.cost, 0.0)

    def search(self, x: Floats) -> list[Floats]:
        """Points whose designs meet the limits and beat the incumbent, best first."""
        self.base, self.periods = np.nan_to_num(x), self.network.periods(x)
        built = self.base.copy()
        built[self.columns[self.absent & (self.columns >= 0)]] = 0.0
        self.given = self.network.design(built)
        design = self._simulate(self._nearest(x), None)
        design = design and self._repair(design)
        path = []
        while design and design.sizes.tobytes() not in self._seen:
            self._seen.add(design.sizes.tobytes())
            path.append(design.x)
            design = self._save(design)
        objective = self.problem.program.objective
        return [x for x in reversed(path) if objective(x) < self.problem.value]

    def _nearest(self, x: Floats) -> Ints:
        """The sizes nearest to x's mean ones."""
        shares = np.where(self.columns >= 0, x[self.columns], self.allowed)
        option = np.arange(len(shares))
        mean = np.add.reduceat(shares * option, self.first)
        distance = np.where(self.allowed, abs(option - mean[self.pipe] - 0.2), np.inf)
        return np.lexsort((distance, self.pipe))[self.first]

    def _simulate(self, sizes: Ints, near: _Design | None) -> _Design | None:
        network, x = self.network, self.base.copy()
        given, closed = self.given, self.links[self.absent[sizes]]
        design = replace(given, lower=given.lower.copy(), upper=given.upper.copy())
        design.curves = with_curves(given.curves, self.links, self.curves.take(sizes))
        design.lower[closed] = design.upper[closed] = 0.0
        states = []
        for t, period in enumerate(self.periods):
            start = near.states[t] if near else None
            state = self.simulator.solve(
                period, start=start, tolerance=1e-6, max_iterations=40, **design.arguments(t)
            )
            self.simulations += 1
            if not state.converged or self.problem.run.over():
                return None
            states.append(state)
            for columns, values in ((network.heads[t], state.head), (network.flows[t], state.flow)):
                x[columns[columns >= 0]] = values[columns >= 0]
        chosen = np.isin(np.arange(len(self.columns)), sizes)
        x[self.columns[self.columns >= 0]] = chosen[self.columns >= 0]
        return _Design(sizes, states, x, self.sides - self.matrix @ x, float(self.cost @ x))

    def _moves(self, design: _Design) -> tuple[Ints, Floats, Floats]:
        """(option, predicted change of cost, of each slack) for each pipe's next sizes."""
        options = np.flatnonzero(self.allowed)
        at = np.searchsorted(options, design.sizes)
        near = np.concatenate(
            [options[np.maximum(at - 1, 0)], options[np.minimum(at + 1, len(options) - 1)]]
        )
        old = np.tile(design.sizes, 2)
        real = (self.pipe[near] == self.pipe[old]) & (near != old)
        new, old = near[real], old[real]
        pipes, moves = self.pipe[new], np.arange(len(new))
        links = self.links[pipes]
        change = np.zeros((len(self.cost) + 1, len(new)))  # the last line takes column −1
        change[self.columns[new], moves], change[self.columns[old], moves] = 1.0, -1.0
        unit = np.zeros((len(self.links), self.network.flows.shape[1]))
        unit[np.arange(len(self.links)), self.links] = 1.0
        before, after = self.curves.take(old), self.curves.take(new)
        for t, state in enumerate(design.states):
            heads, flows = self.simulator.sensitivity(state, unit)
            self.simulations += 1
            # The extra loss that makes the old pipe act as the new one, the rest being linear.
            flow, give = state.flow[links], flows[pipes, links]
            loss, slope = before.evaluate(flow)
            extra = np.zeros(len(new))
            for _ in range(4):
                target, target_slope = after.evaluate(flow + give * extra)
                error = extra + loss + slope * give * extra - target
                extra -= error / (1 + (slope - target_slope) * give)
            extra = np.where(self.absent[new], -flow / np.minimum(give, -1e-12), extra)
            change[self.network.heads[t]] = heads[pipes].T * extra
            change[self.network.flows[t]] = flows[pipes].T * extra
            if (built := np.flatnonzero(self.absent[old])).size:
                self._predict_building(design, t, new, built, change)
        change = np.nan_to_num(change[:-1])
        return new, self.cost @ change, -(self.matrix @ change).T

    def _predict_building(
        self, design: _Design, t: int, new: Ints, built: Ints, change: Floats
    ) -> None:
        """A pipe that is not there has no sensitivity, so each is simulated."""
        columns = np.concatenate([self.network.heads[t], self.network.flows[t]])
        for move in built:
            if trial := self._simulate(self._changed(design, new[[move]]), design):
                change[columns, move] = (trial.x - design.x)[columns]

    def _changed(self, design: _Design, options: Ints) -> Ints:
        sizes = design.sizes.copy()
        sizes[self.pipe[options]] = options
        return sizes

    def _repair(self, design: _Design) -> _Design | None:
        while design.breach > 0:
            options, cost, slack = self._moves(design)
            price = np.maximum(cost, 1e-3 * abs(cost).sum() / max(len(cost), 1) + 1e-12)

            def worth(level: Floats, price: Floats = price, slack: Floats = slack) -> Floats:
                return (_breach(level) - _breach(level + slack)) / price

            for moves in self._candidates(design, options, slack, worth)[:_TRIALS]:
                trial = self._simulate(self._changed(design, moves), design)
                if trial and trial.breach < design.breach * (1 - 1e-6):
                    design = trial
                    break
            else:
                return None
        return design

    def _save(self, design: _Design) -> _Design | None:
        options, cost, slack = self._moves(design)

        def worth(level: Floats) -> Floats:
            # The saving that uses up the least of any margin leaves the most for others.
            used = (-slack / (level + 1e-12)).max(axis=1, initial=1e-3)
            return np.where(used <= 1, -cost / used, 0.0)

        candidates = self._candidates(design, options, slack, worth)[:_TRIALS]
        for moves in candidates + self._pairs(design, options, cost, slack):
            trial = self._simulate(self._changed(design, moves), design)
            if trial and trial.breach == 0 and trial.cost < design.cost:
                return trial
        return None

    def _candidates(
        self, design: _Design, options: Ints, slack: Floats, worth: Callable[[Floats], Floats]
    ) -> list[Ints]:
        """Moves taken greedily on the predictions alone: many at once, fewer, then single ones."""
        pipes, level = self.pipe[options], design.slack
        batch: list[int] = []
        first = merit = worth(level)
        while merit.max(initial=0) > 0 and len(batch) < 2 + len(self.links) // 6:
            batch.append(int(merit.argmax()))
            level = level + slack[batch[-1]]
            merit = np.where(np.isin(pipes, pipes[batch]), 0.0, worth(level))
        sizes = [size for size in (len(batch), len(batch) // 3) if size > 1]
        singles = [options[[move]] for move in np.argsort(-first)[:_TRIALS] if first[move] > 0]
        return [options[batch[:size]] for size in sizes] + singles

    def _pairs(self, design: _Design, options: Ints, cost: Floats, slack: Floats) -> list[Ints]:
        saving = np.flatnonzero(cost < 0)
        if not len(saving):
            return []
        after, pipes = design.slack + slack[saving], self.pipe[options]
        fits = (cost[saving, None] + cost < 0) & (pipes[saving, None] != pipes)
        if after.size:
            worst = after.argmin(axis=1)
            fits &= after[np.arange(len(saving)), worst][:, None] + slack[:, worst].T >= 0
        first, second = np.nonzero(fits)
        order = np.argsort(cost[saving[first]] + cost[second], kind="stable")[:2000]
        first, second = first[order], second[order]
        good = np.flatnonzero((after[first] + slack[second]).min(axis=1, initial=0) >= 0)
        return [options[[saving[first[i]], second[i]]] for i in good[:_TRIALS]]
