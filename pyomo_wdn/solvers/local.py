"""`wdn.local`: Ipopt from several starts. It claims neither optimality nor infeasibility."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.common.config import PositiveInt

from pyomo_wdn.arrays import Floats
from pyomo_wdn.solvers.base import Solver, options
from pyomo_wdn.solvers.heuristics import Heuristics
from pyomo_wdn.solvers.legacy import register
from pyomo_wdn.solvers.problem import Problem
from pyomo_wdn.solvers.run import Outcome, Run, Status


@register("wdn.local", "Ipopt with exact derivatives and multi-start")
class LocalSolver(Solver):
    """Integers are relaxed, rounded and fixed; pipe sizes are then improved on the simulator."""

    CONFIG = options(
        starts=(5, PositiveInt, "The number of starts: the model's values, then random points."),
        max_iterations=(500, PositiveInt, "Ipopt's iteration limit for each solve."),
    )

    def _solve(self, model: Any, config: Any, run: Run) -> Outcome:
        problem = Problem(model, config, run)
        starts = iterations = 0
        if not problem.empty:
            heuristics = Heuristics(problem, config.max_iterations)
            for starts, start in enumerate(_starts(problem, heuristics), 1):
                if problem.program.integer.any():
                    heuristics.search(heuristics.local.relaxed(start, problem.box))
                else:
                    heuristics.try_integers(start)
                best = problem.translation.sign * problem.value
                found = "none" if problem.best is None else f"{best:,.9g}"
                run.log(f"start {starts:>3}  {run.elapsed:8.2f} s  best {found}")
            iterations = heuristics.local.iterations
        status: Status = "no_solution" if problem.best is None else "feasible"
        message = (problem.empty or "no start led to a solution") if problem.best is None else ""
        return problem.outcome(
            status, run.stop, {"starts": starts, "iterations": iterations}, message=message
        )


def _starts(problem: Problem, heuristics: Heuristics) -> Iterator[Floats]:
    box, program = problem.box, problem.translation.program
    x = centre = problem.first_point()
    spread = 10 * (1 + abs(centre))
    lower = np.where(np.isinf(box.lower), centre - spread, box.lower)
    upper = np.where(np.isinf(box.upper), centre + spread, box.upper)
    for _ in range(problem.config.starts):
        if problem.run.over():
            return
        for members in program.groups:
            x[members] /= x[members].sum() or 1.0
        yield program.lift(heuristics.simulate(x)[0])
        x = lower + (upper - lower) * problem.random.random(program.size)
