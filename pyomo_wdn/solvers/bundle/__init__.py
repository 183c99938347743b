"""Two-stage decomposition for split pipes, after Eiger, Shamir and Ben-Tal (1994)."""
