"""The solvers. Importing this package registers them with both of Pyomo's factories."""

from pyomo_wdn.solvers import hydraulic, local, pareto, soh, spatial
from pyomo_wdn.solvers.bundle import solver as bundle_solver

__all__ = ["bundle_solver", "hydraulic", "local", "pareto", "soh", "spatial"]
