"""EPANET's .inp format, versions 2.0 to 2.3."""

from pyomo_wdn.io.inp.reader import read_inp
from pyomo_wdn.io.inp.writer import write_inp

__all__ = ["read_inp", "write_inp"]
