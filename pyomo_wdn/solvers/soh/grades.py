"""A lower bound on the cost of blending, from an LP that tracks water by its grade.

An outlet's flow q at concentration c is written as flows at the two grades next to c, with the same
volume and the same load of solute. Grades are the ends of the outlet's range, and common levels τ
between them. Mixing conserves volume and load, and by Jensen's inequality it cannot raise
Σ q · max(c − τ, 0). These are the LP's rows.

With a level at each source's concentration this is at least as tight as tracking each source's
water. It is tighter wherever a limit forces a mix, since water once mixed cannot be unmixed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_wdn.arrays import Floats, Ints
from pyomo_wdn.backends.linear import LinearProgram, open_backend
from pyomo_wdn.solvers.soh.pools import Pools, Solute, ones


@dataclass(frozen=True)
class Graded:
    """A proven `bound`, which is +inf if there is no solution, and the LP's flows if it has any."""

    bound: float
    flows: Floats | None = None


def graded_bound(pools: Pools, levels: int, seconds: float) -> Graded:
    lp, size = _linear_program(pools, levels), len(pools.cost)
    scale = abs(pools.cost).max(initial=0.0) or 1.0
    cost = np.pad(pools.cost / scale, (0, len(lp.lower) - size))
    backend = open_backend("highs")
    backend.load(lp)
    for afresh in (False, True):
        answer = backend.minimise(cost, seconds, afresh)
        if answer.status == "infeasible" and lp.refutes(answer.duals):
            return Graded(np.inf)
        if answer.status == "optimal":
            bound = lp.certify(cost, answer.duals)[0] * scale + pools.offset
            if bound > -np.inf or afresh:
                return Graded(bound - 1e-12 * abs(bound), answer.point[:size])
    return Graded(-np.inf)


def _linear_program(pools: Pools, levels: int) -> LinearProgram:
    """Its columns are z, the circulating flows, and each solute's flows by grade."""
    size, outlets = len(pools.cost), len(pools.start)
    # Water that only goes round a cycle comes from no source, so it has no grade.
    loops = _in_cycles(pools)
    circulation = pools.matrix[: pools.count][:, loops]
    circulation = circulation[np.flatnonzero(np.diff(circulation.indptr))]
    blank = [None] * len(pools.solutes)
    blocks = [[pools.matrix, None, *blank], [None, circulation, *blank]]
    lower = [pools.row_lower, np.zeros(circulation.shape[0])]
    upper = [pools.row_upper, np.zeros(circulation.shape[0])]
    reach = [pools.reach, pools.reach[loops]]
    each = np.arange(outlets)
    for k, solute in enumerate(pools.solutes):
        outlet, on_feeds, on_grades, equal = _grade_rows(pools, solute, levels)
        volume = ones(outlet, np.arange(len(outlet)), (outlets, len(outlet)))
        circulating = ones(loops, np.arange(len(loops)), (outlets, len(loops)))
        before, after = blank[:k], blank[k + 1 :]
        blocks.append([-ones(each, each, (outlets, size)), circulating, *before, volume, *after])
        blocks.append([on_feeds, None, *before, on_grades, *after])
        lower.append(np.zeros(outlets + len(equal)))
        upper += [np.zeros(outlets), np.where(equal, 0.0, np.inf)]
        reach.append(pools.reach[outlet])
    matrix = sparse.csc_array(sparse.bmat(blocks))
    matrix.eliminate_zeros()
    extra = matrix.shape[1] - size
    ends = np.pad(pools.lower, (0, extra)), np.concatenate(reach)
    return LinearProgram(matrix, *ends, np.concatenate(lower), np.concatenate(upper), implied=extra)


def _in_cycles(pools: Pools) -> Ints:
    inner = np.flatnonzero(pools.end >= 0)
    start, end = pools.start[inner], pools.end[inner]
    graph = sparse.csr_matrix((np.ones(len(inner)), (start, end)), (pools.count, pools.count))
    label = connected_components(graph, connection="strong")[1]
    return np.array(inner[label[start] == label[end]])


def _grade_rows(
    pools: Pools, solute: Solute, levels: int
) -> tuple[Ints, sparse.csr_array, sparse.csr_array, Floats]:
    """(each grade's outlet, the rows' entries on z and on the grades, which rows are equations)."""
    low, high = pools.ranges(solute)
    usable = low <= high
    common = _levels(solute, low[usable], high[usable], levels)
    grid = np.column_stack([low, np.tile(common, (len(low), 1)), high])
    present = (grid > low[:, None]) & (grid < high[:, None])
    present[:, 0], present[:, -1] = usable, low < high
    outlet, grade = np.nonzero(present)[0], grid[present]

    # A level outside the range of what enters a pool says no more than the pool's balances do.
    inner = pools.end[outlet] >= 0
    entering = np.concatenate([pools.fed, pools.end[outlet][inner]])
    brought = np.concatenate([solute.feed, grade[inner]])
    weakest, strongest = np.full(pools.count, np.inf), np.full(pools.count, -np.inf)
    np.minimum.at(weakest, entering, brought)
    np.maximum.at(strongest, entering, brought)
    origin = solute.feed.min(initial=np.inf)
    spread = 2.0 ** np.ceil(np.log2(solute.feed.max(initial=-np.inf) - origin or 1.0))
    each, shape = np.arange(len(outlet)), (pools.count, len(outlet))
    net = ones(pools.end[outlet][inner], each[inner], shape) - ones(
        pools.start[outlet], each, shape
    )
    supplied = pools.matrix[: pools.count]
    on_feeds, on_grades, equal = [], [], []
    for k, level in enumerate([origin, *common]):
        rows = np.flatnonzero((weakest < level) & (level < strongest) if k else weakest < strongest)
        excess = np.zeros(len(pools.cost))
        excess[pools.feeds] = np.maximum(solute.feed - level, 0.0) / spread
        on_feeds.append(supplied[rows] @ sparse.diags(excess))
        on_grades.append(net[rows] @ sparse.diags(np.maximum(grade - level, 0.0) / spread))
        equal.append(np.full(len(rows), k == 0))
    return outlet, sparse.vstack(on_feeds), sparse.vstack(on_grades), np.concatenate(equal)


def _levels(solute: Solute, low: Floats, high: Floats, count: int) -> Floats:
    """Every source's concentration and every limit if they are few, or else an even sample."""
    values = np.concatenate([solute.feed, low, high])
    if not len(values):
        return values
    values = np.sort(values[(values > values.min()) & (values < values.max())])
    if len(np.unique(values)) > count:
        values = values[((np.arange(count) + 0.5) / count * len(values)).astype(int)]
    return np.unique(values)
