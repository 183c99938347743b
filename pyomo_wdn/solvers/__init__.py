"""The solvers. Importing this package registers them with both of Pyomo's factories."""

from pyomo_wdn.solvers import hydraulic, local, soh, spatial

__all__ = ["hydraulic", "local", "soh", "spatial"]
