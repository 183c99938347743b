"""Whose turn it is, between the tree and a bounding method."""

from types import SimpleNamespace

import pytest

from pyomo_wdn import tuning
from pyomo_wdn.search.plugins import BoundingMethod
from pyomo_wdn.search.portfolio import Portfolio


@pytest.mark.parametrize(
    ("large", "bound", "overdue", "due"),
    [(True, 1, 1.5, True), (True, -1, 1.5, False), (False, 1, 1.5, False), (True, 1, 50, False)],
)
def test_a_large_first_lp_waits_a_while_for_a_better_bound(large, bound, overdue, due):
    program = SimpleNamespace(matrix=SimpleNamespace(shape=(0, 0)))
    portfolio = Portfolio(SimpleNamespace(run=None, empty=None, program=program, is_large=large))
    portfolio.tree = SimpleNamespace(finished=False, nodes=0, solves=0, bound=0)
    method = BoundingMethod(None)
    method.bound, method.seconds = bound, overdue * tuning.LP_SECONDS * tuning.ROOT_SOLVES
    assert portfolio._is_due(method) is due
