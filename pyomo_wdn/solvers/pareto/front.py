"""A Pareto front as the user gets it, in the objectives' own units and senses."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_wdn.arrays import Floats
from pyomo_wdn.errors import InputError
from pyomo_wdn.io.text import FilePath
from pyomo_wdn.solvers.pareto.archive import Archive
from pyomo_wdn.solvers.pareto.enclosure import FAR

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from pyomo_wdn.solvers.run import Summary


class Front:
    """Solutions of which none dominates another, numbered from the best in the first objective.

    No solution of the model beats a point by more than `gap` times the `ranges` in all objectives.
    """

    def __init__(self, model: Any, archive: Archive, polyhedra: list[Floats], gap: float) -> None:
        translation, points = archive.problem.translation, archive.upper.points
        order = np.lexsort(points.T[::-1])
        self.objectives = [objective.name for objective in translation.objectives]
        self.gap = gap
        self._signs = np.array([float(objective.sense) for objective in translation.objectives])
        ends = np.sort(
            np.array([archive.lowest, archive.lowest + archive.ranges]) * self._signs, axis=0
        )
        self.ranges = dict(zip(self.objectives, map(tuple, (ends.T + 0.0).tolist()), strict=True))
        self._model, self._variables = model, translation.variables
        self._solutions = np.array(archive.solutions)[order][:, translation.variable_columns] + 0.0
        self._points, self._upper_bounds = points[order], archive.upper.bounds
        # A dominated solution lies above the point that dominates it.
        corners = [np.column_stack([np.eye(len(y)), y]) for y in self._points]
        self._polyhedra = [*polyhedra, *corners]
        self._summary: Summary | None = None

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        return f"<Front of {len(self)} points in {', '.join(self.objectives)}; gap {self.gap:.3g}>"

    @property
    def points(self) -> "pandas.DataFrame":
        """A row for each point, and a column for each objective."""
        import pandas

        table = pandas.DataFrame(self._points * self._signs + 0.0, columns=self.objectives)
        return table.rename_axis("point")

    @property
    def lower_bounding_set(self) -> "pandas.DataFrame":
        """Rows of Σ weight · objective ≥ level. Each solution meets those of some polyhedron."""
        import pandas

        planes = np.vstack(self._polyhedra) * np.append(self._signs, 1.0) + 0.0
        index = np.repeat(range(len(self._polyhedra)), [len(p) for p in self._polyhedra])
        return pandas.DataFrame(
            planes, pandas.Index(index, name="polyhedron"), [*self.objectives, "level"]
        )

    def encloses(self, values: Mapping[str, float], tolerance: float = 1e-6) -> bool:
        """Whether objective values lie between the lower bounding set and the points found.

        Every point of the true front does. `tolerance` is a share of the ranges.
        """
        y = np.array([values[name] for name in self.objectives]) * self._signs
        room = tolerance * np.array([high - low for low, high in self.ranges.values()])
        above = any((p[:, :-1] @ (y + room) >= p[:, -1]).all() for p in self._polyhedra)
        return above and bool(
            (y - room <= np.where(self._upper_bounds < FAR, self._upper_bounds, np.inf))
            .all(axis=1)
            .any()
        )

    def _values(self, point: int) -> list[tuple[Any, float]]:
        if point not in range(len(self)):
            raise InputError(f"the front has the points 0 to {len(self) - 1}, not {point!r}")
        return list(zip(self._variables, self._solutions[int(point)].tolist(), strict=True))

    def load(self, point: int) -> None:
        """Give the model's variables a point's values."""
        for variable, value in self._values(point):
            variable.set_value(value, skip_validation=True)

    def to_json(self, path: FilePath | None = None) -> str:
        """The points with their designs as JSON, which is also written to `path` if given."""
        from pyomo_wdn.report.fronts import front_json

        return front_json(self, path)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """The points within their enclosure, for two or three objectives."""
        from pyomo_wdn.report.fronts import plot_front

        return plot_front(self, path)
