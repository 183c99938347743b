"""Plain network data in SI units, and its physics. Nothing here imports Pyomo."""
