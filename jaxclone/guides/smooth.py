"""A smooth function of a diffusion's coordinates, whose gradient gives a control force."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone.base import checks
from jaxclone.base.pytrees import Array, PyTree, flat, real
from jaxclone.base.reductions import total
from jaxclone.guides.family import Family, require_shape
from jaxclone.processes.process import Process
from jaxclone.storage import archive

#: With more features, the quadratic form keeps only its diagonal.
_MOST_COUPLED = 16


@archive.storable("smooth_family")
class Smooth(Family):
    """A quadratic form in some features, beside one hidden layer of ``width`` units.

    A coordinate that repeats gives two features, its cosine and its sine. One on which nothing
    depends gives none. Any other is a feature itself, less its ``centre`` and over its ``scale``.
    ``learn_guide`` fills those in. The quadratic form is exact for a linear model.
    """

    _static = ("width", "lines", "circles")
    _stored = (*_static, "centre", "scale")

    def __init__(self, width: int = 8):
        self.width = checks.integer("width", width, 0)
        self.lines: tuple[int, ...] = ()
        self.circles: tuple[int, ...] = ()
        self.centre: Any = None
        self.scale: Any = None

    def fitted_to(self, points: np.ndarray, lengths: np.ndarray) -> "Smooth":
        """For flattened states. Coordinates repeat after ``lengths``: inf if never, 0 if always."""
        line, circle = np.isinf(lengths), np.isfinite(lengths) & (lengths > 0)
        spread = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1)
        return self.replace(
            lines=tuple(np.flatnonzero(line).tolist()),
            circles=tuple(np.flatnonzero(circle).tolist()),
            centre=np.where(line, points.mean(axis=0), 0.0),
            scale=np.where(circle, lengths / (2 * np.pi), spread),
        )

    def init(self, model: Process, key: Array) -> PyTree:
        count, (weights, biases) = len(self.lines) + 2 * len(self.circles), jax.random.split(key)
        return {
            "hidden": jax.random.normal(weights, (count, self.width)) / np.sqrt(max(count, 1)),
            "bias": jax.random.normal(biases, (self.width,)),
            "output": jnp.zeros(self.width),
            "linear": jnp.zeros(count),
            "quadratic": jnp.zeros((count,) * (1 + (count <= _MOST_COUPLED))),
        }

    def log_r(self, model: Process, parameters: PyTree, state: PyTree) -> Array:
        x = flat(state)
        x = (x - require_shape(self.centre, x.shape)) / real(self.scale)
        lines, angles = (x[np.array(each, int)] for each in (self.lines, self.circles))
        features = jnp.concatenate([lines, jnp.cos(angles), jnp.sin(angles)])
        if not features.size:
            return real(0.0)
        quadratic = parameters["quadratic"]
        bent = quadratic * features if quadratic.ndim == 1 else total(quadratic * features[:, None])
        log_r = total(features * (parameters["linear"] + bent / 2))
        if not self.width:
            return log_r
        inputs = total(parameters["hidden"] * features[:, None]) + parameters["bias"]
        return log_r + total(parameters["output"] * jnp.tanh(inputs))
