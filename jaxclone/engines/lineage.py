"""Averages along ancestral lines, and how fast the lines merge."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone.base.pytrees import Array
from jaxclone.base.reductions import over_clones
from jaxclone.engines.layout import pick_clones
from jaxclone.engines.population import Lineage, Weighed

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
    lineage: Lineage,
    parents: Array,
    increments: Array,
    weighed: Weighed,
    duration: Array,
    lag: Array,
) -> tuple[Lineage, Added]:
    """Add a step's increments to each clone's sums.

    The population mean of a sum that began long ago grows at the bulk rate. Lines that began
    too long ago have all merged, so sums start afresh every ``lag`` and only the older reports.
    """
    count, observables = parents.size, lineage.covariance.shape[-1]
    sums, family, origin = pick_clones((list(lineage.sums), *lineage[-2:]), parents)

    def averages(pair: list[Array]) -> list[Array]:
        # With raw weights, this need not wait for their total, and shares its pass over the clones.
        totals = over_clones(sums=[values * weighed.raw for values in pair])
        return [jnp.where(weighed.total > 0, total / weighed.total, 0) for total in totals]

    sums = [jnp.where(weighed.raw > 0, each + increments, 0) for each in sums]
    means = averages(sums)
    sums = [each - mean[:, None] for each, mean in zip(sums, means, strict=True)]
    covariances = averages([each[:observables, None] * each[:observables] for each in sums])

    sampled = family[sampled_clones(count)]
    kin = (sampled[:-1] == sampled[1:]).astype(jnp.int32)
    (related,) = over_clones(sums=[jnp.pad(kin, (0, count - kin.size))])
    collapsed = related >= COLLAPSED_KINSHIP * kin.size
    added = Added(means[0], covariances[0] - lineage.covariance[0], collapsed)

    age = lineage.age + duration
    restart = age >= lag

    def staggered(pair: list[Array]) -> Array:
        return jnp.stack([jnp.where(restart, pair[1], pair[0]), jnp.where(restart, 0, pair[1])])

    family = jnp.where(collapsed, jnp.arange(count, dtype=jnp.int32), family)
    age = jnp.where(restart, 0, age)
    return Lineage(staggered(sums), staggered(covariances), age, family, origin), added
