"""Exact answers for finite models, from their plain definitions alone.

``generator.py`` keeps the digits of the row sums, which bracket the eigenvalue after any rescaling
(Collatz and Wielandt). ``approximate.py`` guesses the right eigenvector, and ``perron.py`` refines
it for one class of states and bounds both vectors. For tiny gaps, ``elimination.py`` works without
subtraction (Grassmann, Taksar and Heyman). ``classes.py`` joins the classes, and refuses what is
not certified. ``evolution.py`` is for finite times, and ``absorption.py`` for first passages.
"""

from jaxclone.exact.passage import first_passage_time, hitting_probability
from jaxclone.exact.solve import doob, eigenvectors, finite_time, scgf

__all__ = [
    "doob",
    "eigenvectors",
    "finite_time",
    "first_passage_time",
    "hitting_probability",
    "scgf",
]
