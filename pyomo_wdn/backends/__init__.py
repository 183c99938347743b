"""HiGHS, Gurobi and Ipopt, each behind a small interface. Each is imported on first use."""
