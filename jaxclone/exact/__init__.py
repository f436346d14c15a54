"""Exact answers for finite models, from their plain definitions alone."""

from jaxclone.exact.solve import doob, eigenvectors, finite_time, scgf

__all__ = ["doob", "eigenvectors", "finite_time", "scgf"]
