"""The forward-backward particle system of Whiteley and Kantas, and its twisted kernels.

With q(x, y) = G(x) m(x, y), the backward pass gives h_p(x) = sum_j q(x, z_j) c_j, where z_j are
the particles of time p + 1 and c_j = h_{p+1}(z_j) / sum_i q(particle i of time p, z_j).
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp

from jaxclone.base import streams
from jaxclone.base.pytrees import Array, Node, PyTree, length, real, take
from jaxclone.dynamics.search import SumTree
from jaxclone.engines.population import reweigh
from jaxclone.processes.chain import MarkovChain
from jaxclone.selection.kernel import Kernel, Span
from jaxclone.tracing.frozen import Frozen
from jaxclone.tracing.identity import holds_users_code, varies


class Operator(Node):
    """Q(x, dy) = exp(tilt * potential(x)) M(x, dy), with h = exp(tilt * terminal) at the end."""

    def __init__(
        self, chain: MarkovChain, potential: Any, terminal: Any = None, kernel: Kernel | None = None
    ):
        self.chain, self.potential, self.terminal, self.kernel = chain, potential, terminal, kernel

    def values(self, states: PyTree, name: str = "potential") -> Array:
        function = getattr(self, name)
        if function is None:
            return jnp.zeros(length(states))
        values = jax.vmap(lambda state: real(function(state)))(states)
        if values.ndim != 1:
            raise ValueError(
                f"the {name} function returned shape {values.shape[1:]}; return one number."
            )
        return values

    def log_g(self, tilt: Array, states: PyTree, name: str = "potential") -> Array:
        return tilt * self.values(states, name)

    def log_m(self, source: PyTree, target: PyTree) -> Array:
        density = real(self.chain.log_density(source, target))
        if density.shape != ():
            raise ValueError(f"log_density returned shape {density.shape}; sum it to one number.")
        return density

    def log_matrix(self, sources: PyTree, targets: PyTree) -> Array:
        """log m, shaped (targets, sources)."""
        return jax.vmap(jax.vmap(self.log_m, (0, None)), (None, 0))(sources, targets)

    def is_flat(self) -> bool:
        """Whether every state has the same potential and the same end."""
        state = self.chain.state_shape()
        return not any(f and varies(_apply, f, state) for f in (self.potential, self.terminal))

    def frozen(self) -> "Operator":
        """With the values that the user's functions capture now."""
        chain, state = self.chain, self.chain.state_shape()
        if holds_users_code(chain):
            key, model = jax.random.key(0, impl="threefry2x32"), chain.replace(observables={})
            uses = (_start, key), (_draw, key, state), (_log_density, state, state)
            chain = MarkovChain(*(Frozen(use, model, *examples) for use, *examples in uses))
        potential, terminal = (
            function and Frozen(_apply, function, state)
            for function in (self.potential, self.terminal)
        )
        return Operator(jax.tree.map(copy.copy, chain), potential, terminal, self.kernel)


def _start(chain: MarkovChain, key: Array) -> PyTree:
    return chain.start(key)


def _draw(chain: MarkovChain, key: Array, state: PyTree) -> PyTree:
    return chain.draw(key, state)


def _log_density(chain: MarkovChain, source: PyTree, target: PyTree) -> Array:
    return real(chain.log_density(source, target))


def _apply(function: Any, state: PyTree) -> Array:
    return real(function(state))


class Passes(NamedTuple):
    """FinishedPasses at the kept times 0, ..., steps, and the backward pass over them."""

    states: PyTree  # (steps + 1, clones, ...)
    log_h: Array  # (steps + 1, clones)
    log_c: Array  # (steps, clones), for the particles of the next time
    log_lambda: Array  # for every step, the discarded ones too: the log of the mean of G
    own_density: Array  # the least log density of a move that was drawn


def _keys(seed: Array, counter: Any, count: int) -> Array:
    return streams.as_key(streams.derive(seed, counter, count))


def _padded(tree: PyTree, size: int, fill: Any = None) -> PyTree:
    """Lengthened to a multiple of ``size``, with ``fill`` or the last entry."""

    def pad(leaf: Array) -> Array:
        shape = -len(leaf) % size, *leaf.shape[1:]
        return jnp.concatenate(
            [leaf, jnp.full(shape, leaf[-1] if fill is None else fill, leaf.dtype)]
        )

    return jax.tree.map(pad, tree)


def _in_blocks(tree: PyTree, size: int, fill: Any = None) -> PyTree:
    return jax.tree.map(
        lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), _padded(tree, size, fill)
    )


