"""The Pyomo blocks and objectives, one family a file."""
