"""Valve placement: a local search for good designs, and bounds on whole sets of placements."""