def _rows(clones: int) -> int:
    """How many rows of the N-by-N matrix to hold at once: few enough for a large cache."""
    blocks = -(-(clones**2) // 2**18)
    return -(-clones // blocks)


def build(
    operator: Operator,
    tilt: Array,
    seed: Array,
    start: PyTree,
    *,
    clones: int,
    discard: int,
    steps: int,
) -> Passes:
    """Algorithm 1: ``discard + steps`` steps forward, and ``steps`` back."""
    seeds, chain = streams.derive(seed, 0, 3), operator.chain
    assert operator.kernel is not None
    kernel = operator.kernel

    def forward(states: PyTree, time: Array) -> tuple[PyTree, Any]:
        log_g = operator.log_g(tilt, states)
        weights, log_lambda = reweigh(jnp.ones(clones), log_g)
        log_lambda = jnp.where(jnp.all(log_g < jnp.inf), log_lambda, jnp.nan)
        parents = kernel.ancestors(_keys(seeds[1], time, 1)[0], weights, Span(1.0, log_lambda))
        sources = take(states, parents)
        moved = jax.vmap(chain.draw)(_keys(seeds[2], time, clones), sources)
        own = jax.vmap(operator.log_m)(sources, moved)
        return moved, (states, log_g, own, own + log_g[parents], log_lambda)

    if start is None:
        states = jax.vmap(chain.start)(_keys(seeds[0], 0, clones))
    else:
        states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (clones, *leaf.shape)), start)

    def record(carried: Any, time: Array) -> Any:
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

    def backward(log_h: Array, step: Any) -> tuple[Array, Any]:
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
    rows = _rows(clones)
    blocks = (
        _in_blocks((targets, scales), rows),
        _in_blocks(jnp.exp(log_h - top), rows, fill=0),
    )

    def block(h: Array, part: Any) -> tuple[Array, Array]:
        (targets, scales), ahead = part

        def row(target: PyTree, scale: Array) -> Array:
            log_m = jax.vmap(operator.log_m, (0, None))(sources, target)
            return jnp.exp(log_m + log_g - scale)

        q = jax.vmap(row)(targets, scales)
        sums = jnp.dot(q, jnp.ones(clones), precision=lax.Precision.HIGHEST)
        return h + jnp.dot(ahead / sums, q, precision=lax.Precision.HIGHEST), sums

    h, sums = lax.scan(block, jnp.zeros_like(log_g), blocks)
    log_c = log_h - scales - jnp.log(sums.ravel()[:clones])
    # Where h spans more than the floats do, take that sum again in logarithms.
    underflows = jnp.any((h < 1e-25) & (log_g > -jnp.inf))

    def careful(carried: Any) -> Any:
        return False, log_g + log_sum(operator, sources, targets, log_c)

    # A loop, unlike a cond, is skipped under vmap too when no system needs it.
    return log_c, lax.while_loop(
        lambda carried: carried[0], careful, (underflows, top + jnp.log(h))
    )[1]


def log_sum(operator: Operator, points: PyTree, targets: PyTree, log_c: Array) -> Array:
    """log sum_j m(x, z_j) c_j at each point x."""
    count, rows = length(points), max(1, min(length(points), 2**18 // log_c.size))

    def block(points: PyTree) -> Array:
        return logsumexp(operator.log_matrix(points, targets) + log_c[:, None], axis=0)

    return lax.map(block, _in_blocks(points, rows)).ravel()[:count]


def evaluate(
    operator: Operator, tilt: Array, targets: PyTree, log_c: Array, points: PyTree
) -> Array:
    """log h at the points, for each time: ``targets`` and ``log_c`` have times first."""
    sums = lax.map(lambda time: log_sum(operator, points, *time), (targets, log_c))
    return operator.log_g(tilt, points) + sums


def twisted_step(
    operator: Operator, targets: PyTree, log_c: Array, points: PyTree, words: Array
) -> tuple[Array, Array]:
    """Each point's next particle under the twisted kernel, and log sum_j m(x, z_j) c_j."""
    count, rows = len(words), min(len(words), 2**22 // log_c.size + 1)

    def block(part: Any) -> tuple[Array, Array]:
        logits = operator.log_matrix(part[0], targets) + log_c[:, None]
        top = jnp.max(logits, axis=0)
        top = jnp.where(top == -jnp.inf, 0, top)
        tree = SumTree(jnp.exp(logits - top))
        return tree.choose(streams.Draw(*part[1].T)), top + jnp.log(tree.total)

    chosen, log_total = lax.map(block, _in_blocks((points, words), rows))
    return chosen.ravel()[:count], log_total.ravel()[:count]


def sample(
    operator: Operator, targets: PyTree, log_c: Array, times: Array, points: PyTree, seed: Array
) -> tuple[PyTree, Array]:
    """Paths (steps, paths, ...) under the given times' kernels; and whether all could move."""

    def step(points: PyTree, numbers: tuple[Array, Array]) -> Any:
        number, time = numbers
        words = streams.derive(seed, number, length(points))
        chosen, log_total = twisted_step(operator, take(targets, time), log_c[time], points, words)
        points = take(take(targets, time), chosen)
        return points, (points, jnp.all(jnp.isfinite(log_total)))

    paths, moved = lax.scan(step, points, (jnp.arange(times.size), times))[1]
    return paths, jnp.all(moved)
