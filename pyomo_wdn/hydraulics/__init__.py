"""The content-based active-set method on arrays. Nothing here imports Pyomo."""
