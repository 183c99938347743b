"""The Schur complement of the Newton system: a weighted Laplacian over the junctions."""

from collections.abc import Callable

import numpy as np
import qdldl
from scipy.sparse import csc_matrix

from pyomo_wdn.arrays import Floats, Ints
from pyomo_wdn.network.graph import Graph

# Up to this many regulating valves, one solve for each is cheaper than a Krylov method.
_FEW_VALVES = 8


class Schur:
    """Factorises AᵀWA for changing weights W. The pattern is ordered and analysed only once."""

    def __init__(self, graph: Graph) -> None:
        self._size = size = graph.junction_count
        self._padded = len(graph.nodes) + 1
        low, high = np.minimum(graph.start, graph.end), np.maximum(graph.start, graph.end)
        self._inner = np.flatnonzero((high < size) & (low < high))
        keys = np.concatenate([(high * size + low)[self._inner], np.arange(size) * (size + 1)])
        entries, slots = np.unique(keys, return_inverse=True)
        self._slot, self._diagonal = slots[: len(self._inner)], slots[len(self._inner) :]
        pointers = np.concatenate([[0], self._diagonal + 1])
        rows = entries % max(size, 1)
        self._matrix = csc_matrix((np.ones(len(entries)), rows, pointers), (size, size))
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

    def solve_regulated(self, excess: Floats, node: Ints, other: Ints, weight: float) -> Floats:
        """The same when valves pass on to `other` what the diagonal `weight` drains at `node`.

        That makes the matrix unsymmetric, but only by one entry a valve, so the symmetric
        factorisation serves with a small system for the flows passed on.
        """
        change = self.solve(excess)

        def response(passed: Floats) -> Floats:
            return self.solve(np.bincount(other, passed, self._padded))

        drained = weight * change[node]
        if len(node) > _FEW_VALVES:
            return change + response(_krylov(lambda u: u - weight * response(u)[node], drained))
        identity = np.eye(len(node))
        responses = np.array([response(unit) for unit in identity])
        coupling = (1 + 1e-14) * identity - weight * responses[:, node].T
        try:
            return change + np.linalg.solve(coupling, drained) @ responses
        except np.linalg.LinAlgError:
            return change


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
