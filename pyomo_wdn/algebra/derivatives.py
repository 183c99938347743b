"""A program as a smooth nonlinear program, with exact sparse first and second derivatives."""

import numpy as np
from scipy import sparse

from pyomo_wdn.algebra.program import Program
from pyomo_wdn.arrays import Floats, Ints

# |q|^1.852 has infinite curvature at zero, and a root has infinite slope.
_STEEPEST = 1e10


class _Pattern:
    """A sparse matrix whose entries are sums of given terms."""

    def __init__(self, rows: Ints, columns: Ints, width: int) -> None:
        keys, self._slot = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, width)

    def sum(self, terms: Floats) -> Floats:
        return np.bincount(self._slot, terms, len(self.rows)).astype(float, copy=False)


class SmoothProgram:
    """Minimise f(z) over row_lower ≤ g(z) ≤ row_upper and lower ≤ z ≤ upper.

    z holds the `free` columns, divided by `unit`; integrality is dropped. A term that no other
    term takes as an argument is written into its rows. The other terms keep a column and a row.
    A point `near` the solution tells how large the terms are.
    """

    def __init__(self, program: Program, unit: Floats, near: Floats | None = None) -> None:
        self.program = program
        curves, products, n = program.curves, program.products, program.size
        fixed = program.lower == program.upper
        self._results = results = np.concatenate([curves.result, products.result])
        arguments = np.concatenate([curves.argument, products.left, products.right])
        inlined = ~np.isin(results, arguments) & (np.bincount(results, minlength=n)[results] == 1)
        inlined &= program.depth[results] > 0
        self._inlined, hidden = inlined, np.zeros(n, bool)
        hidden[results[inlined]] = True
        self.free = free = np.flatnonzero(~fixed & ~hidden)
        self.unit = unit[free]
        self.lower, self.upper = program.lower[free] / self.unit, program.upper[free] / self.unit
        self._fixed = np.where(fixed & ~hidden, program.lower, 0.0)
        position = np.full(n, -1)
        position[free] = np.arange(len(free))

        # Row 0 is the objective. Each row is linear in the columns and in the terms.
        identity = sparse.identity(n, format="csr")
        limited = np.flatnonzero(hidden & ~(np.isinf(program.lower) & np.isinf(program.upper)))
        outer = sparse.vstack(
            [sparse.csr_array(program.cost[None]), program.matrix, identity[limited]]
        )
        outer = sparse.csc_array(outer)
        defining = np.flatnonzero(~inlined)
        on_columns = sparse.vstack(
            [outer @ sparse.diags(1.0 * ~hidden), -identity[results[defining]]]
        )
        on_terms = sparse.vstack(
            [
                outer[:, results] @ sparse.diags(1.0 * inlined),
                sparse.identity(len(results), format="csr")[defining],
            ]
        )
        zeros = np.zeros(len(defining))
        row_lower = np.concatenate([[0], program.row_lower, program.lower[limited], zeros])
        row_upper = np.concatenate([[0], program.row_upper, program.upper[limited], zeros])

        self._arcs = arcs = np.flatnonzero(curves.weights(program.upper) > 0)
        term = np.concatenate(
            [*[curves.arc_curve[arcs]] * 2, *[len(curves) + np.arange(len(products))] * 2]
        )
        by = np.concatenate(
            [curves.arc_argument[arcs], curves.arc_choice[arcs], products.left, products.right]
        )
        self._live = live = np.flatnonzero((by >= 0) & (position[by] >= 0))
        partials = sparse.csr_array(
            (np.ones(len(live)), (term[live], np.arange(len(live)))),
            shape=(len(results), len(live)),
        )
        linear = sparse.csr_array(on_columns)[:, free] @ sparse.diags(self.unit)
        through = sparse.csr_array(on_terms @ partials)
        varies = (abs(linear).sum(axis=1) > 0) | (abs(through).sum(axis=1) > 0)
        varies[0] = True
        keep = np.flatnonzero(varies)
        # Rows of small numbers, such as flows, are scaled up so that tolerances mean something.
        typical = unit if near is None else np.maximum(unit, abs(near))
        size = abs(linear).sum(axis=1) + abs(on_terms) @ typical[results]
        scale = 1 / np.clip(np.asarray(size).ravel()[keep], 1e-6, 1.0)
        rows = sparse.diags(scale) @ sparse.identity(len(varies), format="csr")[keep]
        self._on_columns, self._on_terms = rows @ on_columns, rows @ on_terms
        self.row_lower, self.row_upper = (
            (row_lower[keep] * scale)[1:],
            (row_upper[keep] * scale)[1:],
        )

        linear, through = (rows @ linear).tocoo(), (rows @ through).tocoo()
        moved = position[by[live]][through.col]
        self._linear, self._through = linear.data, through.data * self.unit[moved]
        self._partial = through.col
        self._first = _Pattern(
            np.concatenate([linear.row, through.row]),
            np.concatenate([linear.col, moved]),
            max(len(free), 1),
        )
        self._split = int(np.searchsorted(self._first.rows, 1))

        one = np.concatenate([curves.arc_argument[arcs], curves.arc_choice[arcs], products.left])
        two = np.concatenate([*[curves.arc_argument[arcs]] * 2, products.right])
        self._pairs = pairs = np.flatnonzero(
            (one >= 0) & (position[one] >= 0) & (position[two] >= 0)
        )
        i, j = position[one[pairs]], position[two[pairs]]
        self._pair_term = term[pairs]
        self._pair_scale = (
            self.unit[i] * self.unit[j] * np.where((i == j) & (pairs >= len(arcs)), 2, 1)
        )
        self._second = _Pattern(np.maximum(i, j), np.minimum(i, j), max(len(free), 1))
        self._at: Floats | None = None

    def _move(self, z: Floats) -> None:
        if self._at is not None and np.array_equal(z, self._at):
            return
        curves, products = self.program.curves, self.program.products
        self._at, self._x = z.copy(), self._fixed.copy()
        x = self._x
        x[self.free] = z * self.unit
        self._terms = np.concatenate([curves.evaluate(x), x[products.left] * x[products.right]])
        self._values = self._on_columns @ x + self._on_terms @ self._terms
        self._gradients: Floats | None = None
        self._by_order: dict[int, Floats] = {}

    def _arc_derivative(self, order: int) -> Floats:
        if order not in self._by_order:
            curves = self.program.curves
            values = curves.derivative(self._x[curves.arc_argument], order)[self._arcs]
            size = np.nan_to_num(abs(self._terms[curves.arc_curve[self._arcs]]))
            most = _STEEPEST * np.clip(size, 1.0, 1e20)
            self._by_order[order] = np.clip(np.nan_to_num(values), -most, most)
        return self._by_order[order]

    def _first_derivatives(self, z: Floats) -> Floats:
        self._move(z)
        if self._gradients is None:
            x, curves, products = self._x, self.program.curves, self.program.products
            slopes = curves.weights(x)[self._arcs] * self._arc_derivative(1)
            partials = [slopes, self._arc_derivative(0), x[products.right], x[products.left]]
            chained = self._through * np.concatenate(partials)[self._live][self._partial]
            self._gradients = self._first.sum(np.concatenate([self._linear, chained]))
        return self._gradients

    def point(self, z: Floats) -> Floats:
        """All the program's columns."""
        self._move(z)
        x = self._x.copy()
        x[self._results[self._inlined]] = self._terms[self._inlined]
        return x

    # The methods below are those that cyipopt calls.

    def objective(self, z: Floats) -> float:
        self._move(z)
        return float(self._values[0])

    def constraints(self, z: Floats) -> Floats:
        self._move(z)
        return np.array(self._values[1:])

    def gradient(self, z: Floats) -> Floats:
        gradient = np.zeros(len(z))
        gradient[self._first.columns[: self._split]] = self._first_derivatives(z)[: self._split]
        return gradient

    def jacobian(self, z: Floats) -> Floats:
        return self._first_derivatives(z)[self._split :]

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._first.rows[self._split :] - 1, self._first.columns[self._split :]

    def hessian(self, z: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        self._move(z)
        weights = np.concatenate([[objective_factor], multipliers]) @ self._on_terms
        bends = self.program.curves.weights(self._x)[self._arcs] * self._arc_derivative(2)
        second = np.concatenate(
            [bends, self._arc_derivative(1), np.ones(len(self.program.products))]
        )
        return self._second.sum(weights[self._pair_term] * self._pair_scale * second[self._pairs])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._second.rows, self._second.columns
