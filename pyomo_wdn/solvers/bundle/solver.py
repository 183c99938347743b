"""`wdn.bundle`: a local method, which claims neither optimality nor infeasibility."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.common.config import In, PositiveInt

from pyomo_wdn.arrays import Floats
from pyomo_wdn.backends.linear import BACKENDS, open_backend
from pyomo_wdn.errors import ModelError
from pyomo_wdn.solvers.base import Solver, options
from pyomo_wdn.solvers.bundle.trust import BundleSearch
from pyomo_wdn.solvers.legacy import register
from pyomo_wdn.solvers.problem import Problem
from pyomo_wdn.solvers.run import Outcome, Run, Status


@register("wdn.bundle", "Two-stage decomposition with a bundle-trust search, for split pipes")
class BundleSolver(Solver):
    """Searches the loop flows; at each, an LP gives the best lengths, heads and pump heads."""

    CONFIG = options(
        starts=(20, PositiveInt, "The number of starts: the model's design, then random ones."),
        max_iterations=(300, PositiveInt, "The most inner LPs for one descent."),
        backend=("highs", In(BACKENDS), "The LP solver: 'highs' or 'gurobi'."),
    )

    def _solve(self, model: Any, config: Any, run: Run) -> Outcome:
        problem = Problem(model, config, run)
        counts = {"starts": 0, "lp_solves": 0}
        if not problem.empty:
            _refuse_integers(problem)
            search = BundleSearch(problem, problem.box, open_backend(config.backend))
            for counts["starts"], start in enumerate(_starts(problem), 1):
                search.search(start, config.max_iterations)
                best = problem.translation.sign * problem.value
                found = "none" if problem.best is None else f"{best:,.9g}"
                run.log(f"start {counts['starts']:>3}  {run.elapsed:8.2f} s  best {found}")
            counts["lp_solves"] = search.stages.solves
        status: Status = "no_solution" if problem.best is None else "feasible"
        message = (problem.empty or "no start led to a solution") if problem.best is None else ""
        return problem.outcome(status, run.stop, counts, message=message)


def _refuse_integers(problem: Problem) -> None:
    translation, box = problem.translation, problem.box
    undecided = (problem.program.integer & (box.lower < box.upper))[translation.variable_columns]
    if undecided.any():
        name = translation.variables[undecided.argmax()].name
        raise ModelError(
            f"wdn.bundle takes continuous models, but {name} is an integer: "
            "use split=True, fix it, or use wdn.global"
        )


def _starts(problem: Problem) -> Iterator[Floats]:
    """The steady states of designs, since most flows that merely balance suit no design."""
    box, program, random = problem.box, problem.program, problem.random
    x = centre = problem.first_point()
    spread = 10 * (1 + abs(centre))
    lower = np.where(np.isinf(box.lower), centre - spread, box.lower)
    upper = np.where(np.isinf(box.upper), centre + spread, box.upper)
    for _ in range(problem.config.starts):
        if problem.run.over():
            return
        for members in program.groups:
            x[members] /= x[members].sum() or 1.0
        for network in (network for network in problem.networks if network.simulator):
            states = network.simulate(x, tolerance=1e-8)
            x = network.with_states(x, states) if states[-1].converged else x
        yield x
        x = lower + (upper - lower) * random.random(program.size)
        for members in program.groups:
            x[members] = np.arange(len(members)) == x[members].argmax()
