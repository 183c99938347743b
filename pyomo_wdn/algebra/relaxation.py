"""The linear relaxation of a program over a box, and what its duals prove.

The LP's variables z are the weights of the curves' vertices, and the columns that no curve
determines, measured from a corner of the box in units of its width. Rows are written over the
program's columns and multiplied by the map x = shift + T z, so the backend's tolerances shrink
with the box.
"""

from dataclasses import dataclass, field
from time import perf_counter

import numpy as np
from scipy import sparse

from pyomo_wdn import tuning
from pyomo_wdn.algebra import assembly
from pyomo_wdn.algebra.assembly import Compressed, Layout, compressed, room_for
from pyomo_wdn.algebra.curves import Curves
from pyomo_wdn.algebra.dissipation import Dissipation
from pyomo_wdn.algebra.envelopes import Rows, join, mccormick
from pyomo_wdn.algebra.forms import IDENTITY
from pyomo_wdn.algebra.outlines import OuterApproximation
from pyomo_wdn.algebra.presolve import ROUNDING
from pyomo_wdn.algebra.program import Box, Program
from pyomo_wdn.arrays import Bools, Floats, Ints
from pyomo_wdn.backends.linear import Answer, LinearBackend, LinearProgram


@dataclass(frozen=True)
class WarmStart:
    """What a box passes on to those inside it: its binding cuts, and its basis."""

    cuts: Rows | None = None
    columns: Bools | None = None
    rows: Bools | None = None
    own: Bools | None = None  # of the rows that were given for that LP only
    extended: bool = False  # the basis is that of the larger LP, with limits on dissipation

    def without_basis(self) -> "WarmStart":
        return WarmStart(self.cuts, extended=self.extended)


@dataclass
class Relaxed:
    """A proven `bound`: +inf for an empty box, −inf where the LP failed.

    The other fields are set only if the LP was solved. The prices are those of a unit error in
    each curve's or product's value. `unbounded` means that a checked ray lowers the cost without
    end; x is then any point of the LP.
    """

    bound: float
    start: WarmStart
    x: Floats | None = None
    curve_price: Floats = field(default_factory=lambda: np.empty(0))
    product_price: Floats = field(default_factory=lambda: np.empty(0))
    reduced: Floats | None = None
    duals: Floats = field(default_factory=lambda: np.empty(0))
    unbounded: bool = False


