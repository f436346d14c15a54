"""From finished passes: h at any state, and paths of the twisted kernels."""

import jax.numpy as jnp
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, length, take
from jaxclone._core.weighted_search import SumTree
from jaxclone.solvers.eigenfunctions.operator import Operator, in_blocks, log_sum


def evaluate(
    operator: Operator, tilt: Array, targets: PyTree, log_c: Array, sources: PyTree
) -> Array:
    """log h at the sources, for each time: ``targets`` and ``log_c`` have times first."""
    sums = lax.map(lambda time: log_sum(operator, sources, *time), (targets, log_c))
    return operator.log_g(tilt, sources) + sums


def twisted_step(
    operator: Operator, targets: PyTree, log_c: Array, sources: PyTree, words: Array
) -> tuple[Array, Array]:
    """Each source's next clone under the twisted kernel, and log sum_j m(x, z_j) c_j."""
    count, rows = len(words), min(len(words), 2**22 // log_c.size + 1)

    def block(part: PyTree) -> tuple[Array, Array]:
        logits = operator.log_matrix(part[0], targets) + log_c[:, None]
        top = jnp.max(logits, axis=0)
        top = jnp.where(top == -jnp.inf, 0, top)
        tree = SumTree(jnp.exp(logits - top))
        return tree.choose(streams.Draw(*part[1].T)), top + jnp.log(tree.total)

    chosen, log_total = lax.map(block, in_blocks((sources, words), rows))
    return chosen.ravel()[:count], log_total.ravel()[:count]


def sample(
    operator: Operator, targets: PyTree, log_c: Array, times: Array, sources: PyTree, seed: Array
) -> tuple[PyTree, Array]:
    """Paths (steps, paths, ...) under the given times' kernels; and whether all could move."""

    def step(sources: PyTree, numbers: tuple[Array, Array]) -> PyTree:
        number, time = numbers
        words = streams.derive(seed, number, length(sources))
        chosen, log_total = twisted_step(operator, take(targets, time), log_c[time], sources, words)
        sources = take(take(targets, time), chosen)
        return sources, (sources, jnp.all(jnp.isfinite(log_total)))

    paths, moved = lax.scan(step, sources, (jnp.arange(times.size), times))[1]
    return paths, jnp.all(moved)
