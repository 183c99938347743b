"""The Schur complement of the Newton system: a weighted Laplacian over the junctions."""

from collections.abc import Callable

import numpy as np
import qdldl
from scipy.sparse import csc_matrix

from pyomo_wdn.arrays import Floats, Ints
from pyomo_wdn.network.graph import Graph, totals

# A regulating valve changes its flow by this many m³/s a metre off target. It is a proximal term,
# so the target is met exactly at convergence.
STIFFNESS = 1e7
# Up to this many regulating valves, one solve for each is cheaper than a Krylov method.
_FEW_VALVES = 8


class Schur:
    """Factorises AᵀWA for changing weights W. The pattern is ordered and analysed only once."""

    def __init__(self, graph: Graph) -> None:
        self._size = size = graph.junction_count
        self._padded = len(graph.nodes) + 1
        low, high = np.minimum(graph.start, graph.end), np.maximum(graph.start, graph.end)
        self._inner = np.flatnonzero((high < size) & (low < high))
        # The upper triangle by columns: each column's links in order, then its diagonal.
        keys = (high * size + low)[self._inner]
        order = np.argsort(keys)
        distinct = np.diff(keys[order], prepend=-1) > 0
        column = high[self._inner]
        self._slot = np.empty_like(order)
        self._slot[order] = np.cumsum(distinct) - 1 + column[order]
        pointers = np.r_[0, np.cumsum(np.bincount(column[order[distinct]], minlength=size) + 1)]
        self._diagonal = pointers[1:] - 1
        rows = np.empty(pointers[-1], np.intp)
        rows[self._slot], rows[self._diagonal] = low[self._inner], np.arange(size)
        self._matrix = csc_matrix((np.ones(len(rows)), rows, pointers), (size, size))
        self._solver: qdldl.Solver | None = None

    def __getstate__(self) -> dict[str, object]:
        """The factorisation cannot be pickled, so a copy analyses the pattern again."""
        return {**self.__dict__, "_solver": None}

    def factorise(self, weight: Floats, diagonal: Floats) -> None:
        """Factorise the matrix with this `diagonal` and −`weight` for each link."""
        if not self._size:
            return
        data = self._matrix.data
        np.negative(np.bincount(self._slot, weight[self._inner], len(data)), out=data)
        data[self._diagonal] = diagonal[: self._size]
        if self._solver is None:
            try:
                self._solver = qdldl.Solver(self._matrix, upper=True)
                return
            except RuntimeError:
                # A zero pivot is fatal only here; an update lets it show as a non-finite step.
                safe = self._matrix.copy()
                safe.data[:] = 0
                safe.data[self._diagonal] = 1
                self._solver = qdldl.Solver(safe, upper=True)
        self._solver.update(self._matrix, upper=True)

    def solve(self, excess: Floats) -> Floats:
        """The change of head at every node, zero at sources, that drains the junctions' excess."""
        change = np.zeros(self._padded)
        if self._solver is not None:
            change[: self._size] = self._solver.solve(excess[: self._size])
        return change

    def solve_regulated(
        self, excess: Floats, node: Ints, other: Ints, wanted: Floats, grounding: Floats
    ) -> tuple[Floats, Floats]:
        """The same when valves move water from `node` to `other` to raise it by `wanted`.

        The diagonal holds STIFFNESS at each `node`. What drains there and reaches `other` makes
        the matrix unsymmetric, but only by one entry a valve, so the symmetric factorisation
        serves with a small system for those flows, which are returned too. `grounding` is each
        junction's conductance to known heads.
        """
        pull = totals(node, STIFFNESS * wanted, self._padded)
        change = self.solve(excess + pull[: self._size])

        def response(passed: Floats) -> Floats:
            return self.solve(totals(other, passed, self._padded))

        drained = STIFFNESS * (change[node] - wanted)
        if len(node) > _FEW_VALVES:
            passed = _krylov(lambda flows: flows - STIFFNESS * response(flows)[node], drained)
            # Much larger flows mean that water circles through a valve, which needs more care.
            if np.abs(passed).max() <= 1e4 * np.abs(drained).max():
                return change + response(passed), passed
        responses = np.array([response(unit) for unit in np.eye(len(node))])
        coupling = -STIFFNESS * responses[:, node].T
        # What a valve does not get back goes to the others or to a known head. Adding those up
        # avoids the cancellation in one minus its own share.
        np.fill_diagonal(coupling, 0)
        lost = np.where(other < self._size, np.einsum("ij,j", responses, grounding), 1.0)
        np.fill_diagonal(coupling, lost - coupling.sum(axis=0) + 1e-15)
        try:
            passed = np.linalg.solve(coupling, drained)
        except np.linalg.LinAlgError:
            passed = drained * np.nan
        # On such thin products BLAS spends more on waking its threads than einsum does in all.
        return change + np.einsum("i,ij", passed, responses), passed


def _krylov(product: Callable[[Floats], Floats], target: Floats) -> Floats:
    """Solve product(x) = target by conjugate residuals, in about a step a tier of valves."""
    solution, residual = np.zeros_like(target), target.copy()
    enough = 1e-13 * np.linalg.norm(target)
    basis: list[tuple[Floats, Floats]] = []
    while len(basis) < len(target) and np.linalg.norm(residual) > enough:
        direction = residual.copy()
        image = product(direction)
        for earlier, its_image in basis:
            overlap = image @ its_image
            direction, image = direction - overlap * earlier, image - overlap * its_image
        length = np.linalg.norm(image)
        if not length > 0:
            break
        basis.append((direction / length, image / length))
        step = residual @ image / length**2
        solution += step * direction
        residual -= step * image
    return solution
