"""Checks, before a run, that a user's kernel keeps the estimates unbiased."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import PyTree, real
from jaxclone._core.tracing.cache import cached
from jaxclone._core.tracing.identity import Identity, identify
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.selection.cloning import Cloning, two_point
from jaxclone.selection.kernel import Kernel, Rate, Resampler, Span

_DRAWS = 4000


def audited(kernel: Kernel, method: str, clones: int) -> Identity:
    """The kernel's identity, once its ``method`` has kept its contract on test populations."""
    identity = identify(_exercise, kernel, method, clones)

    def audit() -> None:
        if isinstance(kernel, Cloning):
            if getattr(kernel.sizes, "function", None) is not two_point:
                _audit_sizes(kernel)
        elif _is_users(kernel):
            (_audit_ancestors if method == "ancestors" else _audit_rate)(kernel)

    numbers = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(kernel))
    cached(("audited", identity, numbers), audit)
    return identity


def _exercise(kernel: Kernel, method: str, clones: int) -> PyTree:
    key, values = streams.example_key(), jnp.ones(clones)
    if isinstance(kernel, Cloning):
        return kernel.sizes(key, values[0])
    if not _is_users(kernel):
        return ()
    if method == "ancestors":
        return kernel.ancestors(key, values, Span(values[0], values[1]))
    return kernel.rate(values[0], values, values), kernel.outflow(values)


def _is_users(kernel: Kernel) -> bool:
    return isinstance(kernel, Rate | Resampler) or not type(kernel).__module__.startswith(
        "jaxclone."
    )


def _keys() -> jax.Array:
    return jax.random.split(streams.example_key(), _DRAWS)


def _draw_ancestors(kernel: Kernel, weights: jax.Array) -> jax.Array:
    return jax.vmap(lambda key: kernel.ancestors(key, weights, Span()))(_keys())


def _draw_sizes(kernel: Cloning, means: jax.Array) -> jax.Array:
    return jax.vmap(jax.vmap(kernel.sizes, (None, 0)), (0, None))(_keys(), means)


def _is_off(draws: np.ndarray, wanted: np.ndarray) -> bool:
    spread = np.maximum(draws.std(axis=0), 0.1 * (wanted > 0))
    return not np.all(np.abs(draws.mean(axis=0) - wanted) <= 6 * spread / np.sqrt(_DRAWS))


def _audit_ancestors(kernel: Kernel) -> None:
    weights = np.array([0.5, 0.0, 2.5, 1.0, 0.25, 1.75, 0.75, 1.25])
    ancestors = Jitted(kernel).call(_draw_ancestors, weights)
    if ancestors.shape[1:] != weights.shape or ancestors.dtype.kind not in "iu":
        raise ValueError(
            f"selection returned {ancestors.dtype}{list(ancestors.shape[1:])} for 8 weights; "
            "return one integer ancestor for each clone."
        )
    copies = (ancestors[:, :, None] == np.arange(weights.size)).sum(axis=1)
    if _is_off(copies, weights):
        raise ValueError(
            f"selection gave the weights {weights.tolist()} an average of "
            f"{copies.mean(axis=0).round(2).tolist()} copies; the expected copies must equal the "
            "weights, or the estimate is biased."
        )


def _audit_rate(kernel: Kernel) -> None:
    generator = np.random.default_rng(0)
    for scale in (0.1, 1.0, 30.0):
        potentials = real(scale * (generator.normal(size=7) + generator.normal()))
        rates: PyTree = kernel.rate(potentials[:, None], potentials[None, :], potentials)
        rates, values = np.broadcast_to(rates, (7, 7)), np.asarray(potentials)
        balance, wanted = (rates.T - rates).mean(axis=1), values - values.mean()
        tolerance = 1e-4 * (scale + np.abs(rates).max())
        bounded = np.all(rates.mean(axis=1) <= np.asarray(kernel.outflow(potentials)) + tolerance)
        if not (rates.min() >= 0 and np.abs(balance - wanted).max() <= tolerance and bounded):
            raise ValueError(
                f"selection has a rate W that fails on the potentials {values.round(3).tolist()}: "
                f"its least value is {rates.min():.3g} and the mean of W(., x) - W(x, .) is "
                f"{balance.round(3).tolist()}. W must be non-negative, within its outflow, and "
                "that mean must be V(x) - mean(V) (Lemma 2.4 of Angeli, Grosskinsky and Johansen)."
            )


def _audit_sizes(kernel: Cloning) -> None:
    means = np.array([0.0, 0.3, 1.0, 2.6])
    sizes = Jitted(kernel).call(_draw_sizes, means).astype(np.float64)
    if (
        sizes.shape[1:] != means.shape
        or (sizes < 0).any()
        or (sizes % 1).any()
        or _is_off(sizes, means)
    ):
        raise ValueError(
            f"sizes drew an average of {sizes.mean(axis=0).round(2).tolist()} for the means "
            f"{means.tolist()}; it must draw one whole number n >= 0 with the given mean."
        )
