"""Optimise water distribution networks in Pyomo, with proven bounds."""

from pyomo_wdn import examples, problems
from pyomo_wdn import solvers as _solvers  # noqa: F401 (registers them with Pyomo)
from pyomo_wdn.blocks.building import BuildingPiping
from pyomo_wdn.blocks.control import CandidateValves, ControlValves
from pyomo_wdn.blocks.expansion import CandidatePipes
from pyomo_wdn.blocks.heads import RaisedSources, SizedPumps
from pyomo_wdn.blocks.mixing import SoluteMixing
from pyomo_wdn.blocks.objectives import average_zone_pressure, resilience_index
from pyomo_wdn.blocks.outflow import PressureOutflow
from pyomo_wdn.blocks.pipes import Pipes
from pyomo_wdn.blocks.pumps import Pumps
from pyomo_wdn.blocks.sizing import SizedPipes
from pyomo_wdn.blocks.supply import SupplyNetwork
from pyomo_wdn.blocks.valves import Valves
from pyomo_wdn.blocks.water import WaterNetwork
from pyomo_wdn.diagnosis import explain
from pyomo_wdn.errors import BackendError, InputError, InputWarning, ModelError
from pyomo_wdn.hydraulics import NoSteadyState, simulate
from pyomo_wdn.io.inp import read_inp, write_inp
from pyomo_wdn.io.supply import read_supply
from pyomo_wdn.io.tables import (
    read_candidate_pipes,
    read_catalogue,
    read_pressures,
    read_valve_costs,
)
from pyomo_wdn.network.building import BuildingPipe
from pyomo_wdn.network.catalogue import Catalogue
from pyomo_wdn.network.design import CandidatePipe
from pyomo_wdn.network.headloss import ChezyManning, DarcyWeisbach, HazenWilliams, QuadraticFit
from pyomo_wdn.network.network import Network
from pyomo_wdn.network.period import Loading
from pyomo_wdn.network.supply import SupplySystem, conveyance_cost
from pyomo_wdn.report.extraction import solution
from pyomo_wdn.report.stored import read_solution
from pyomo_wdn.version import __version__

__all__ = [
    "BackendError",
    "BuildingPipe",
    "BuildingPiping",
    "CandidatePipe",
    "CandidatePipes",
    "CandidateValves",
    "Catalogue",
    "ChezyManning",
    "ControlValves",
    "DarcyWeisbach",
    "HazenWilliams",
    "InputError",
    "InputWarning",
    "Loading",
    "ModelError",
    "Network",
    "NoSteadyState",
    "Pipes",
    "PressureOutflow",
    "Pumps",
    "QuadraticFit",
    "RaisedSources",
    "SizedPipes",
    "SizedPumps",
    "SoluteMixing",
    "SupplyNetwork",
    "SupplySystem",
    "Valves",
    "WaterNetwork",
    "__version__",
    "average_zone_pressure",
    "conveyance_cost",
    "examples",
    "explain",
    "problems",
    "read_candidate_pipes",
    "read_catalogue",
    "read_inp",
    "read_pressures",
    "read_solution",
    "read_supply",
    "read_valve_costs",
    "resilience_index",
    "simulate",
    "solution",
    "write_inp",
]
