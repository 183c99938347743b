"""One objective's whole search: the bounding methods that apply, in turns with the tree.

The best of their bounds counts. Presolve is the tree's first turn, after the early plug-ins.
"""

from collections import Counter
from typing import Any

import numpy as np

from pyomo_wdn import tuning
from pyomo_wdn.search import primal
from pyomo_wdn.search.finite_bounds import search_for_bounds
from pyomo_wdn.search.obbt import bound_columns, refuse_unbounded, unbounded_columns
from pyomo_wdn.search.plugins import BoundingMethod
from pyomo_wdn.search.problem import Problem
from pyomo_wdn.search.subtrees import SharedTree
from pyomo_wdn.search.tree import Tree


class Portfolio:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.run = problem, problem.run
        self.tree: Tree | None = None
        self.methods: list[BoundingMethod] = []
        self.empty = bool(problem.empty)  # the root has no solution below the cutoff
        self.stalled = False  # the tree cannot start
        self._timed: Counter[BoundingMethod] = Counter()

    @property
    def searches(self) -> list[Any]:
        return [self.tree, *self.methods] if self.tree else self.methods

    @property
    def branching(self) -> bool:
        """Whether the search is past its root, so that a limit on nodes applies."""
        return bool(self.tree or (self.methods and self.problem.presolved))

    @property
    def bound(self) -> float:
        problem = self.problem
        if problem.empty and problem.best is not None:  # it is feasible only within the tolerance
            return -np.inf
        root = np.inf if self.empty else -np.inf if self.tree else problem.least_cost(problem.box)
        proven = max([root, *(search.bound for search in self.searches)])
        return min(proven, problem.pruned, problem.value)

    @property
    def open(self) -> int:
        return len(max(self.searches, key=lambda s: s.bound).open) if self.searches else 0

    @property
    def nodes(self) -> int:
        return sum(search.nodes for search in self.searches)

    @property
    def solves(self) -> int:
        return sum(search.solves for search in self.searches)

    @property
    def unbounded(self) -> bool:
        return any(search.unbounded for search in self.searches)

    @property
    def finished(self) -> bool:
        exhausted = (self.tree or self.stalled) and all(search.finished for search in self.searches)
        return bool(exhausted or self.empty or self.unbounded or self.bound >= self.problem.cutoff)

    def start(self) -> None:
        """Find and start the plug-ins that can work at this stage."""
        problem = self.problem
        if not self.empty:
            if not problem.presolved:
                problem.offer(problem.translation.current_point())
            self.methods = problem.applied(problem.plugins.bounding_methods)
            self._start_heuristics()
            primal.start(problem, self.methods)

    def _start_heuristics(self) -> None:
        if self.problem.options.heuristics:
            wait = any(method.finds_solutions and not method.finished for method in self.methods)
            ready = (h for h in self.problem.heuristics if h.early or h.quick or not wait)
            primal.start(self.problem, ready)

    def step(self) -> None:
        if (method := next(filter(self._is_due, self.methods), None)) is not None:
            began = self.run.elapsed
            method.step()
            self._timed[method] += self.run.elapsed - began  # type: ignore[assignment]
            if not self.finished:
                self._start_heuristics()
        elif self.tree is None:
            self.open_root()
        else:
            self.tree.step()

    def _seconds(self, method: BoundingMethod) -> float:
        return method.seconds or self._timed[method]

    def _is_due(self, method: BoundingMethod) -> bool:
        """Whichever of a method and the tree has the better bound gets more of the work."""
        tree = self.tree
        if method.finished or self.stalled or (tree and tree.finished):
            return not method.finished
        each = tuning.LP_SECONDS + tuning.ROW_SECONDS * self.problem.program.matrix.shape[0]
        allowed = each * max(tree.solves if tree else 0, tuning.ROOT_SOLVES) + method.head_start
        # A large LP takes much time and memory, so even the first one waits for a better bound.
        if tree and (tree.nodes or (self.problem.is_large and method.bound > tree.bound)):
            allowed *= method.lead(tree.bound)
        return self._seconds(method) < allowed

    def open_root(self) -> None:
        """Presolve, add the root's cuts, and plant the tree."""
        problem = self.problem
        if not problem.presolved:
            problem.presolve()
            # On a run, LPs may take all the time in failing to bound the variables. So methods
            # that need no such bounds get their turn first.
            unbounded_run = problem.checks and len(unbounded_columns(problem.program, problem.box))
            if unbounded_run and problem.best is not None and not problem.empty:
                self.methods = problem.applied(problem.plugins.bounding_methods)
                primal.start(problem, self.methods)
                if self.methods:
                    return
        self.empty = bool(problem.empty) or not self._bound_variables()
        unbounded = len(unbounded_columns(problem.program, problem.box))
        self.stalled = bool(unbounded) and not self.run.over()
        if not (self.empty or self.stalled or self.run.over()):
            problem.add_root_cuts()
            # Workers cannot make the feasibility checks, and would prune by unchecked points.
            shared = self.run.workers.parallel and not problem.checks
            self.tree = (SharedTree if shared else Tree)(problem).add(problem.box)
            self.start()
            if problem.is_large and problem.best is None and problem.options.heuristics:
                with self.run.share(tuning.BEFORE_LARGE_LP):
                    primal.search(problem, problem.first_point())

    def _bound_variables(self) -> bool:
        """Give every nonlinear column finite bounds. False if the box turns out empty."""
        problem = self.problem
        for with_solution in (False, True):
            if self.run.over() or not len(unbounded_columns(problem.program, problem.box)):
                return True
            if with_solution:  # the objective's value may be all that limits a variable
                primal.search(problem, problem.first_point())
            if not bound_columns(problem, problem.prune()):
                return False
        if not search_for_bounds(problem):
            return False
        # A design that a check has confirmed is worth returning, even without a bound.
        if not problem.checks or problem.best is None:
            refuse_unbounded(problem)
        return True
