"""Optimise water distribution networks in Pyomo, with proven bounds."""
