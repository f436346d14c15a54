"""Probabilities at a finite time: tilted populations, their tilts, and their sizes."""