class Relaxation:
    """The parts of the LP that no box changes."""

    def __init__(
        self,
        program: Program,
        backend: LinearBackend,
        segments: int = 2,
        dissipation: Dissipation | None = None,
    ) -> None:
        self.program, self.backend, self.dissipation = program, backend, dissipation
        self.outlines = OuterApproximation(program.curves, segments, graded=dissipation is not None)
        self.solves = 0
        curves, products, n = program.curves, program.products, program.size

        # A column is written in terms of the first curve that has it. Later curves get a copy,
        # tied to it by a row; a curve without choices gets a weight that must be 1.
        wanted = np.concatenate([curves.result, curves.argument, curves.arc_choice])
        own = np.zeros(len(wanted), bool)
        own[np.unique(wanted, return_index=True)[1]] = True
        own &= wanted >= 0
        _, first, copy = np.unique(
            _copy_labels(curves)[~own], return_index=True, return_inverse=True
        )
        copied = wanted[~own][first]
        slots = wanted.copy()
        slots[~own] = n + copy
        self.result_slot, self.argument_slot, weight_slot = np.split(
            slots, [len(curves), 2 * len(curves)]
        )
        self.original = np.concatenate([np.arange(n), copied])
        self.is_weight = np.zeros(len(self.original), bool)
        self.is_weight[weight_slot] = True
        arc = self.outlines.arc
        curve = curves.arc_curve[arc]
        self.vertex_slots = np.column_stack(
            [self.argument_slot[curve], self.result_slot[curve], weight_slot[arc]]
        ).astype(np.int32)

        uses = np.bincount(
            np.concatenate(
                [
                    program.matrix.indices,
                    wanted[wanted >= 0],
                    np.flatnonzero(program.cost),
                    products.result,
                    products.left,
                    products.right,
                ]
            ),
            minlength=n,
        )
        self.implicit = (uses[products.result] == 1) & ~products.quotient
        self.implicit &= program.depth[products.result] > 0
        self.hidden = frozenset(products.result[self.implicit].tolist())
        kept = np.ones(n, bool)
        kept[wanted[own]] = kept[products.result[self.implicit]] = False
        self.kept = np.flatnonzero(kept)

        # The arcs' intervals imply the bounds of most columns so replaced, but not of these.
        loose = ~(curves.monotone & curves.arc_exclusive[curves.first])
        shares = curves.arc_choice[~curves.arc_exclusive]
        limited = program.nonlinear | (program.lower > 0) | (program.upper < 1)
        self.bounded = np.unique(np.concatenate([curves.result[loose], shares[limited[shares]]]))
        size = len(self.original)
        unit = sparse.identity(size, format="csr")
        tied = ~own & (wanted >= 0)
        entries = np.ones(tied.sum()), (slots[tied] - n, wanted[tied])
        ties = unit[n:] - sparse.csr_array(entries, shape=(len(copied), size))
        self.matrix = sparse.csr_array(
            sparse.vstack([_widen(program.matrix, size), ties, unit[self.bounded]], "csr")
        )
        self.row_lower = np.concatenate([program.row_lower, copied < 0])
        self.row_upper = np.concatenate([program.row_upper, copied < 0])
        self.power_weight = np.empty(0)
        if dissipation:
            self._add_dissipation(dissipation)
        self.matrix.eliminate_zeros()
        by_column = self.matrix.tocsc()
        self.by_column = compressed(by_column.indptr, by_column.indices, by_column.data)
        is_linear = np.zeros(len(self.original), bool)
        is_linear[self.kept] = ~program.nonlinear[self.kept]
        self.layout = Layout(
            self.original,
            self.is_weight,
            is_linear,
            self.kept,
            self.vertex_slots,
            self.power_weight,
        )
        self.hidden_products = products.take(self.implicit)
        self.cost = np.pad(program.cost, (0, len(self.original) - n))

    def _add_dissipation(self, limits: Dissipation) -> None:
        """Its rows come first. Each has one more column, for the power of its curves' vertices."""
        size, count = len(self.original), len(limits.upper)
        self.matrix = sparse.csr_array(
            sparse.bmat(
                [[_widen(limits.matrix, size), sparse.identity(count)], [self.matrix, None]]
            )
        )
        self.row_lower = np.concatenate([np.full(count, -np.inf), self.row_lower])
        self.row_upper = np.concatenate([limits.upper, self.row_upper])
        self.original = np.pad(self.original, (0, count))
        self.is_weight = np.pad(self.is_weight, (0, count), constant_values=True)
        curve = self.program.curves.arc_curve[self.outlines.arc]
        slots = (size + limits.row[curve]).astype(np.int32)
        self.vertex_slots = np.column_stack([self.vertex_slots, slots])
        self.power_weight = limits.weight[curve]

    def over(
        self, box: Box, start: WarmStart, cutoff: float = np.inf, rows: Rows | None = None
    ) -> "BoxRelaxation":
        """Load the LP of a propagated box. A finite `cutoff` becomes a row on the objective.

        `rows` hold for this LP only, and come last among its duals.
        """
        if cutoff < np.inf:
            cost, side = self.program.cost, cutoff - self.program.offset
            rows = join(Rows(sparse.csr_array(cost[None]), np.array([side])), rows)
        return BoxRelaxation(self, box, start, rows)


def _copy_labels(curves: Curves) -> Ints:
    """A label for each result, argument and choice, equal where one copy serves for their sum.

    That is so for the arcs of a linear curve that have one gain. A pipe that may be absent has two
    such curves, which then need two ties each, and not one for every size.
    """
    labels = np.arange(len(curves.arc_curve))
    for shape, part, _ in curves.batches:
        if shape == IDENTITY:
            keys = np.column_stack([curves.arc_curve[part], curves.arc_gain[part]])
            _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            labels[part] = part.start + first[group.ravel()]
    return np.concatenate([np.arange(-2 * len(curves), 0), labels])


def _widen(matrix: sparse.csr_array, size: int) -> sparse.csr_array:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], size))


