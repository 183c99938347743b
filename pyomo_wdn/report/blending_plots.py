"""Pictures of a blend. matplotlib is imported on first use, and pyplot's state is left alone."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from pyomo_wdn.report.blending import SupplySolution

_NAMED = 9  # sources with a colour of their own
_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9", "0.75")


def draw(solution: "SupplySolution", kinds: Sequence[str]) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4 * len(kinds), 4.4), layout="constrained")
    for kind, axes in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0], strict=True):
        (_supply if kind == "supply" else _convergence)(solution, axes)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _supply(solution: "SupplySolution", axes: Any) -> None:
    names, production = list(solution._system.sources), solution._production
    totals, periods = production.sum(axis=1), solution._system.periods
    used = [i for i in np.argsort(-totals, kind="stable") if totals[i] > 1e-7 * totals.sum()]
    named = used if len(used) <= _NAMED + 1 else used[:_NAMED]
    layers = [(names[i], production[i]) for i in named]
    if others := used[len(named) :]:
        layers.append((f"{len(others)} others", production[others].sum(axis=0)))
    at, base, bars = np.arange(len(periods)), np.zeros(len(periods)), []
    for (_, amounts), colour in zip(layers, _COLOURS, strict=False):
        bars.append(axes.bar(at, amounts, 0.8, bottom=base, color=colour))
        base = base + amounts
    step = -(-len(periods) * (2 + max(map(len, periods))) // 50)
    axes.set_xticks(at[::step], periods[::step], parse_math=False)
    axes.set(title="Supply by source", xlabel="period", ylabel="production")
    axes.set_ylim(0, 1.05 * base.max() or 1)
    # Labels are set afterwards, since a legend drops those that start with an underscore.
    legend = axes.legend(
        bars[::-1], ["source"] * len(bars), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text, (name, _) in zip(legend.get_texts(), layers[::-1], strict=True):
        text.set(text=name if len(name) <= 24 else f"{name[:23]}…", parse_math=False)


def _convergence(solution: "SupplySolution", axes: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    history = solution._history
    assert history is not None
    label: str | None = "other starts"
    for k, steps in enumerate(history.starts):
        if not steps:
            continue
        cost, _, feasible = np.array(steps).T
        at = np.arange(1, len(cost) + 1)
        if k != history.best:
            axes.plot(at, cost, color="0.75", linewidth=1, label=label)
            label = None
            continue
        axes.plot(at, cost, color="C0", label="best start", zorder=3)
        for met, face, name in ((0, "white", "a limit is broken"), (1, "C0", "feasible")):
            if (chosen := feasible == met).any():
                style = {"color": "C0", "markerfacecolor": face, "markersize": 4, "zorder": 4}
                axes.plot(at[chosen], cost[chosen], "o", label=name, **style)
    if solution.bound is not None:
        axes.axhline(solution.bound, color="C3", linestyle="--", label="proven bound")
    gap = "" if solution.gap is None else f" (gap {solution.gap:.2%})"
    axes.set(title=f"Convergence{gap}", xlabel="LP step", ylabel="objective")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(frameon=False)
