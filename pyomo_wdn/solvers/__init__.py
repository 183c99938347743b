"""The solvers. Importing this package registers them with both of Pyomo's factories."""

from pyomo_wdn.solvers import hydraulic, local, pareto, soh, spatial

__all__ = ["hydraulic", "local", "pareto", "soh", "spatial"]
