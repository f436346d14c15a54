"""The native loop for a lattice with a guide of pairs, occupations or clusters."""
