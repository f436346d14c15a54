"""A smooth function of a diffusion's coordinates, whose gradient gives a control force."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, PyTree, dot, flat, real
from jaxclone._core.sines import cosine, sine
from jaxclone._core.storage import archive
from jaxclone.guides.family import Family, require_shape
from jaxclone.processes.process import Process

#: With more features, the quadratic form keeps only its diagonal.
_MOST_COUPLED = 16
_MOST_WRITTEN_OUT = 4
_OUTPUT_SPREAD = 0.03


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
        """The family with features that suit those flattened states.

        Coordinates repeat after ``lengths``: inf if never, 0 if always.
        """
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

    def _spreads(self, model: Process, parameters: PyTree) -> PyTree:
        """The units may not stand in for the quadratic form, which decides what happens far out."""
        spreads = jax.tree.map(jnp.ones_like, parameters)
        return spreads | {"output": _OUTPUT_SPREAD * spreads["output"]}

    def log_r(self, model: Process, parameters: PyTree, state: PyTree) -> Array:
        x = flat(state)
        x = (x - require_shape(self.centre, x.shape)) / real(self.scale)
        if not (self.lines or self.circles):
            return real(0.0)
        features = _features(x, self.lines, self.circles)
        quadratic, linear = parameters["quadratic"], parameters["linear"]
        units = jnp.asarray(parameters["hidden"]).T, parameters["bias"], parameters["output"]
        if not isinstance(features, list):
            bent = quadratic * features if quadratic.ndim == 1 else dot(quadratic, features)
            return dot(features, linear + bent / 2) + dot(
                units[2], jnp.tanh(dot(units[0], features) + units[1])
            )

        # Written out entry by entry, a few features run several times as fast.
        def mixed(weights: Any) -> Any:
            return sum(weight * feature for weight, feature in zip(weights, features, strict=True))

        log_r = mixed([a + mixed(row) / 2 for a, row in zip(linear, quadratic, strict=True)])
        return log_r + sum(c * jnp.tanh(mixed(a) + b) for a, b, c in zip(*units, strict=True))


def _features(x: Array, lines: tuple[int, ...], circles: tuple[int, ...]) -> Any:
    """A list, if they are few."""
    parts = (lambda x: x, lines), (cosine, circles), (sine, circles)
    if len(lines) + 2 * len(circles) <= _MOST_WRITTEN_OUT:
        return [function(x[axis]) for function, axes in parts for axis in axes]
    return jnp.concatenate([function(x[np.array(axes, int)]) for function, axes in parts])
