"""The checks of a run from outside: other phases, divergence, the time step."""
