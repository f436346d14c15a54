"""How often each kernel would select in a given population."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from jaxclone._core import checks


class Intensities(NamedTuple):
    S1: np.ndarray
    S2: np.ndarray
    S3: np.ndarray


def intensities(potentials: npt.ArrayLike, level: npt.ArrayLike = 0.0) -> Intensities:
    """The total selection rates of ``KillClone(level)``, ``Pairwise()`` and ``Residual()``.

    They are (4.1)-(4.3) of Angeli, Grosskinsky, Johansen and Pizzoferrato (2019), and
    S3 <= S2 <= S1. Clones are on the last axis of ``potentials``. ``level`` is "mean", "median",
    "min", "max", a number, or an array that broadcasts against the other axes.

    Example:
        >>> [float(s) for s in intensities([0.0, 1.0, 5.0])]
        [6.0, 3.3333333333333335, 3.0]
    """
    potentials = np.sort(np.atleast_1d(checks.finite_array("potentials", potentials)))
    if isinstance(level, str):
        name = checks.choice("level", level, ("mean", "median", "min", "max"))
        level = getattr(np, name)(potentials, axis=-1)
    count, below = potentials.shape[-1], np.arange(1, potentials.shape[-1])
    return Intensities(
        np.abs(potentials - checks.finite_array("level", level)[..., None]).sum(axis=-1),
        (np.diff(potentials) * below * (count - below)).sum(axis=-1) / count,
        np.abs(potentials - potentials.mean(axis=-1, keepdims=True)).sum(axis=-1) / 2,
    )
