"""Our solvers beside their peers. Run `python -m benchmarks --help`."""
