"""The compiled prediction of size moves, against dense arithmetic."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_wdn.heuristics.sizing import kernels
from pyomo_wdn.heuristics.sizing.resizing import _arrays


@pytest.mark.parametrize("moves", [0, 1, 7, 30])
def test_only_limits_that_some_moves_could_break_are_kept(moves):
    random = np.random.default_rng(moves)
    on_state, direct = (
        random.normal(size=shape) * (random.random(shape) < 0.2) for shape in ((40, 9), (40, moves))
    )
    sensitivity, pipes = random.normal(size=(5, 9)), random.integers(5, size=moves)
    extra, slack = random.normal(size=moves), random.normal(size=40) * (1 + moves)
    change = np.empty((9, moves))
    kernels.scale_rows(sensitivity, pipes, extra, change)
    at_risk, effect = kernels.limits_at_risk(
        _arrays(sparse.csr_array(on_state)), change, _arrays(sparse.csr_array(direct)), slack
    )
    used = on_state @ (sensitivity[pipes].T * extra) + direct
    expected = np.flatnonzero(np.maximum(used, 0).sum(axis=1) >= slack)
    assert 0 < len(expected) < len(slack)
    assert at_risk.tolist() == expected.tolist()
    assert effect == pytest.approx(-used[expected].T)
