"""How a native loop is written, compiled by Numba and called from XLA. No physics is here."""
