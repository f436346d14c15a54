"""Averages along ancestral lines, and how fast the lines merge."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, Scalar
from jaxclone._core.reductions import over_clones
from jaxclone.simulate.engines.layout import pick_clones
from jaxclone.simulate.engines.population import Lineage, Weighed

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


def _kin(family: Array) -> tuple[Array, int]:
    """1 for each sampled pair that is of one family, and the number of pairs.

    Zeros follow, up to the number of clones, so that these can share a pass with other sums.
    """
    sampled, places = sampled_clones(family.size), jnp.arange(family.size, dtype=jnp.int32)
    pairs = sampled.size - 1
    both = (pick_clones(jnp.asarray(sampled), jnp.minimum(places + n, pairs)) for n in range(2))
    first, second = (pick_clones(family, clones) for clones in both)
    return ((first == second) & (places < pairs)).astype(jnp.int32), pairs


def extend(
    lineage: Lineage,
    parents: Array,
    increments: Array,
    weighed: Weighed,
    duration: Array,
    lag: Scalar,
) -> tuple[Lineage, Added]:
    """Add a step's increments to each clone's sums.

    The population mean of a sum that began long ago grows at the bulk rate. Lines that began
    too long ago have all merged, so sums start afresh every ``lag`` and only the older reports.
    """
    count, observables = parents.size, lineage.covariance.shape[-1]
    sums, family, origin = pick_clones((list(lineage.sums), *lineage[-2:]), parents)

    def average(total: Array) -> Array:
        # With raw weights a sum need not wait for their total, and shares a pass over the clones.
        return jnp.where(weighed.total > 0, total / weighed.total, 0)

    sums = [jnp.where(weighed.raw > 0, each + increments, 0) for each in sums]
    means = list(map(average, over_clones(sums=[each * weighed.raw for each in sums])))
    sums = [each - mean[:, None] for each, mean in zip(sums, means, strict=True)]
    squares = [each[:observables, None] * each[:observables] * weighed.raw for each in sums]
    kin, pairs = _kin(family)
    *totals, related = over_clones(sums=[*squares, jnp.broadcast_to(kin, squares[0].shape)])
    covariances = list(map(average, totals))
    collapsed = related[0, 0] >= COLLAPSED_KINSHIP * pairs
    added = Added(means[0], covariances[0] - lineage.covariance[0], collapsed)

    age = lineage.age + duration
    restart = age >= lag

    def staggered(pair: list[Array]) -> Array:
        return jnp.stack([jnp.where(restart, pair[1], pair[0]), jnp.where(restart, 0, pair[1])])

    family = jnp.where(collapsed, jnp.arange(count, dtype=jnp.int32), family)
    age = jnp.where(restart, 0, age)
    return Lineage(staggered(sums), staggered(covariances), age, family, origin), added
