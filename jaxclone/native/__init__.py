"""The native loop: lattices on a CPU, compiled by Numba and called through ``jax.ffi``."""
