"""Local search over pipe sizes, on the simulator and its sensitivities.

Each step predicts, for every pipe one size up or down, how all the model's linear limits on heads,
flows and choices would move. It repairs a design that breaks them, then takes the best saving of
one or two changes that a simulation confirms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_wdn import tuning
from pyomo_wdn.arrays import Floats, Ints
from pyomo_wdn.blocks.bridge import ModelNetwork
from pyomo_wdn.blocks.choices import SizeOptions, joined_curves, with_curves
from pyomo_wdn.hydraulics import State
from pyomo_wdn.search.task import Task

_NONE: Ints = np.empty(0, int)
_Worth = Callable[[Floats, Floats, Ints], Floats]


@dataclass
class SizedDesign:
    """An option for each pipe. `state` holds all the heads, then all the flows."""

    sizes: Ints
    states: list[State]
    state: Floats
    slack: Floats
    cost: float

    @property
    def violation(self) -> float:
        return float(_violation(self.slack))


@dataclass
class _Moves:
    """A line for each option: the change of cost, and of the `level` of each slack at risk."""

    options: Ints
    cost: Floats
    slack: Floats
    level: Floats


def _violation(slack: Floats) -> Floats:
    return np.maximum(-slack, 0).sum(axis=-1)


def _arrays(matrix: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
    """With one type of index, since SciPy chooses its own by the matrix's size."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


def _load_kernels() -> Any:
    from pyomo_wdn.heuristics.sizing import kernels

    one, first = np.ones((1, 1)), np.zeros(1, np.int64)
    matrix = _arrays(sparse.csr_array(one))
    kernels.scale_rows(one, first, one[0], one)
    kernels.limits_at_risk(matrix, one, matrix, one[0])
    return kernels


