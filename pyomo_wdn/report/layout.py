"""Places on a map for nodes that have no coordinates."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, laplacian
from scipy.sparse.linalg import splu

from pyomo_wdn.arrays import Floats, Ints

_PIVOTS = 40
_SMALL = 600  # nodes, up to which the distances between all pairs are refined


def layout(start: Ints, end: Ints, lengths: Floats, known: Floats) -> Floats:
    """A point for each node. Rows of `known` that are not NaN stay, unless they all coincide."""
    size, missing = len(known), np.isnan(known).any(axis=1)
    if missing.mean() < 0.5 and np.ptp(known[~missing], axis=0).any():
        return _between_neighbours(start, end, known) if missing.any() else known
    # Very short links, such as pumps, would pile their ends on each other.
    typical = np.median(lengths[lengths > 0]) if (lengths > 0).any() else 1.0
    pairs, first = np.unique(np.sort([start, end], axis=0), axis=1, return_index=True)
    graph = sparse.csr_matrix((np.clip(lengths[first] / typical, 0.5, 3), pairs), (size, size))
    points = _from_pivots(graph)
    return _relax_stress(points, _distances(graph, np.arange(size))) if size <= _SMALL else points


def _distances(graph: sparse.csr_matrix, origins: Ints | list[int]) -> Floats:
    """Separate parts of a network lie as far apart as its ends."""
    found = dijkstra(graph, directed=False, indices=origins)
    return np.where(np.isinf(found), 1 + found[np.isfinite(found)].max(), found)


def _from_pivots(graph: sparse.csr_matrix) -> Floats:
    """Multidimensional scaling from a few far-flung nodes (Brandes and Pich, 2007)."""
    rows = _distances(graph, [0])
    for _ in range(min(_PIVOTS, graph.shape[0]) - 1):
        rows = np.vstack([rows, _distances(graph, [int(rows.min(axis=0).argmax())])])
    squares = rows.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    axes, weights, _ = np.linalg.svd(centred, full_matrices=False)
    points = np.zeros((len(squares), 2))
    points[:, : len(weights)] = (axes * np.sqrt(weights))[:, :2]
    points *= rows.max() / (np.ptp(points) or 1.0)
    # Nodes with equal distances to every pivot need telling apart.
    return np.array(points + np.random.default_rng(0).normal(0, 0.1, points.shape))


def _relax_stress(points: Floats, wanted: Floats) -> Floats:
    """Move each node to where its distances to the others would put it, the nearest most."""
    weights = np.divide(1, wanted**2, out=np.zeros(wanted.shape), where=wanted > 0)
    total = np.maximum(weights.sum(axis=1), 1e-12)[:, None]
    for _ in range(150):
        x, y = (axis[:, None] - axis for axis in points.T)
        pull = weights * wanted / np.maximum(np.hypot(x, y), 1e-9)
        target = (weights @ points + pull.sum(axis=1)[:, None] * points - pull @ points) / total
        points = 0.1 * points + 0.9 * target
    return points


def _between_neighbours(start: Ints, end: Ints, known: Floats) -> Floats:
    missing, size = np.isnan(known).any(axis=1), len(known)
    links = sparse.csr_matrix((np.ones(len(start)), (start, end)), (size, size))
    rows = sparse.csr_matrix(laplacian(links + links.T))[missing]
    # A faint pull to the centre places a part that has no coordinates at all.
    matrix = rows[:, missing] + 1e-6 * sparse.identity(missing.sum())
    pulled = 1e-6 * known[~missing].mean(axis=0) - rows[:, ~missing] @ known[~missing]
    points, reach = known.copy(), np.ptp(known[~missing], axis=0).max()
    angle = 2.4 * np.arange(missing.sum())  # dead ends would else lie on their neighbours
    aside = 0.02 * reach * np.column_stack([np.cos(angle), np.sin(angle)])
    points[missing] = splu(matrix.tocsc()).solve(pulled) + aside
    return points
