"""Tilted dynamics in JAX. ``protocol.py`` has all that an engine knows of a model."""
