"""From the active part of a Pyomo model to a `Program`, and from a point back to the model."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, Objective, SOSConstraint, Suffix, value
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numeric_expr import LinearExpression
from scipy import sparse

from pyomo_wdn.algebra.curves import Curves
from pyomo_wdn.algebra.expressions import Hints, Reader, Unsupported, evaluate, number
from pyomo_wdn.algebra.forms import Columns, Row, Sum
from pyomo_wdn.algebra.ordered_sets import OrderedSet
from pyomo_wdn.algebra.program import Products, Program, Sums
from pyomo_wdn.arrays import Floats, Ints
from pyomo_wdn.errors import ModelError

_READ_OR_HARMLESS = (Block, Constraint, Objective, SOSConstraint, Suffix)


class ImpliedBound:
    """Marks a variable's bound that the model's rows imply. Our solvers derive their own."""

    __slots__ = ()


def stated_bounds(variable: Any) -> tuple[float, float]:
    """A variable's domain and bounds, without any implied one."""
    lower, upper = variable.domain.bounds()
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    # The public `lower` and `upper` wrap the bound in an expression, which hides the marker.
    if variable._lb is not None and not isinstance(variable._lb, ImpliedBound):
        lower = max(lower, value(variable._lb))
    if variable._ub is not None and not isinstance(variable._ub, ImpliedBound):
        upper = min(upper, value(variable._ub))
    return lower, upper


