"""A Pyomo model as arrays, with its envelopes, bound propagation and derivatives."""
