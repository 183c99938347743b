"""The compiled loop of the local search over pipe sizes."""

import numpy as np

from pyomo_wdn.arrays import Floats, Ints
from pyomo_wdn.compiled import kernel

Csr = tuple[Ints, Ints, Floats]


@kernel
def limits_at_risk(
    on_state: Csr, change: Floats, direct: Csr, slack: Floats
) -> tuple[Ints, Floats]:
    """The limits that some set of moves could break, and each move's effect on their slack.

    Moves use up `on_state` · `change` + `direct` of the slack. That matrix has a row for each limit
    and a column for each move. Most limits are far from binding, so only the others are stored.
    """
    at_risk, count, moves = np.empty(len(slack), np.int64), 0, change.shape[1]
    used = np.empty((len(slack), moves))
    for limit in range(len(slack)):
        row = used[count]
        row[:] = 0.0
        for entry in range(on_state[0][limit], on_state[0][limit + 1]):
            factor, source = on_state[2][entry], change[on_state[1][entry]]
            for move in range(moves):
                row[move] += factor * source[move]
        for entry in range(direct[0][limit], direct[0][limit + 1]):
            row[direct[1][entry]] += direct[2][entry]
        most = 0.0
        for move in range(moves):
            most += max(row[move], 0.0)
        if most >= slack[limit]:
            at_risk[count] = limit
            count += 1
    effect = np.empty((moves, count))
    for move in range(moves):
        for k in range(count):
            effect[move, k] = -used[k, move]
    return at_risk[:count], effect


@kernel(allocates=False)
def scale_rows(sensitivity: Floats, rows: Ints, factors: Floats, out: Floats) -> None:
    """Column k of `out` becomes row `rows[k]` of `sensitivity`, times `factors[k]`."""
    for i in range(len(out)):
        for k in range(len(rows)):
            out[i, k] = sensitivity[rows[k], i] * factors[k]