class Translation:
    """A model's `program`, and the components behind its columns and rows.

    The program minimises; `sign` is −1 where the model maximises. Its first rows are the
    `constraints`. `contradiction` says why a fixed variable makes the model infeasible.

    With `several` objectives, they are `goals` · x + `offsets`, all to be minimised, and the
    program's own is the spare column `level`.
    """

    def __init__(
        self,
        model: Any,
        hints: Hints | None = None,
        several: bool = False,
        each_row: Callable[[], None] = lambda: None,
    ) -> None:
        self._each_row = each_row  # it may raise, to end the reading
        _refuse_other_components(model)
        self.objectives = objectives = list(model.component_data_objects(Objective, active=True))
        names = ", ".join(objective.name for objective in objectives) or "none"
        if several and len(objectives) < 2:
            raise ModelError(f"a front needs two or more active objectives, but there is {names}")
        if len(objectives) > 1 and not several:
            raise ModelError(
                f"only one objective may be active, but there are {names}; wdn.pareto takes several"
            )
        self.objective = objectives[0] if len(objectives) == 1 else None
        self.sign = 1.0 if self.objective is None else float(self.objective.sense)
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        self._sets = list(model.component_data_objects(SOSConstraint, active=True))
        self.ordered_sets: list[OrderedSet] = []
        self.variables: list[Any] = []
        self.contradiction: str | None = None
        self._index: dict[int, int | None] = {}
        self._bounds: dict[tuple[int, int, int], tuple[float, float]] = {}
        self._columns = Columns()
        self._origin: dict[int, Any] = {}
        self._hints = hints or Hints()
        self._reader = Reader(self._columns, self._visit, self._hints)
        with PauseGC():
            self.program = self._read()
        # On a large model, these take several times the memory of the program.
        del self._reader, self._columns, self._hints, self._bounds
        self.variable_columns = self.columns(self.variables)

    def _visit(self, variable: Any) -> int | None:
        key = id(variable)
        if (column := self._index.get(key, -1)) != -1:
            return column
        # Many variables may share one bound that is costly to evaluate.
        shared = id(variable._lb), id(variable._ub), id(variable._domain)
        if shared not in self._bounds:
            self._bounds[shared] = stated_bounds(variable)
        lower, upper = self._bounds[shared]
        integer = variable.is_integer()
        if not (integer or variable.is_continuous()):
            raise Unsupported(f"the domain of {variable.name} is neither real nor integer")
        if math.isnan(lower) or math.isnan(upper):
            raise Unsupported(f"a bound of {variable.name} is not a number")
        if variable.fixed:
            self._index[key] = None
            at = number(variable)
            nearest = min(max(round(at) if integer else at, lower), upper)
            if abs(at - nearest) > 1e-6 * max(1, abs(nearest)):
                self.contradiction = f"{variable.name} is fixed outside its domain, at {at:g}"
        else:
            self._index[key] = self._columns.add(lower, upper, integer)
            self.variables.append(variable)
        return self._index[key]

    def _sum(self, component: Any, expression: Any) -> Sum:
        start = len(self._columns.lower)
        try:
            total = self._reader.linear(expression)
            if not math.isfinite(total.constant + sum(total.linear.values())):
                raise Unsupported("a coefficient is not finite")
        except Unsupported as error:
            raise ModelError(f"{component.name}: {error}") from None
        except RecursionError:
            raise ModelError(f"{component.name}: the expression is nested too deeply") from None
        for column in range(start, len(self._columns.lower)):
            self._origin[column] = component
        return total

    def _row(self, constraint: Any, parts: tuple[Any, Any, Any]) -> Row:
        self._each_row()
        lower, body, upper = parts
        total = self._sum(constraint, body)
        lower = -math.inf if lower is None else lower - total.constant
        return lower, total, math.inf if upper is None else upper - total.constant

    def _read(self) -> Program:
        parts = [_parts(constraint) for constraint in self.constraints]
        # What `violation` measures each against. The program's limits also hold the constants.
        ends = ([abs(end) for end in (low, high) if end is not None] for low, _, high in parts)
        self.scales = np.array([max(1, min(sizes, default=1)) for sizes in ends], float)
        # Plain linear rows come first, since the groups they form shape the nonlinear terms.
        rows: dict[int, Row] = {}
        for i, constraint in enumerate(self.constraints):
            if parts[i][1].__class__ is LinearExpression:
                rows[i] = self._row(constraint, parts[i])
                self._note_group(rows[i])
        for i, constraint in enumerate(self.constraints):
            if i not in rows:
                rows[i] = self._row(constraint, parts[i])
        for block, zero in self._hints.zeros:
            rows[len(rows)] = self._row(block, (0.0, zero, 0.0))
        for constraint in self._sets:
            for row in self._ordered_set(constraint).rows:
                rows[len(rows)] = row
        for variable in self._hints.variables:
            self._visit(variable)
        goal = Sum() if self.objective is None else self._sum(self.objective, self.objective.expr)
        ordered = [rows[i] for i in range(len(rows))]
        if len(self.objectives) > 1:
            goals = [Sum().add(self._sum(o, o.expr), float(o.sense)) for o in self.objectives]
            ordered += [(-math.inf, total, math.inf) for total in goals]
            self.level = self._columns.add(-math.inf, math.inf, False, depth=1)
            self.goals = _matrix(goals, self.level + 1).toarray()
            self.offsets = np.array([total.constant for total in goals])
            goal = Sum(0.0, {self.level: 1.0})
        return _assemble(self._columns, ordered, goal, self.sign)

    def _ordered_set(self, constraint: Any) -> OrderedSet:
        start = len(self._columns.lower)
        try:
            self.ordered_sets.append(found := OrderedSet(constraint, self._columns, self._visit))
        except Unsupported as error:
            raise ModelError(f"{constraint.name}: {error}") from None
        self._origin |= dict.fromkeys(range(start, len(self._columns.lower)), constraint)
        self._note_group(found.rows[0])
        return found

    def _note_group(self, row: Row) -> None:
        lower, total, upper = row
        columns, members = self._columns, tuple(total.linear)
        if (
            lower == upper != 0
            and members
            and all(coefficient == lower for coefficient in total.linear.values())
            and all(columns.lower[c] >= 0 and c not in columns.group_of for c in members)
            and len({columns.integer[c] for c in members}) == 1
        ):
            columns.group_of.update(dict.fromkeys(members, members))

    def columns(self, variables: Sequence[Any]) -> Ints:
        """Each variable's column, or −1 if it is fixed or in no active row."""
        found = (self._index.get(id(variable)) for variable in variables)
        return np.array([-1 if column is None else column for column in found], int)

    def describe(self, column: int) -> str:
        """A column in the user's words, with a constraint in which it is nonlinear."""
        if self.program.depth[column]:
            return f"{self._origin[column].name}: a nonlinear term"
        curves, products = self.program.curves, self.program.products
        arguments = (products.left == column) | (products.right == column)
        arguments |= products.result == column
        terms = [*curves.result[curves.argument == column], *products.defined[arguments]]
        variable = self.variables[np.searchsorted(self.variable_columns, column)]
        return f"{self._origin[min(terms, default=column)].name}: the variable {variable.name}"

    def values(self, x: Floats) -> list[tuple[Any, float]]:
        return list(zip(self.variables, (x[self.variable_columns] + 0.0).tolist(), strict=True))

    def current_point(self) -> Floats:
        """The model's values, with NaN where there is none."""
        x = np.full(self.program.size, np.nan)
        x[self.variable_columns] = np.array([v.value for v in self.variables], float)
        for ordered in self.ordered_sets:
            ordered.complete(x)
        return x

    def holds(self, x: Floats, tolerance: float, only: Sequence[Any] | None = None) -> bool:
        """Whether Pyomo's own evaluation finds the objective defined and each constraint met.

        `only` lists the objectives and constraints to evaluate, if not all.
        """
        parts = [*self.objectives, *self.constraints] if only is None else only
        if not (parts or self.ordered_sets):
            return True
        with PauseGC(), assigned(self.values(x)):
            if any(
                math.isnan(_evaluate(objective.expr))
                for objective in parts
                if objective.ctype is Objective
            ):
                return False
            if any(ordered.violation() > tolerance for ordered in self.ordered_sets):
                return False
            return all(violation(c) <= tolerance for c in parts if c.ctype is not Objective)