class BoxRelaxation:
    """The LP of one box. It is valid until the backend loads another."""

    def __init__(
        self, relaxation: Relaxation, box: Box, start: WarmStart, own: Rows | None
    ) -> None:
        self.relaxation, self.box, self.start = relaxation, box, start
        r = relaxation
        if (len(box.lower), len(box.arc_lower)) != (r.program.size, len(r.outlines.first) - 1):
            raise ValueError("the box is that of another program")
        lower, upper = self._map_columns()
        self._write_rows(lower, upper, own)
        basis = None
        if start.columns is not None and start.rows is not None:
            rows = np.ones(self.row_count, bool)
            rows[: len(start.rows)] = start.rows
            if own and start.own is not None:
                shared = min(len(own), len(start.own))
                rows[len(rows) - len(own) :][:shared] = start.own[:shared]
            basis = np.concatenate([start.columns[self.columns], rows[self.active]])
        if self.finite:
            r.backend.load(self.lp, basis)

    def _map_columns(self) -> tuple[Floats, Floats]:
        """Set the map from the LP's variables, and return their bounds."""
        r, box = self.relaxation, self.box
        points, needed = r.outlines.vertices(box)
        present = np.zeros(len(r.kept) + len(needed), bool)
        if self.start.columns is not None:
            present[:] = self.start.columns
        self.shift, self.unit = np.empty((2, len(r.original)))
        size = len(present), r.vertex_slots.shape[1]
        slots, entries = np.zeros(size, np.int32), np.zeros(size)
        lower, upper = np.empty((2, len(present)))
        given = r.layout, box.lower, box.upper, points, needed, present, self.shift, self.unit
        total = assembly.map_columns(*given, slots, entries, lower, upper)
        self.slots, self.entries = slots[:total], entries[:total]
        self.argument, self.columns = points[0], present.nonzero()[0]
        self.count = int(self.columns.searchsorted(len(r.kept)))  # of those that are no vertices
        return lower[:total], upper[:total]

    def _write_rows(self, lower: Floats, upper: Floats, own: Rows | None) -> None:
        r, box, products = self.relaxation, self.box, self.relaxation.program.products
        parts = [mccormick(products, box, r.implicit)] if len(products) else []
        for rows in filter(None, (self.start.cuts, own)):
            by_row = rows.matrix
            parts.append((compressed(by_row.indptr, by_row.indices, by_row.data), rows.upper))
        matrix, count = r.by_column, r.matrix.shape[0]
        for added, limits in parts:
            joined = room_for(len(self.shift), len(matrix.value) + len(added.value))
            assembly.append_rows(matrix, count, added, joined)
            matrix, count = joined, count + len(limits)
        high = np.concatenate([r.row_upper, box.upper[r.bounded], *(part[1] for part in parts)])
        low = np.full(count, -np.inf)
        low[: r.matrix.shape[0]] = np.concatenate([r.row_lower, box.lower[r.bounded]])
        active, scale = np.full(count, not parts), np.empty(count)
        active[len(r.row_lower) : r.matrix.shape[0]] = True  # these are what keeps z in the box
        if self.start.rows is not None:
            active[: len(self.start.rows)] |= ~self.start.rows
        given = matrix, r.layout, box.lower, box.upper, self.shift, self.unit
        assembly.scale_rows(*given, np.zeros((count, 4)), active, low, high, scale)
        self.rows, self.row_count, self.active = matrix, count, active.nonzero()[0]
        self.row_scale, low, high = scale[self.active], low[self.active], high[self.active]
        scaled, self.finite = self._multiply(matrix, scale)
        self.finite &= not np.isnan(np.concatenate([lower, upper, low, high])).any()
        vertices = len(lower) - self.count
        implied = vertices if vertices > tuning.BOUNDED_VERTICES else 0
        self.lp = LinearProgram(scaled, lower, upper, low, high, implied)

    def _multiply(self, rows: Compressed, scale: Floats) -> tuple[sparse.csc_array, bool]:
        """The active rows over the LP's variables, and whether all entries are finite."""
        place = np.full(len(scale), -1)
        place[self.active] = np.arange(len(self.active))
        lengths = rows.start[1:] - rows.start[:-1]
        most = lengths[self.slots[: self.count, 0]].sum() + lengths[self.slots[self.count :]].sum()
        start, index, value = product = room_for(len(self.slots), most)
        work = np.zeros(len(scale))
        finite = assembly.multiply(rows, place, scale, self.slots, self.entries, work, product)
        parts = value[: start[-1]], index[: start[-1]], start
        return sparse.csc_array(parts, shape=(len(self.active), len(self.slots))), finite

    def _direction(self, cost: Floats) -> Floats:
        """A cost on the slots as one on the LP's variables."""
        return np.einsum("ij,ij->i", cost[self.slots], self.entries)

    def _solve(
        self, cost: Floats, seconds: float, enough: float = np.inf
    ) -> tuple[float, Answer, Floats]:
        """Minimise cost · x: (bound, the backend's answer with unscaled duals, reduced costs)."""
        r, lp = self.relaxation, self.lp
        base, direction = float(cost @ self.shift), self._direction(cost)
        size = abs(direction).max(initial=0.0) or 1.0
        if not (self.finite and size < np.inf):  # the box is too wide for floating point
            return -np.inf, Answer.without_point("failed"), direction
        direction /= size
        if not lp.matrix.nnz:
            return self._solve_box(base, direction, size)
        deadline = perf_counter() + seconds
        for afresh in (False, True):
            left = deadline - perf_counter()
            if afresh and left > 0 and lp.is_refuted_by_slacks(left):
                return np.inf, Answer("infeasible", direction, direction), direction
            if (seconds := deadline - perf_counter()) <= 0:
                break
            r.solves += 1
            # The margin covers the backend's perturbation of the costs.
            limit = np.inf if afresh else (enough - base) / size + 1e-3
            answer = r.backend.minimise(direction, seconds, afresh, limit)
            if not np.isfinite(answer.point.sum() + answer.duals.sum()):
                continue
            if answer.status == "infeasible" and lp.refutes(answer.duals):
                return np.inf, answer, direction
            if answer.status == "exceeds":
                bound = base - 1e-14 * abs(base) + lp.certify(direction, answer.duals)[0] * size
                if bound > enough:
                    return bound, answer, direction
            if answer.status == "optimal":
                bound, reduced, duals = lp.certify(direction, answer.duals)
                if bound > -np.inf or afresh:
                    answer.duals = np.zeros(self.row_count)
                    answer.duals[self.active] = duals * self.row_scale * size
                    return base - 1e-14 * abs(base) + bound * size, answer, reduced * size
        return -np.inf, Answer.without_point("failed"), direction

    def _solve_box(
        self, base: float, direction: Floats, size: float
    ) -> tuple[float, Answer, Floats]:
        """Without any matrix entry there is nothing for a backend to do."""
        lp, duals = self.lp, np.zeros(self.row_count)
        if (np.maximum(lp.row_lower, -lp.row_upper) > 1e-6).any():
            return np.inf, Answer("infeasible", duals, duals), direction
        point = np.where(direction > 0, lp.lower, np.where(direction < 0, lp.upper, 0.0))
        if np.isinf(point).any():
            return -np.inf, Answer.without_point("unbounded"), direction
        return (
            base + size * float(direction @ point),
            Answer("optimal", point, duals),
            direction * size,
        )

    def _point(self, answer: Answer) -> Floats:
        box, hidden = self.box, self.relaxation.hidden_products
        moves = (self.entries * answer.point[:, None]).ravel()
        x = self.shift + np.bincount(self.slots.ravel(), moves, len(self.shift))
        x = np.minimum(np.maximum(x[: len(box.lower)], box.lower), box.upper)
        if len(hidden):
            w = hidden.result
            x[w] = np.clip(x[hidden.left] * x[hidden.right], box.lower[w], box.upper[w])
        return x

    def solve(self, seconds: float, cutoff: float = np.inf, other: Floats | None = None) -> Relaxed:
        """Bound the objective, or an `other` cost. A bound above `cutoff` may lack a point."""
        r, program = self.relaxation, self.relaxation.program
        started = perf_counter()
        cost, offset = (program.cost, program.offset) if other is None else (other, 0.0)
        terms = (cost * np.where(cost > 0, self.box.upper, self.box.lower))[cost != 0]
        most = float(terms.sum() + 1e-6 * (1 + abs(terms).sum()))  # no point of the box costs more
        cost = r.cost if other is None else np.pad(other, (0, len(r.cost) - len(other)))
        bound, answer, reduced = self._solve(cost, seconds, min(cutoff - offset, most))
        bound = np.inf if bound > most else bound + offset
        if other is None and bound == -np.inf and np.isinf(self.lp.upper - self.lp.lower).any():
            return self._without_bound(seconds - (perf_counter() - started))
        start = self.start.without_basis()
        if answer.status != "optimal":
            return Relaxed(bound, start)
        first, last = r.matrix.shape[0], r.matrix.shape[0] + 4 * len(program.products)
        if self.lp.matrix.nnz and (basis := r.backend.basis()) is not None:
            columns = np.zeros(len(r.kept) + len(r.outlines.arc), bool)
            rows = np.ones(self.row_count, bool)
            count = len(self.columns)
            columns[self.columns], rows[self.active] = basis[:count], basis[count:]
            cuts = self.start.cuts
            binding = ~rows[last : last + (len(cuts) if cuts else 0)]
            own = rows[last + len(binding) :]
            rows = np.concatenate([rows[:last], np.zeros(binding.sum(), bool)])
            start = WarmStart(
                cuts.take(binding) if cuts else None, columns, rows, own, bool(r.dissipation)
            )
        prices = cost.copy()
        assembly.subtract_transposed(self.rows, answer.duals, prices)
        return Relaxed(
            bound,
            start,
            self._point(answer),
            abs(prices[r.result_slot]),
            abs(answer.duals[first:last]).reshape(4, -1).sum(axis=0),
            reduced,
            answer.duals,
        )

    def _without_bound(self, seconds: float) -> Relaxed:
        """The duals prove nothing, so look for a point and for a ray."""
        r, start = self.relaxation, self.start.without_basis()
        bound, answer, _ = self._solve(np.zeros(len(r.cost)), seconds / 2)
        if answer.status != "optimal":
            return Relaxed(np.inf if bound == np.inf else -np.inf, start)
        cone = self.lp.directions()
        cost = self._direction(r.cost) * (cone.lower < cone.upper)
        cost /= abs(cost).max() or 1.0
        ray = -np.sign(cost)
        if cone.matrix.nnz:
            r.backend.load(cone)
            ray = r.backend.minimise(cost, seconds / 2).point
        return Relaxed(
            -np.inf,
            start,
            self._point(answer),
            np.zeros(len(r.program.curves)),
            np.zeros(len(r.program.products)),
            unbounded=len(ray) > 0 and self.lp.descends(cost, ray),
        )

    def extreme(self, column: int, sign: float, seconds: float) -> tuple[float, Floats | None]:
        """A proven lower bound on sign · x[column], and the LP's point."""
        if column in self.relaxation.hidden:
            return -np.inf, None
        cost = np.zeros(len(self.shift))
        cost[column] = sign
        bound, answer, _ = self._solve(cost, seconds)
        return bound, self._point(answer) if answer.status == "optimal" else None

    def fix_by_reduced_cost(self, relaxed: Relaxed, cutoff: float, box: Box) -> None:
        """Remove from `box` what the duals prove to cost more than `cutoff`."""
        room = cutoff - relaxed.bound
        if relaxed.reduced is None or not np.isfinite(room):
            return
        room += ROUNDING * abs(cutoff)
        r, curves = self.relaxation, self.relaxation.program.curves
        free, reduced = self.slots[: self.count, 0], relaxed.reduced[: self.count]
        travel = room / abs(reduced) * self.entries[: self.count, 0]
        lower, upper = self.box.lower[free], self.box.upper[free]
        box.upper[free] = np.fmin(box.upper[free], np.where(reduced > 0, lower + travel, np.inf))
        box.lower[free] = np.fmax(box.lower[free], np.where(reduced < 0, upper - travel, -np.inf))
        if not len(curves):
            return
        price = np.full(len(r.outlines.arc), np.inf)
        price[self.columns[self.count :] - len(r.kept)] = np.where(
            self.lp.upper[self.count :] > 0, np.maximum(relaxed.reduced[self.count :], 0.0), np.inf
        )
        box.arc_lower, box.arc_upper = box.arc_lower.copy(), box.arc_upper.copy()
        given = curves.arcs, curves.arc_exclusive, r.outlines.first, self.argument, price, room
        assembly.fix_arcs(*given, np.zeros(len(box.upper)), box.upper, box.arc_lower, box.arc_upper)
