"""Models that several benchmarks state as a user would."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxclone as jc


def plain_inclusion(sites: int = 64) -> jc.JumpProcess:
    """The inclusion process as a user would write it."""

    def rates(state: Any) -> Any:
        right, left = jnp.roll(state, -1), jnp.roll(state, 1)
        return jnp.concatenate([0.7 * state * (1.0 + right), 0.3 * state * (1.0 + left)])

    def jump(state: Any, event: Any) -> Any:
        site = event % sites
        return state.at[site].add(-1).at[(site + jnp.where(event < sites, 1, -1)) % sites].add(1)

    def init(key: Any) -> Any:
        return jnp.bincount(jax.random.randint(key, (2 * sites,), 0, sites), length=sites)

    current = jc.Observable(lambda state, event: jnp.where(event < sites, 1.0, -1.0))
    return jc.JumpProcess(init, rates, jump, observables={"current": current})


def three_states(side: int) -> jc.Lattice:
    """On a grid, each state invades the one before it."""
    invade = jc.Rule(
        [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)],
        lambda s, *n: 0.1 + sum(each == (s + 1) % 3 for each in n),
        lambda s, *n: ((s + 1) % 3, *n),
    )
    shape = side, side
    return jc.Lattice(shape, [invade], lambda key: jax.random.randint(key, shape, 0, 3), levels=3)
