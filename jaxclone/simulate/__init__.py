"""Advancing one population of clones: each kind of model, its dynamics, and the engines."""
