"""A Pareto front within its enclosure, as a picture."""

from typing import Any

import numpy as np

from pyomo_wdn.arrays import Floats
from pyomo_wdn.errors import InputError
from pyomo_wdn.io.text import FilePath
from pyomo_wdn.report.pictures import new_figure, saved

_GRID = 400
_PANELS = 4


def plot_front(front: Any, path: FilePath | None) -> Any:
    """Two objectives share one panel. With a third, each panel allows more of it."""
    if len(front.objectives) > 3:
        raise InputError(f"a plot shows two or three objectives, not {len(front.objectives)}")
    if len(front.objectives) == 2:
        figure = new_figure(7, 5)
        panels = [(figure.subplots(), np.empty(0))]
    else:
        third = np.unique(front._points[:, 2])
        levels = np.unique(np.quantile(third, np.linspace(0, 1, _PANELS), method="nearest"))
        figure = new_figure(1 + 3.2 * len(levels), 4.2)
        axes = figure.subplots(1, len(levels), sharey=True, squeeze=False)[0]
        panels = list(zip(axes, levels[:, None], strict=True))
    for panel, level in panels:
        _draw(front, panel, level)
    panels[0][0].set_ylabel(front.objectives[1], parse_math=False)
    figure.legend(*panels[-1][0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(f"Pareto front: {len(front)} points, gap {front.gap:.1%} of the ranges")
    return saved(figure, path)


def _draw(front: Any, panel: Any, level: Floats) -> None:
    """The first two objectives, with any third no worse than `level`."""
    signs = front._signs
    ends = front._ends.T[:2]
    margin = (min(front.gap, 0.25) + 0.04) * (ends[:, 1] - ends[:, 0])
    low, high = ends[:, 0] - margin, ends[:, 1] + margin
    points = front._points[(front._points[:, 2:] <= level).all(axis=1)]
    x = np.union1d(
        np.linspace(low[0], high[0], _GRID), [points[:, 0], np.nextafter(points[:, 0], -np.inf)]
    )
    found = np.where(points[:, 0] <= x[:, None], points[:, 1], np.inf).min(axis=1, initial=np.inf)
    least = np.min([_lowest(planes, x, level) for planes in front._polyhedra], axis=0)
    found, least = (np.clip(y, low[1], high[1]) * signs[1] for y in (found, least))
    panel.fill_between(
        x * signs[0], least, found, color="#cfe3f3", label="where the true front lies"
    )
    panel.plot(x * signs[0], least, color="#c0392b", linewidth=1, label="proven limit")
    panel.plot(*(points[:, :2] * signs[:2]).T, "o", color="#14507d", markersize=4, label="designs")
    inside = 0.995 * np.array([low, high]) + 0.005 * np.array([high, low])
    panel.set(xlim=sorted(inside[:, 0] * signs[0]), ylim=sorted(inside[:, 1] * signs[1]))
    panel.set_xlabel(front.objectives[0], parse_math=False)
    panel.grid(alpha=0.3)
    if len(level):
        title = (
            f"{front.objectives[2]} {'≤' if signs[2] > 0 else '≥'} {level[0] * signs[2] + 0:,.6g}"
        )
        panel.set_title(title, parse_math=False)


def _lowest(planes: Floats, x: Floats, level: Floats) -> Floats:
    """The least second objective in a polyhedron at each x, or infinity if there is none."""
    needed = planes[:, -1] - planes[:, 2:-1] @ level - x[:, None] * planes[:, 0]
    upright = planes[:, 1] == 0
    outside = (needed[:, upright] > 1e-9 * abs(planes[upright, -1])).any(axis=1)
    return np.where(
        outside, np.inf, (needed[:, ~upright] / planes[~upright, 1]).max(axis=1, initial=-np.inf)
    )
