"""Why a supply network has no solution, by name and period, from the model's present values."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core import value
from scipy import sparse

from pyomo_wdn.algebra.translation import stated_bounds
from pyomo_wdn.backends.linear import LinearProgram, open_backend
from pyomo_wdn.blocks.mixing import solutes_of
from pyomo_wdn.blocks.supply import is_intact, period_name
from pyomo_wdn.network.graph import listing

_MOST = 5  # causes in one message


def causes(supply: Any, seconds: float) -> str:
    """The plainest kind of cause that there is, or "" if none is plain."""
    if not is_intact(supply, supply.periods):
        return ""
    reached = [_sources_by_node(supply, t) for t in supply.periods]
    return (
        _first(_unreachable(supply, reached))
        or _first(_unattainable(supply, reached))
        or _first(_shortfalls(supply, seconds))
    )


def exceeded_limits(supply: Any, solutes: list[Any], levels: list[Any]) -> str:
    """The limits that a blend breaks, given its concentrations by node and period, NaN if dry."""
    found = []
    for solute, level in zip(solutes, levels, strict=True):
        for key, at in zip(solute.concentration.index_set(), level.tolist(), strict=True):
            limit = float(np.clip(at, *_limits(solute, key)))
            if abs(at - limit) > 1e-6 * max(1.0, limit):
                place = f"{_node(supply, key[0])} in {period_name(supply, key[1])}"
                text = f"{solute.name} is {at:.6g} at {place}, against a limit of {limit:.6g}"
                found.append((-abs(at - limit), text))
    listed = _first(text for _, text in sorted(found))
    return listed and f"in the closest blend found, {listed}"


def _first(found: Iterator[str]) -> str:
    shown, more = list(islice(found, _MOST)), sum(1 for _ in found)
    return "; ".join(shown) + (f"; and {more} more" if more else "")


def _range(variable: Any) -> tuple[float, float]:
    return (variable.value, variable.value) if variable.fixed else stated_bounds(variable)


def _node(supply: Any, node: str) -> str:
    demands = [name for name, demand in supply.system.demands.items() if demand.node == node]
    return f"node {node} (demand {listing(demands)})" if demands else f"node {node}"


def _limits(solute: Any, key: tuple[str, int]) -> tuple[float, float]:
    lower, upper = -np.inf, np.inf
    for rows in (solute.floor, solute.ceiling):
        if key in rows and rows[key].active and rows[key].body is solute.concentration[key]:
            lower = lower if rows[key].lb is None else max(lower, rows[key].lb)
            upper = upper if rows[key].ub is None else min(upper, rows[key].ub)
    return lower, upper


def _sources_by_node(supply: Any, t: int) -> dict[str, list[str]]:
    """The sources whose water can get to each node."""
    system = supply.system
    onward: dict[str, list[str]] = {}
    for name, link in system.links.items():
        least, most = _range(supply.flow[name, t])
        if most > 0:
            onward.setdefault(link.start, []).append(link.end)
        if least < 0:
            onward.setdefault(link.end, []).append(link.start)
    reached: dict[str, list[str]] = {}
    for name, source in system.sources.items():
        waiting = [source.node] if _range(supply.production[name, t])[1] > 0 else []
        while waiting:
            node = waiting.pop()
            if reached.setdefault(node, [])[-1:] != [name]:
                reached[node].append(name)
                waiting += onward.get(node, ())
    return reached


def _drawing(supply: Any) -> Iterator[tuple[str, str, int]]:
    for (name, t), delivery in supply.delivery.items():
        if _range(delivery)[0] > 0:
            yield name, supply.system.demands[name].node, t


def _unreachable(supply: Any, reached: list[dict[str, list[str]]]) -> Iterator[str]:
    for name, node, t in _drawing(supply):
        if node not in reached[t]:
            yield f"no source can reach demand {name} at node {node} in {period_name(supply, t)}"


def _unattainable(supply: Any, reached: list[dict[str, list[str]]]) -> Iterator[str]:
    for solute in (block for block in solutes_of(supply) if is_intact(block, supply.periods)):
        for name, node, t in _drawing(supply):
            levels = [(value(solute.source_concentration[s, t]), s) for s in reached[t][node]]
            lower, upper = _limits(solute, (node, t))
            for broken, limit, side, (level, source) in (
                (upper < min(levels)[0], upper, "below", min(levels)),
                (lower > max(levels)[0], lower, "above", max(levels)),
            ):
                if broken:
                    yield (
                        f"the limit of {limit:.6g} on {solute.name} for demand {name} at node "
                        f"{node} in {period_name(supply, t)} is {side} the concentration of every "
                        f"source that can reach it (the nearest is {source}, at {level:.6g})"
                    )


def _shortfalls(supply: Any, seconds: float) -> Iterator[str]:
    """What the flows that come nearest to every balance still lack, and what holds them back."""
    system, row = supply.system, {key: i for i, key in enumerate(supply.balance)}
    entries: list[tuple[int, int, float]] = []
    bounds: list[tuple[float, float]] = []
    labels: list[tuple[str, int]] = []
    totals: list[tuple[str, float, float]] = []

    def column(label: str, t: int, limits: tuple[float, float], *ends: tuple[str, float]) -> None:
        entries.extend((row[node, t], len(bounds), sign) for node, sign in ends)
        bounds.append(limits)
        labels.append((label, t))

    for kind, members, amounts, rows in (
        ("source", system.sources, supply.production, supply.total_production),
        ("link", system.links, supply.flow, supply.total_flow),
    ):
        for name, member in members.items():
            ends = [(member.node, 1)] if kind == "source" else [(member.start, -1), (member.end, 1)]
            if name in rows and (total := rows[name]).active:
                entries += [(len(row) + len(totals), len(bounds) + t, 1) for t in supply.periods]
                most = np.inf if total.ub is None else total.ub
                totals.append((f"the total of {kind} {name}", total.lb or 0.0, most))
            for t in supply.periods:
                column(f"{kind} {name}", t, _range(amounts[name, t]), *ends)
    carriers = len(bounds)
    for (name, t), delivery in supply.delivery.items():
        column(name, t, _range(delivery), (system.demands[name].node, -1))
    first = len(bounds)
    for name, node, t in _drawing(supply):
        need = _range(supply.delivery[name, t])[0]
        text = f"demand {name} at node {node} lacks {{}} of its {need:.6g}"
        column(text, t, (0, need), (node, 1))
    second = len(bounds)
    for node, t in row:
        column(f"lower limits draw {{}} more than can reach node {node}", t, (0, np.inf), (node, 1))
        column(
            f"lower limits bring {{}} more than can leave node {node}", t, (0, np.inf), (node, -1)
        )

    for label, least, most in totals:
        name = label.removeprefix("the total of ")
        low, high = np.sum([b for b, (x, _) in zip(bounds, labels, strict=True) if x == name], 0)
        if low > most or high < least:
            given = f"its periods give {low:.6g} to {high:.6g}"
            yield f"{label} must be {least:.6g} to {most:.6g}, but {given}"
    rows, columns, signs = np.array(entries).T
    lp = LinearProgram(
        sparse.csc_array(
            (signs.astype(float), (rows.astype(int), columns.astype(int))),
            (len(row) + len(totals), len(bounds)),
        ),
        *np.array(bounds, float).T.copy(),
        *np.array([(0.0, 0.0)] * len(row) + [total[1:] for total in totals], float).T.copy(),
    )
    cost = np.repeat([0.0, 1.0, 2.0], [first, second - first, len(bounds) - second])
    backend = open_backend("highs")
    backend.load(lp)
    answer = backend.minimise(cost, seconds)
    if answer.status != "optimal":
        return
    full = np.flatnonzero((answer.duals @ lp.matrix)[:carriers] > 1e-6)
    spent = [t[0] for t, dual in zip(totals, answer.duals[len(row) :], strict=True) if dual < -1e-6]
    for i in first + np.flatnonzero(answer.point[first:] > 1e-6):
        text, t = labels[i]
        text = f"{text.replace('{}', f'{answer.point[i]:.6g}')} in {period_name(supply, t)}"
        limiting = [labels[j][0] for j in full if labels[j][1] == t] + spent
        yield f"{text}, for want of capacity in {listing(limiting, 6)}" if i < second else text
