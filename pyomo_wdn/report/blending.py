"""A solved supply network: its flows and concentrations, and what the solver proved."""

from dataclasses import dataclass
from functools import cached_property
from math import isclose
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import Objective, value

from pyomo_wdn.algebra.translation import breach
from pyomo_wdn.arrays import Floats
from pyomo_wdn.blocks.mixing import solutes_of
from pyomo_wdn.errors import InputError, ModelError
from pyomo_wdn.io.text import FilePath
from pyomo_wdn.network.supply import SupplySystem
from pyomo_wdn.report.pictures import save
from pyomo_wdn.report.solution import summary_json
from pyomo_wdn.solvers.run import Summary, last_summary
from pyomo_wdn.solvers.soh import History, last_history

if TYPE_CHECKING:
    import pandas

PLOTS = ("supply", "convergence")


@dataclass(repr=False)
class SupplySolution:
    """What `solution` returns for a `SupplyNetwork`. Tables are indexed by ID and period.

    One solute's column is `concentration`; several are named after their blocks. A node that no
    water reaches has none.
    """

    _summary: Summary
    _system: SupplySystem
    _flow: Floats
    _production: Floats
    _delivery: Floats
    _concentrations: dict[str, Floats]
    _history: History | None

    @property
    def status(self) -> str:
        """Either "optimal" or "feasible"."""
        return self._summary.status

    @property
    def objective(self) -> float | None:
        return self._summary.objective

    @property
    def bound(self) -> float | None:
        return self._summary.bound

    @property
    def gap(self) -> float | None:
        return self._summary.gap

    def __repr__(self) -> str:
        return f"<SupplySolution: {self._summary}>"

    def __str__(self) -> str:
        totals, sources = self._production.sum(axis=1), self._system.sources
        width = max(6, *map(len, sources))
        lines = [str(self._summary), "", f"{'source':<{width}}  {'production':>12}  {'share':>6}"]
        for (name, source), total in zip(sources.items(), totals, strict=True):
            if total > 1e-7 * totals.sum():
                spent = "  at its total" if isclose(total, source.max_total, rel_tol=1e-6) else ""
                lines.append(f"{name:<{width}}  {total:12.6g}  {total / totals.sum():6.1%}{spent}")
        nodes, served = self._system.nodes, self._outflow > 0
        for name, levels in self._concentrations.items() if served.any() else ():
            delivered = np.where(served, np.nan_to_num(levels), -np.inf)
            node, t = np.unravel_index(delivered.argmax(), delivered.shape)
            when = f", period {self._system.periods[t]}" if delivered.shape[1] > 1 else ""
            lines += ["", f"highest {name} delivered: {delivered.max():.6g} at {nodes[node]}{when}"]
        return "\n".join(lines)

    @cached_property
    def _outflow(self) -> Floats:
        nodes = [demand.node for demand in self._system.demands.values()]
        return _by_node(self._system, nodes, self._delivery)

    def _table(self, key: str, ids: Any, columns: dict[str, Floats]) -> "pandas.DataFrame":
        import pandas

        periods = range(len(self._system.periods))
        index = pandas.MultiIndex.from_product([list(ids), periods], names=[key, "period"])
        return pandas.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    @cached_property
    def nodes(self) -> "pandas.DataFrame":
        """The outflow to demands, and the concentrations."""
        columns = {"outflow": self._outflow, **self._concentrations}
        return self._table("node", self._system.nodes, columns)

    @cached_property
    def links(self) -> "pandas.DataFrame":
        return self._table("link", self._system.links, {"flow": self._flow})

    @cached_property
    def sources(self) -> "pandas.DataFrame":
        return self._table("source", self._system.sources, {"flow": self._production})

    def to_json(self, path: FilePath | None = None) -> str:
        """The result as JSON, which is also written to `path` if that is given."""
        system = self._system
        details = {
            "nodes": _by_id(system.nodes, {"outflow": self._outflow, **self._concentrations}),
            "links": _by_id(system.links, {"flow": self._flow}),
            "sources": _by_id(system.sources, {"flow": self._production}),
        }
        return summary_json(self._summary, path, details)

    def plot(self, path: FilePath | None = None, kind: str | None = None) -> Any:
        """A matplotlib figure of the "supply" by source, of the "convergence" of `wdn.soh`, or by
        default of both. It is also written to `path`, whose suffix gives the format."""
        from pyomo_wdn.report import blending_plots

        has_steps = self._history is not None and any(self._history.starts)
        if kind not in (None, *PLOTS):
            raise InputError(f"the kind of plot must be {' or '.join(PLOTS)}, not {kind!r}")
        if kind == "convergence" and not has_steps:
            raise InputError("only a solution that wdn.soh reached by steps has a convergence plot")
        figure = blending_plots.draw(self, [kind] if kind else PLOTS[: 1 + has_steps])
        if path is not None:
            save(figure, path)
        return figure


def supply_solution(supply: Any) -> SupplySolution:
    model, system = supply.model(), supply.system
    summary = last_summary.get(model)
    if summary and summary.status in ("infeasible", "no_solution"):
        raise ModelError(f"the last solve gave no solution: {summary}")
    flow, production, delivery = (
        by_period(variables) for variables in (supply.flow, supply.production, supply.delivery)
    )
    allowed = 1e-4 * max(1.0, np.nan_to_num(delivery).max())
    if any(row.active and breach(row) > allowed for row in supply.balance.values()):
        raise ModelError("the model holds no solution: solve it first")
    objectives = list(model.component_data_objects(Objective, active=True))
    objective = value(objectives[0], exception=False) if len(objectives) == 1 else None
    ran, history = last_history.get(model, (None, None))
    if not (
        summary and isclose(summary.objective or 0, objective or 0, rel_tol=1e-9, abs_tol=1e-9)
    ):
        summary = Summary("feasible", objective=objective)
    inflow = _by_node(system, [link.end for link in system.links.values()], flow)
    inflow += _by_node(system, [source.node for source in system.sources.values()], production)
    levels = concentrations(supply, inflow > 0)
    history = history if summary.counts is ran else None
    return SupplySolution(summary, system, flow, production, delivery, levels, history)


def concentrations(water: Any, wet: Floats) -> dict[str, Floats]:
    """By column name, each solute's values by node and period, with NaN where it is not `wet`."""
    solutes = solutes_of(water)
    return {
        "concentration" if len(solutes) == 1 else f"concentration[{solute.name}]": np.where(
            wet, by_period(solute.concentration), np.nan
        )
        for solute in solutes
    }


def by_period(variables: Any) -> Floats:
    periods = len(list(variables.index_set().subsets())[-1])
    values = np.array([variables[key].value for key in variables.index_set()], float)
    return values.reshape(-1, periods)


def _by_node(system: SupplySystem, nodes: list[str], amounts: Floats) -> Floats:
    index = {name: i for i, name in enumerate(system.nodes)}
    total = np.zeros((len(index), len(system.periods)))
    np.add.at(total, np.array([index[node] for node in nodes], int), amounts)
    return total


def _by_id(ids: Any, columns: dict[str, Floats]) -> dict[str, dict[str, list[Any]]]:
    lists = {
        name: [[x if np.isfinite(x) else None for x in row] for row in values.tolist()]
        for name, values in columns.items()
    }
    return {id: {name: rows[i] for name, rows in lists.items()} for i, id in enumerate(ids)}
