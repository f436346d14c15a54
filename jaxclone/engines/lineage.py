"""Averages along ancestral lines, and how fast the lines merge."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone.base.pytrees import Array
from jaxclone.base.reductions import over_clones
from jaxclone.engines.layout import pick_clones
from jaxclone.engines.population import Lineage

# When two clones are this likely to be of one family, about four ancestors are left.
COLLAPSED_KINSHIP = 0.25


class Added(NamedTuple):
    """What one step added."""

    mean: Array
    covariance: Array
    collapsed: Array


def sampled_clones(count: int) -> np.ndarray:
    """Kinship is judged by comparing each of these with the next."""
    return np.random.default_rng(0).permutation(count)[:257].astype(np.int32)


def extend(
    lineage: Lineage, parents: Array, increments: Array, weights: Array, duration: Array, lag: Array
) -> tuple[Lineage, Added]:
    """Add a step's increments to each clone's sums.

    The population mean of a sum that began long ago grows at the bulk rate. Lines that began
    too long ago have all merged, so sums start afresh every ``lag`` and only the older reports.
    """
    count, observables = weights.size, lineage.covariance.shape[-1]
    sums, family, origin = pick_clones((lineage.sums, lineage.family, lineage.origin), parents)
    sums = jnp.where(weights > 0, sums + increments, 0)
    mean = jnp.stack(over_clones(sums=list(sums * weights))) / count
    sums -= mean[..., None]
    tilted = sums[:, :observables]
    products = tilted[:, :, None] * tilted[:, None] * weights
    covariance = jnp.stack(over_clones(sums=list(products))) / count

    sampled = family[sampled_clones(count)]
    collapsed = jnp.mean(sampled[:-1] == sampled[1:]) >= COLLAPSED_KINSHIP
    added = Added(mean[0], covariance[0] - lineage.covariance[0], collapsed)

    age = lineage.age + duration
    restart = age >= lag

    def staggered(pair: Array) -> Array:
        return jnp.stack([jnp.where(restart, pair[1], pair[0]), jnp.where(restart, 0, pair[1])])

    family = jnp.where(collapsed, jnp.arange(count, dtype=jnp.int32), family)
    age = jnp.where(restart, 0, age)
    return Lineage(staggered(sums), staggered(covariance), age, family, origin), added