@contextmanager
def assigned(values: Sequence[tuple[Any, float]]) -> Iterator[None]:
    """Give variables values for a while. Going round `set_value` keeps their stale flags."""
    saved = [variable._value for variable, _ in values]
    try:
        for variable, new in values:
            variable._value = new
        yield
    finally:
        for (variable, _), old in zip(values, saved, strict=True):
            variable._value = old


def violation(constraint: Any) -> float:
    """How far the model's values break a constraint, relative to limits above one."""
    lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    level = _evaluate(body)
    if lower is not None and level < lower:
        return (lower - level) / max(1, abs(lower))
    if upper is not None and level > upper:
        return (level - upper) / max(1, abs(upper))
    return math.inf if math.isnan(level) else 0.0


def _evaluate(expression: Any) -> float:
    try:
        try:
            return float(evaluate(expression))
        except (RecursionError, AttributeError):  # too deep, or with an argument that is no number
            return float(expression())
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def _parts(constraint: Any) -> tuple[Any, Any, Any]:
    try:
        return constraint.to_bounded_expression(evaluate_bounds=True)
    except ValueError as error:
        raise ModelError(f"{constraint.name}: {error}") from None


def _refuse_other_components(model: Any) -> None:
    if not model.is_constructed():
        raise ModelError(f"{model.name} is abstract: call create_instance() first")
    for block in model.block_data_objects(active=True):
        for component in block.component_objects(active=True, descend_into=False):
            kind = component.ctype
            if isinstance(component, ActiveComponent) and kind not in _READ_OR_HARMLESS:
                raise ModelError(
                    f"{component.name}: {kind.__name__} components are not supported; "
                    "transform them into constraints first"
                )


def _matrix(sums: Sequence[Sum], size: int) -> sparse.csr_array:
    starts = np.cumsum([0, *(len(total.linear) for total in sums)])
    columns = np.array([column for total in sums for column in total.linear], int)
    values = np.array([a for total in sums for a in total.linear.values()], float)
    return sparse.csr_array((values, columns, starts), shape=(len(sums), size))


def _assemble(columns: Columns, rows: list[Row], goal: Sum, sign: float) -> Program:
    size = len(columns.lower)
    used = {curve.argument for _, curve in columns.curves}
    used.update(column for product in columns.products for column in product[:3])
    used.update(column for _, total, _ in rows for column in total.linear)
    used.update(goal.linear, (column for total in columns.sums.values() for column in total.linear))
    lower, upper = np.array(columns.lower, float), np.array(columns.upper, float)
    sums = {}
    for column, total in columns.sums.items():
        if column in used or lower[column] > -math.inf:
            sums[column] = total
            rows.append((-total.constant, Sum(0.0, {**total.linear, column: -1}), -total.constant))
        else:  # it was absorbed into the arcs of a curve
            lower[column] = upper[column] = 0.0
    integer = np.array(columns.integer, bool)
    result, left, right, quotient = np.array(columns.products, int).reshape(-1, 4).T
    return Program(
        lower=lower,
        upper=upper,
        integer=integer,
        depth=np.array(columns.depth, int),
        matrix=_matrix([total for _, total, _ in rows], size),
        row_lower=np.array([row[0] for row in rows], float),
        row_upper=np.array([row[2] for row in rows], float),
        cost=sign * _matrix([goal], size).toarray()[0],
        offset=sign * goal.constant,
        curves=Curves(columns.curves, integer),
        products=Products(result, left, right, quotient.astype(bool)),
        sums=Sums(
            np.array(list(sums), int),
            _matrix(list(sums.values()), size),
            np.array([total.constant for total in sums.values()], float),
        ),
        sos1_sets=[np.array(group) for group in dict.fromkeys(columns.group_of.values())],
    )
