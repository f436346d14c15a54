"""The native loops for a lattice without a guide."""