class Resizing:
    def __init__(self, problem: Task, network: ModelNetwork, parts: list[SizeOptions]) -> None:
        assert network.simulator is not None
        self.problem, self.network, self.simulator = problem, network, network.simulator
        self.simulations = 0
        with problem.run.paused():
            self._kernels = _load_kernels()
        self._seen: set[bytes] = set()
        box = problem.box
        self.links = np.concatenate([part.links for part in parts])
        # One option for each size of each pipe; a pipe's options are consecutive.
        counts = np.array([part.count for part in parts for _ in part.links])
        self.first, self.pipe = (
            np.cumsum(counts) - counts,
            np.repeat(np.arange(len(counts)), counts),
        )
        choices = [y for part in parts for y in part.choices]
        self.columns = columns = network.translation.columns(choices)
        stated = np.array([y.fixed and y.value > 0.5 for y in choices])
        self.allowed = np.where(columns >= 0, box.upper[columns] > 0, stated)
        self.absent = np.concatenate([part.diameters for part in parts]) == 0
        self.curves = joined_curves([part.curves for part in parts])
        self._read_limits()
        # By pipe, the option to keep it as it is, or −1.
        kept = np.flatnonzero(np.concatenate([part.kept for part in parts]) & self.allowed)
        self.as_it_is = np.full(len(counts), -1)
        self.as_it_is[self.pipe[kept]] = kept

    @classmethod
    def of(cls, problem: Task, network: ModelNetwork) -> "Resizing | None":
        few = tuning.RESIZE_FEW_SHARES
        parts = [p for p in network.sized_pipes if not p.split or len(p.choices) > few]
        return cls(problem, network, parts) if parts else None

    def _read_limits(self) -> None:
        """The rows and bounds on heads, flows and choices, as slack = side − matrix · x ≥ 0."""
        program, network = self.problem.original, self.network
        self.state_columns = np.concatenate([network.heads.ravel(), network.flows.ravel()])
        state = self.state_columns[self.state_columns >= 0]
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
        # An empty last column stands for the variables that are fixed.
        matrix = sparse.hstack([sparse.diags(scale) @ matrix, np.zeros((len(scale), 1))], "csc")
        self.on_state = sparse.csr_array(matrix[:, self.state_columns])
        self.on_choice = sparse.csr_array(matrix[:, self.columns].T)
        self.sides = sides[sides < np.inf] * scale + 1e-9
        cost = np.append(program.cost, 0.0)
        self.state_cost, self.choice_cost = cost[self.state_columns], cost[self.columns]

    def start(self, x: Floats) -> SizedDesign | None:
        """The design nearest to x, whose other decisions then hold until the next start."""
        self.base, self.periods = np.nan_to_num(x), self.network.periods(x)
        built = self.base.copy()
        built[self.columns[self.absent & (self.columns >= 0)]] = 0.0
        self.given = self.network.design(built)
        return self.simulate(self._nearest(x), None)

    def descend(self, design: SizedDesign | None, kept: Ints = _NONE) -> list[SizedDesign]:
        """Ever cheaper designs that meet the limits. The `kept` pipes change only at the end."""
        design, path = design and self._repair(design, kept), []
        while design and design.sizes.tobytes() not in self._seen:
            path.append(design)
            if not len(kept):
                self._seen.add(design.sizes.tobytes())
            design = self._save(design, kept)
            if design is None and len(kept):
                design, kept = path.pop(), _NONE
        return path

    def point(self, design: SizedDesign) -> Floats:
        x = np.append(self.base, 0.0)
        x[self.state_columns], x[self.columns] = design.state, 0.0
        x[self.columns[design.sizes]] = 1.0
        return x[:-1]

    def _nearest(self, x: Floats) -> Ints:
        """The sizes nearest to x's mean ones."""
        shares = np.where(self.columns >= 0, x[self.columns], self.allowed)
        option = np.arange(len(shares))
        mean = np.add.reduceat(shares * option, self.first)
        distance = np.where(
            self.allowed, abs(option - mean[self.pipe] - tuning.RESIZE_UPWARDS), np.inf
        )
        return np.lexsort((distance, self.pipe))[self.first]

    def simulate(self, sizes: Ints, near: SizedDesign | None) -> SizedDesign | None:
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
        levels = np.concatenate([*(s.head for s in states), *(s.flow for s in states)])
        chosen = np.bincount(sizes, minlength=len(self.columns))
        slack = self.sides - self.on_state @ levels - chosen @ self.on_choice
        cost = float(self.state_cost @ levels + self.choice_cost[sizes].sum())
        return SizedDesign(sizes, states, levels, slack, cost)

    def _moves(self, design: SizedDesign, kept: Ints) -> _Moves:
        """Each pipe's next options, with their predicted effects."""
        options = np.flatnonzero(self.allowed)
        at = np.searchsorted(options, design.sizes)
        near = np.concatenate(
            [options[np.maximum(at - 1, 0)], options[np.minimum(at + 1, len(options) - 1)]]
        )
        old = np.tile(design.sizes, 2)
        # Replacing a pipe has a price whatever the size, so keeping it is next to every larger one.
        free, now = self.as_it_is[self.pipe[options]], design.sizes[self.pipe[options]]
        jumps = options[
            ((options == free) | (now == free) & (options > free)) & ~np.isin(options, near)
        ]
        near, old = np.append(near, jumps), np.append(old, design.sizes[self.pipe[jumps]])
        real = (self.pipe[near] == self.pipe[old]) & (near != old) & ~np.isin(self.pipe[old], kept)
        new, old = near[real], old[real]
        links, pipes = np.unique(self.links[self.pipe[new]], return_inverse=True)
        unit = np.zeros((len(links), self.network.flows.shape[1]))
        unit[np.arange(len(links)), links] = 1.0
        before, after, links = self.curves.take(old), self.curves.take(new), links[pipes]
        change = np.empty((len(design.state), len(new)))
        rises, gains = (
            np.split(part, len(design.states))
            for part in np.split(change, [self.network.heads.size])
        )
        for state, rise, gain in zip(design.states, rises, gains, strict=True):
            heads, flows = self.simulator.sensitivity(state, unit)
            self.simulations += 1 + len(unit) // 12
            # The extra loss that makes the old pipe act as the new one, the rest being linear.
            flow, give = state.flow[links], flows[pipes, links]
            loss, slope = before.evaluate(flow)
            extra = np.zeros(len(new))
            for _ in range(4):
                target, target_slope = after.evaluate(flow + give * extra)
                error = extra + loss + slope * give * extra - target
                extra -= error / (1 + (slope - target_slope) * give)
            extra = np.where(self.absent[new], -flow / np.minimum(give, -1e-12), extra)
            extra = np.nan_to_num(extra, posinf=0.0, neginf=0.0)
            self._kernels.scale_rows(heads, pipes, extra, rise)
            self._kernels.scale_rows(flows, pipes, extra, gain)
        for move in np.flatnonzero(self.absent[old]):  # what is not there has no sensitivity
            trial = self.simulate(self._changed(design, new[[move]]), design)
            change[:, move] = trial.state - design.state if trial else 0.0
        direct = _arrays((self.on_choice[new] - self.on_choice[old]).T.tocsr())
        at_risk, effect = self._kernels.limits_at_risk(
            _arrays(self.on_state), change, direct, design.slack
        )
        cost = self.state_cost @ change + self.choice_cost[new] - self.choice_cost[old]
        return _Moves(new, cost, effect, design.slack[at_risk])

    def _changed(self, design: SizedDesign, options: Ints) -> Ints:
        sizes = design.sizes.copy()
        sizes[self.pipe[options]] = options
        return sizes

    def _repair(self, design: SizedDesign, kept: Ints) -> SizedDesign | None:
        while design.violation > 0:
            moves = self._moves(design, kept)
            cost = moves.cost
            price = np.maximum(cost, 1e-3 * abs(cost).sum() / max(len(cost), 1) + 1e-12)

            def worth(level: Floats, slack: Floats, which: Ints, price: Floats = price) -> Floats:
                return (_violation(level) - _violation(level + slack)) / price[which]

            for options in self._candidates(moves, worth)[: tuning.RESIZE_TRIALS]:
                trial = self.simulate(self._changed(design, options), design)
                if trial and trial.violation < design.violation * (1 - 1e-6):
                    design = trial
                    break
            else:
                return None
        return design

    def _save(self, design: SizedDesign, kept: Ints) -> SizedDesign | None:
        moves = self._moves(design, kept)

        def worth(level: Floats, slack: Floats, which: Ints) -> Floats:
            # The saving that uses up the least of any margin leaves the most for others.
            used = (slack * (-1 / (level + 1e-12))).max(axis=1, initial=1e-3)
            return np.where(used <= 1, -moves.cost[which] / used, 0.0)

        for find in (lambda: self._candidates(moves, worth), lambda: self._swaps(moves)):
            for options in find()[: tuning.RESIZE_TRIALS]:
                trial = self.simulate(self._changed(design, options), design)
                if trial and trial.violation == 0 and trial.cost < design.cost:
                    return trial
        return None

    def _candidates(self, moves: _Moves, worth: _Worth) -> list[Ints]:
        """Moves taken greedily on the predictions alone: many at once, fewer, then single ones."""
        merit = worth(moves.level, moves.slack, np.arange(len(moves.cost)))
        best = np.argsort(-merit, kind="stable")[: tuning.RESIZE_SHORTLIST]
        best = best[merit[best] > 0]
        options, slack, merit, level = (
            moves.options[best],
            moves.slack[best],
            merit[best],
            moves.level,
        )
        batch: list[int] = []
        while merit.max(initial=0) > 0 and len(batch) < 2 + len(self.links) // tuning.RESIZE_BATCH:
            batch.append(int(merit.argmax()))
            level = level + slack[batch[-1]]
            free = (merit > 0) & (self.pipe[options] != self.pipe[options[batch[-1]]])
            merit = np.zeros(len(best))
            merit[free] = worth(level, slack[free], best[free])
        sizes = [size for size in (len(batch), len(batch) // 3) if size > 1]
        return [options[batch[:size]] for size in sizes] + list(
            options[: tuning.RESIZE_TRIALS, None]
        )

    def _swaps(self, moves: _Moves) -> list[Ints]:
        """Savings that another move pays for: several such pairs at once, then single ones."""
        cost, slack, pipes = moves.cost, moves.slack, self.pipe[moves.options]
        saving = np.flatnonzero(cost < 0)
        after = moves.level + slack[saving]
        fits = (cost[saving, None] + cost < 0) & (pipes[saving, None] != pipes)
        if after.size:
            worst = after.argmin(axis=1)
            fits &= after[np.arange(len(saving)), worst][:, None] + slack[:, worst].T >= 0
        first, second = np.nonzero(fits)
        order = np.argsort(cost[saving[first]] + cost[second], kind="stable")[: tuning.RESIZE_PAIRS]
        first, second = first[order], second[order]
        good = (after[first] + slack[second]).min(axis=1, initial=0) >= 0
        pairs = np.column_stack([saving[first[good]], second[good]])
        batch: list[int] = []
        level = moves.level
        for pair in pairs[: tuning.RESIZE_SHORTLIST]:
            then = level + slack[pair].sum(axis=0)
            if then.min(initial=0) >= 0 and not set(pipes[pair]) & set(pipes[batch]):
                batch, level = [*batch, *pair], then
        return [moves.options[batch]] * (len(batch) > 2) + list(
            moves.options[pairs[: tuning.RESIZE_TRIALS]]
        )
