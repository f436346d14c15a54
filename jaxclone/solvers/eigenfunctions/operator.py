"""The operator Q whose eigenfunction is wanted, and sums over its transition density."""

import copy

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import Array, Node, PyTree, length, real
from jaxclone._core.tracing.frozen import Frozen
from jaxclone._core.tracing.identity import holds_users_code, varies
from jaxclone._core.tracing.user_functions import real_value
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.process import start_of
from jaxclone.selection.kernel import Kernel


class Operator(Node):
    """Q(x, dy) = exp(tilt * potential(x)) M(x, dy), with h = exp(tilt * terminal) at the end."""

    def __init__(
        self,
        chain: MarkovChain,
        potential: PyTree,
        terminal: PyTree = None,
        kernel: Kernel | None = None,
    ):
        self.chain, self.potential, self.terminal, self.kernel = chain, potential, terminal, kernel

    def values(self, states: PyTree, name: str = "potential") -> Array:
        function = getattr(self, name)
        if function is None:
            return jnp.zeros(length(states))
        return jax.vmap(lambda x: checks.one_number(f"the {name} function", function(x)))(states)

    def log_g(self, tilt: Array, states: PyTree, name: str = "potential") -> Array:
        return tilt * self.values(states, name)

    def log_m(self, source: PyTree, target: PyTree) -> Array:
        density = self.chain.log_density_of(source, target)
        return checks.one_number("log_density", density, "sum it to one number")

    def log_matrix(self, sources: PyTree, targets: PyTree) -> Array:
        """log m, shaped (targets, sources)."""
        return jax.vmap(jax.vmap(self.log_m, (0, None)), (None, 0))(sources, targets)

    def is_flat(self) -> bool:
        """Whether every state has the same potential and the same end."""
        state = self.chain.state_shape()
        return not any(f and varies(real_value, f, state) for f in (self.potential, self.terminal))

    def frozen(self) -> "Operator":
        """A copy that keeps the values which the user's functions capture now."""
        chain, state = self.chain, self.chain.state_shape()
        if holds_users_code(chain):
            key, model = streams.example_key(), chain.replace(observables={})
            uses = (start_of, key), (_draw, key, state), (_log_density, state, state)
            chain = MarkovChain(*(Frozen(use, model, *examples) for use, *examples in uses))
        potential, terminal = (
            function and Frozen(real_value, function, state)
            for function in (self.potential, self.terminal)
        )
        return Operator(jax.tree.map(copy.copy, chain), potential, terminal, self.kernel)


def _draw(chain: MarkovChain, key: Array, state: PyTree) -> PyTree:
    return chain.draw(key, state)


def _log_density(chain: MarkovChain, source: PyTree, target: PyTree) -> Array:
    return real(chain.log_density_of(source, target))


def in_blocks(tree: PyTree, size: int, fill: float | None = None) -> PyTree:
    """Cut the first axis into blocks of ``size``, and pad with ``fill`` or the last entry."""

    def cut(leaf: Array) -> Array:
        shape = -len(leaf) % size, *leaf.shape[1:]
        padding = jnp.full(shape, leaf[-1] if fill is None else fill, leaf.dtype)
        return jnp.concatenate([leaf, padding]).reshape(-1, size, *leaf.shape[1:])

    return jax.tree.map(cut, tree)


def log_sum(operator: Operator, sources: PyTree, targets: PyTree, log_c: Array) -> Array:
    """log sum_j m(x, z_j) c_j at each source x."""
    count, rows = length(sources), max(1, min(length(sources), 2**18 // log_c.size))

    def block(sources: PyTree) -> Array:
        return logsumexp(operator.log_matrix(sources, targets) + log_c[:, None], axis=0)

    return lax.map(block, in_blocks(sources, rows)).ravel()[:count]
