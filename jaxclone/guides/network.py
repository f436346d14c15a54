"""A small neural network, for any state."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, PyTree, real
from jaxclone._core.storage import archive
from jaxclone.guides.family import Family, require_shape
from jaxclone.processes.process import Process


def _features(state: PyTree) -> Array:
    """Each entry of the state, and its arcsinh, which stays moderate for large counts."""
    flat = jnp.concatenate([real(leaf).ravel() for leaf in jax.tree.leaves(state)])
    return jnp.concatenate([flat / 8, jnp.arcsinh(flat)])


@archive.storable("network_family")
class Network(Family):
    """One hidden layer of ``width`` tanh units beside a linear term. It starts as log r = 0."""

    _static = ("width",)

    def __init__(self, width: int = 16):
        self.width = checks.integer("width", width, 1)

    def init(self, model: Process, key: Array) -> PyTree:
        inputs = jax.eval_shape(lambda: _features(model.start(key))).size
        weights, biases = jax.random.split(key)
        return {
            "hidden": jax.random.normal(weights, (self.width, inputs)) / np.sqrt(inputs),
            "bias": jax.random.normal(biases, (self.width,)),
            "output": jnp.zeros(self.width),
            "linear": jnp.zeros(inputs),
        }

    def log_r(self, model: Process, parameters: PyTree, state: PyTree) -> Array:
        features = _features(state)
        hidden = require_shape(parameters["hidden"], (self.width, features.size))
        units = jnp.tanh(jnp.sum(hidden * features, axis=1) + parameters["bias"])
        return jnp.sum(parameters["output"] * units) + jnp.sum(parameters["linear"] * features)
