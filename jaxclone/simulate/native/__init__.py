"""The native loops: lattices, networks and matrices on a CPU, called through ``jax.ffi``."""
