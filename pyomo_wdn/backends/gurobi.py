"""Gurobi's simplex, for those who have it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_wdn.arrays import Bools, Floats
from pyomo_wdn.backends.linear import Answer, LinearProgram
from pyomo_wdn.errors import BackendError

_INSTEAD = 'or use the default, backend="highs", which needs no licence'


class Gurobi:
    def __init__(self) -> None:
        try:
            import gurobipy
        except ImportError:
            raise BackendError(
                f"Gurobi is not installed: pip install gurobipy, {_INSTEAD}"
            ) from None
        self._api = gurobipy
        with self._plain_errors():
            self._environment = gurobipy.Env(params={"OutputFlag": 0, "Threads": 1})

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except self._api.GurobiError as error:
            if error.errno == self._api.GRB.Error.SIZE_LIMIT_EXCEEDED:
                cause = "The Gurobi licence is too small for this model"
            elif error.errno == self._api.GRB.Error.NO_LICENSE:
                cause = "Gurobi found no valid licence"
            else:
                raise BackendError(f"Gurobi failed: {error}") from None
            raise BackendError(f"{cause}: get a full one, {_INSTEAD}") from None

    def _build(self, lp: LinearProgram) -> tuple[Any, Any, Any]:
        # Gurobi's rows have one side, so a row with two gets a slack column.
        has_lower, has_upper = np.isfinite(lp.row_lower), np.isfinite(lp.row_upper)
        equal = lp.row_lower == lp.row_upper
        self._ranged = ranged = np.flatnonzero((has_lower == has_upper) & ~equal)
        slacks = -sparse.identity(len(equal), format="csc")[:, ranged]
        side = np.where(has_lower, lp.row_lower, lp.row_upper)
        sense = np.where(equal, "=", np.where(has_lower, ">", "<"))
        side[ranged], sense[ranged] = 0.0, "="
        model = self._api.Model(env=self._environment)
        columns = model.addMVar(
            len(lp.lower) + len(ranged),
            lb=np.concatenate([lp.lower, lp.row_lower[ranged]]),
            ub=np.concatenate([lp.needed_upper, lp.row_upper[ranged]]),
        )
        rows = model.addMConstr(sparse.hstack([lp.matrix, slacks], "csr"), columns, sense, side)
        model.update()
        return model, columns, rows

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy is a fresh instance, such as a worker needs."""
        return Gurobi, ()

    def load(self, lp: LinearProgram, basis: Bools | None = None) -> None:
        self._size = size = len(lp.lower)
        with self._plain_errors():
            self._model, self._columns, self._rows = self._build(lp)
        self._model.Params.InfUnbdInfo = 1
        if basis is not None and basis.sum() == len(lp.row_lower):
            rows = basis[size:].copy()
            columns = np.concatenate([basis[:size], rows[self._ranged]])
            rows[self._ranged] = False
            at = np.where(np.isfinite(self._columns.LB), -1, -2 - np.isinf(self._columns.UB))
            self._columns.VBasis = np.where(columns, 0, at)
            self._rows.CBasis = np.where(rows, 0, -1)

    def minimise(
        self, cost: Floats, seconds: float, afresh: bool = False, enough: float = np.inf
    ) -> Answer:
        model, codes = self._model, self._api.GRB
        if afresh:
            model.reset(1)
        model.Params.NumericFocus = 3 if afresh else 0
        model.Params.TimeLimit = min(max(seconds, 1e-3), 1e9)
        self._columns.Obj = np.pad(cost, (0, len(self._ranged)))
        with self._plain_errors():
            model.optimize()
        if model.Status == codes.OPTIMAL:
            return Answer("optimal", self._columns.X[: self._size], self._rows.Pi)
        if model.Status == codes.INFEASIBLE:
            return Answer("infeasible", np.empty(0), self._rows.FarkasDual)
        unbounded = model.Status in (codes.UNBOUNDED, codes.INF_OR_UNBD)
        return Answer.without_point("unbounded" if unbounded else "failed")

    def basis(self) -> Bools | None:
        columns, rows = self._columns.VBasis == 0, self._rows.CBasis == 0
        rows[self._ranged] |= columns[self._size :]
        return np.concatenate([columns[: self._size], rows])
