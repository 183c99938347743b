"""OBBT on one period at a time, whose LPs are a small fraction of the whole.

Each period keeps its own copy of the integers, and the rows that join periods are left out. Both
only add points, so the bounds hold for the whole.
"""

from dataclasses import replace

import numpy as np

from pyomo_wdn.algebra.program import Box, Program
from pyomo_wdn.algebra.relaxation import Start
from pyomo_wdn.algebra.separation import separate
from pyomo_wdn.arrays import Bools
from pyomo_wdn.backends.linear import LinearBackend
from pyomo_wdn.solvers.problem import Task
from pyomo_wdn.solvers.spatial.node import Bounding, Target
from pyomo_wdn.solvers.spatial.tightening import tighten_by_optimisation


class ByPeriod:
    def __init__(self, task: Task, program: Program, backend: LinearBackend) -> None:
        self.task = task
        self.parts = []
        flows = np.concatenate([network.flows.ravel() for network in task.networks])
        self.covered = np.zeros(program.size, bool)
        for part in separate(program, shared=program.whole):
            own = Task(part.program, Box.around(part.program), task.run, task.tolerance)
            bounding = Bounding(Target(own, 0.0, 0.0), backend)
            # The terms of the whole, such as a ratio of sums, belong to no period.
            if np.isin(part.copies[0], flows).any():
                self.parts.append((bounding, part.copies))
                self.covered[np.concatenate(part.copies)] = True

    @classmethod
    def of(cls, task: Task, backend: LinearBackend) -> "ByPeriod | None":
        """None unless the model has a network with several periods."""
        if all(len(network.heads) == 1 for network in task.networks):
            return None
        program = task.relaxed_program()
        rows = np.flatnonzero(~_joins_periods(task, program))
        program = replace(
            program,
            lower=task.box.lower,
            upper=task.box.upper,
            matrix=program.matrix[rows],
            row_lower=program.row_lower[rows],
            row_upper=program.row_upper[rows],
        )
        return cls(task, program, backend)

    @property
    def solves(self) -> int:
        return sum(bounding.relaxation.solves for bounding, _ in self.parts)

    def tighten(self, box: Box, until: float = np.inf) -> bool:
        """One round over all periods. False if the box is empty."""
        run = self.task.run
        for bounding, copies in self.parts:
            done: dict[bytes, Box] = {}
            for columns in copies:
                lower, upper = box.lower[columns], box.upper[columns]
                if (key := lower.tobytes() + upper.tobytes()) not in done:
                    done[key] = own = Box.around(
                        replace(bounding.program, lower=lower, upper=upper)
                    )
                    if not (
                        bounding.propagator.tighten(own)
                        and tighten_by_optimisation(
                            bounding.relaxation,
                            own,
                            Start(),
                            np.inf,
                            bounding.arguments(own),
                            run,
                            until,
                        )
                        and bounding.propagator.tighten(own)
                    ):
                        return False
                box.lower[columns], box.upper[columns] = done[key].lower, done[key].upper
        return self.task.propagator.tighten(box)


def _joins_periods(task: Task, program: Program) -> Bools:
    first, last = np.full(program.size, np.inf), np.full(program.size, -np.inf)
    for network in task.networks:
        for t, columns in enumerate(np.hstack([network.heads, network.flows, network.outflows])):
            first[columns[columns >= 0]] = last[columns[columns >= 0]] = t
    entries = program.matrix.tocoo()
    earliest, latest = np.full(entries.shape[0], np.inf), np.full(entries.shape[0], -np.inf)
    np.minimum.at(earliest, entries.row, first[entries.col])
    np.maximum.at(latest, entries.row, last[entries.col])
    return earliest < latest
