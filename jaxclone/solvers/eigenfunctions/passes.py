"""Algorithm 1 of Whiteley and Kantas: a pass of cloning forward in time, then a pass back.

With q(x, y) = G(x) m(x, y), the backward pass gives h_p(x) = sum_j q(x, z_j) c_j, where z_j are
the clones of time p + 1 and c_j = h_{p+1}(z_j) / sum_i q(clone i of time p, z_j).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, Scalar, dot, take
from jaxclone.selection.kernel import Span
from jaxclone.simulate.engines.population import reweigh
from jaxclone.solvers.eigenfunctions.operator import Operator, in_blocks, log_sum


class Passes(NamedTuple):
    """The clones at the kept times 0, ..., steps, and the backward pass over them."""

    states: PyTree  # (steps + 1, clones, ...)
    log_h: Array  # (steps + 1, clones)
    log_c: Array  # (steps, clones), for the clones of the next time
    log_lambda: Array  # for every step, the discarded ones too: the log of the mean of G
    own_density: Array  # the least log density of a move that was drawn


def starts(operator: Operator, seed: Array, start: PyTree, count: int) -> PyTree:
    """Copies of ``start``, or draws from the chain's own."""
    if start is None:
        return jax.vmap(operator.chain.start)(keys(seed, 0, count))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), start)


def keys(seed: Array, counter: Scalar, count: int) -> Array:
    return streams.as_key(streams.derive(seed, counter, count))


def forward_and_back(
    operator: Operator,
    tilt: Array,
    seed: Array,
    start: PyTree,
    *,
    clones: int,
    steps: int,
    discard: int = 0,
) -> Passes:
    """Algorithm 1: ``discard + steps`` steps forward, and ``steps`` back."""
    seeds, chain = streams.derive(seed, 0, 3), operator.chain
    assert operator.kernel is not None
    kernel = operator.kernel

    def forward(states: PyTree, time: Array) -> tuple[PyTree, PyTree]:
        log_g = operator.log_g(tilt, states)
        weights, log_lambda = reweigh(jnp.ones(clones), log_g)
        log_lambda = jnp.where(jnp.all(log_g < jnp.inf), log_lambda, jnp.nan)
        parents = kernel.ancestors(keys(seeds[1], time, 1)[0], weights, Span(1.0, log_lambda))
        sources = take(states, parents)
        moved = jax.vmap(chain.draw)(keys(seeds[2], time, clones), sources)
        own = jax.vmap(operator.log_m)(sources, moved)
        return moved, (states, log_g, own, own + log_g[parents], log_lambda)

    states = starts(operator, seeds[0], start, clones)

    def record(carried: PyTree, time: Array) -> PyTree:
        # The discarded steps all write the first row, so that one loop serves for both kinds.
        moved, (*rows, log_lambda) = forward(carried[0], time)
        row = jnp.maximum(time - discard, 0)
        kept = jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, row, 0), carried[1], rows
        )
        return (moved, kept), log_lambda

    room = jax.tree.map(
        lambda leaf: jnp.zeros((steps, *leaf.shape), leaf.dtype), [states, *jnp.zeros((3, clones))]
    )
    (last, (states, log_g, own, scales)), log_lambda = lax.scan(
        record, (states, room), jnp.arange(discard + steps)
    )
    states = jax.tree.map(lambda most, end: jnp.concatenate([most, end[None]]), states, last)

    def backward(log_h: Array, step: PyTree) -> tuple[Array, PyTree]:
        sources, targets, log_g, scales = step
        log_c, earlier = _step_back(operator, sources, targets, log_g, scales, log_h)
        return earlier, (earlier, log_c)

    end = operator.log_g(tilt, last, "terminal")
    pairs = take(states, slice(-1)), take(states, slice(1, None)), log_g, scales
    _, (log_h, log_c) = lax.scan(backward, end, pairs, reverse=True)
    least = jnp.min(jnp.where(own < jnp.inf, own, jnp.nan))
    return Passes(states, jnp.vstack([log_h, end]), log_c, log_lambda, least)


def _step_back(
    operator: Operator, sources: PyTree, targets: PyTree, log_g: Array, scales: Array, log_h: Array
) -> tuple[Array, Array]:
    """log c at the targets and log h at the sources, in O(N) memory.

    Each row of q is scaled by its entry for the target's own parent. That parent is a draw from
    the row, so the scaled row neither overflows nor vanishes, and needs no search for its largest.
    """
    clones, top = log_g.size, jnp.max(log_h)
    # Few enough rows of the N-by-N matrix for a large cache.
    rows = -(-clones // -(-(clones**2) // 2**18))
    blocks = in_blocks((targets, scales), rows), in_blocks(jnp.exp(log_h - top), rows, fill=0)

    def block(h: Array, part: PyTree) -> tuple[Array, Array]:
        (targets, scales), ahead = part

        def row(target: PyTree, scale: Array) -> Array:
            log_m = jax.vmap(operator.log_m, (0, None))(sources, target)
            return jnp.exp(log_m + log_g - scale)

        q = jax.vmap(row)(targets, scales)
        sums = dot(q, jnp.ones(clones))
        return h + dot(ahead / sums, q), sums

    h, sums = lax.scan(block, jnp.zeros_like(log_g), blocks)
    log_c = log_h - scales - jnp.log(sums.ravel()[:clones])
    # Where h spans more than the floats do, take that sum again in logarithms.
    underflows = jnp.any((h < 1e-25) & (log_g > -jnp.inf))

    def careful(carried: PyTree) -> PyTree:
        return False, log_g + log_sum(operator, sources, targets, log_c)

    # A loop, unlike a cond, is skipped under vmap too when no replica needs it.
    return log_c, lax.while_loop(
        lambda carried: carried[0], careful, (underflows, top + jnp.log(h))
    )[1]
