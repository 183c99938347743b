"""The content-based active-set method on arrays. Nothing here imports Pyomo."""

from pyomo_wdn.hydraulics.results import Simulation
from pyomo_wdn.hydraulics.simulation import NoSteadyState, simulate
from pyomo_wdn.hydraulics.simulator import Simulator
from pyomo_wdn.hydraulics.state import State

__all__ = ["NoSteadyState", "Simulation", "Simulator", "State", "simulate"]
