"""Fitting a lattice's guide on the host, where log r is linear in its parameters."""
