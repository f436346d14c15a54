"""The tilted time step of a diffusion."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, Scalar, dot, flat, real
from jaxclone._core.reductions import parted, total
from jaxclone._core.tracing.identity import varies
from jaxclone.processes.diffusion import Diffusion
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.problem import Problem

#: The numbers in a tile of clones, which should stay in a CPU's cache.
_TILE_NUMBERS = 2**13
#: Beyond this many noises, the potential's second derivatives are taken along mixtures of them.
_MOST_DIRECTIONS = 32
#: Rounding then adds under 0.04% to a step's variance.
_LEAST_ROUNDINGS_A_STEP = 16
_DITHERED_ROUNDINGS = 1024


class Walker(NamedTuple):
    """One clone on its way through an interval. Its vectors are flattened and ``parted``.

    A step is taken one turn after it is drawn. What a loop carries is stored, whereas XLA may work
    out anything else again for each use.
    """

    position: PyTree
    displacement: PyTree  # yet to be taken
    fields: list[PyTree]  # g of each observable at the position, or None
    log_ratio: Array  # of the model's density of the path to the clone's
    increments: list[Array]


def _functions(problem: Problem, state: PyTree) -> PyTree:
    found = problem.inspect(streams.example_key(), state, 0.0)
    return [found[name] for name in ("drift", "noise", "per_displacement", "h", "log_r")]


def _times(h: Array, span: Array) -> Array:
    return jnp.where(span > 0, h * span, 0)


def dithered(step: Array, position: Array, normal: Array) -> Array:
    """A step of a few roundings, plus a uniform part of one, which makes the rounding unbiased.

    Without that, a slow coordinate with no noise would not move at all. The digits of the
    ``normal`` are the source of chance. Currents count the step as it was.
    """
    if step.dtype != np.float32:
        return step
    bits = lax.bitcast_convert_type(normal, np.uint32) * np.uint32(0x9E3779B1)
    exponent = lax.bitcast_convert_type(position, np.uint32) & np.uint32(0x7F800000)
    spacing = lax.bitcast_convert_type(exponent, np.float32) * np.finfo(np.float32).eps
    small = (jnp.abs(step) < _DITHERED_ROUNDINGS * spacing) & (step != 0)
    return jnp.where(small, step + (streams.uniform(bits) - 0.5) * spacing, step)


class Diffusive(Dynamics[Diffusion]):
    """Clones feel the added force D (k g + grad log r), where D = noise noise^T.

    A step's weight is exp(k dA) times the ratio of the model's Gaussian step density to the
    clone's. So that force changes nothing but the variance, at any dt. A is summed by the
    trapezoid rule, which for g is Stratonovich's, and needs each function once a step.
    """

    def __init__(self, problem: Problem[Diffusion]):
        super().__init__(problem)
        self.model, self.dt = problem.model, real(problem.model.dt)
        self.whole_periods: Scalar = 0.0  # the time that ``began`` leaves out
        blank, self.unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, problem.state_shape()))
        self.size = blank.size
        self.tile = int(np.clip(_TILE_NUMBERS >> (self.size - 1).bit_length(), 64, 4096))

    def during(self, clock: Array, duration: Scalar) -> Self:
        timed = super().during(clock, duration)
        timed.whole_periods = clock.sum() - timed.began
        return timed

    def log_r(self, state: PyTree, time: Scalar = 0.0) -> Array:
        """A guide may read the time from the model that it is given."""
        model = self.model.replace(now=self.whole_periods + time)
        return self.problem.replace(model=model).log_r()(state)

    def whole_steps(self, longest: Scalar) -> Array:
        return jnp.maximum(jnp.floor(longest / self.dt), 1) * self.dt

    def _fields(self, state: PyTree, time: Scalar) -> list[Array | None]:
        observables = self.problem.observables
        return [each.per_displacement and each.field(state, time) for each in observables]

    def _pull(self, state: PyTree, fields: list[Array | None], time: Scalar) -> Array:
        """The vector k g + grad log r, which D turns into the added force."""
        pull = jnp.zeros(self.size) + self.tilted(fields)
        return (
            pull if self.problem.guide is None else pull + flat(jax.grad(self.log_r)(state, time))
        )

    def walker(self, state: PyTree) -> Walker:
        zero, none = real(0.0), parted(jnp.zeros(self.size))
        fields = [each.per_displacement and none for each in self.problem.observables]
        return Walker(parted(flat(state)), none, fields, zero, [zero] * self.k.size)

    def state_of(self, walker: Walker) -> PyTree:
        return self.unravel(jnp.asarray(walker.position))

    def log_weight(self, walker: Walker) -> Array:
        """The logarithm of the walker's weight, but for the guide's ratio."""
        return walker.log_ratio + self.tilted(walker.increments)

    def step(
        self, walker: Walker, normals: PyTree, time: Array, before: Array, after: Array
    ) -> Walker:
        """Take the step of length ``before``, which ends at ``time``, and draw the next.

        At the end ``after`` is 0, and a whole step is drawn for ``loses_steps`` alone.
        """
        model, observables = self.model.at(time), self.problem.observables
        dt = jnp.where(after > 0, after, self.dt)
        # A clone stays where it is killed, as the model may not be defined further on.
        killed = self.tilted(walker.increments) == -jnp.inf
        killed &= any(each.per_time is not None for each in observables)
        taken = jnp.where(killed, 0, jnp.asarray(walker.displacement))
        # So does a coordinate that meets a bad number, for the error to name its state.
        moved = jnp.where(jnp.isfinite(taken), taken, 0)
        moved = dithered(moved, jnp.asarray(walker.position), normals[0])
        state = model.after(self.state_of(walker), moved)
        state, rest = model.arrive(state, jnp.where(killed, 0, before))
        taken = taken if rest is None else taken + jnp.where(killed, 0, rest)
        log_ratio, fields = walker.log_ratio + total(0 * taken), self._fields(state, time)
        gains = [
            (0 if g is None else total((jnp.asarray(earlier) + g) * taken) / 2)
            + (0 if each.per_time is None else _times(each.h(state, time), (before + after) / 2))
            for each, earlier, g in zip(observables, walker.fields, fields, strict=True)
        ]
        is_pulled = self.problem.guide is not None or any(g is not None for g in fields)
        pull = self._pull(state, fields, time) if is_pulled else None
        displacement, undone = model.stride(state, dt, jnp.asarray(normals), pull)
        if is_pulled:
            log_ratio += jnp.where(killed | (after == 0), 0, undone)
        return Walker(
            parted(flat(state)),
            parted(displacement),
            [g if g is None else parted(g) for g in fields],
            log_ratio,
            [a + jnp.where(killed, 0, b) for a, b in zip(walker.increments, gains, strict=True)],
        )

    def loses_steps(self, walkers: Walker) -> Array:
        """Whether a coordinate of these clones is too large for its steps, where that matters."""
        if not varies(_functions, self.problem.replace(measures={}), self.problem.state_shape()):
            return jnp.array(False)
        position, steps = (jnp.asarray(x) for x in (walkers.position, walkers.displacement))
        sizes, steps = jnp.abs(position).mean(axis=1), jnp.sqrt(jnp.mean(steps**2, axis=1))
        noise = self.model.at(self.began).noise_at(self.unravel(position[:, 0])).amplitudes
        noisy = jnp.any(noise.reshape(self.size, -1) != 0, axis=1)
        # With no noise, a coordinate may just have come to rest.
        coarse = _LEAST_ROUNDINGS_A_STEP * jnp.finfo(sizes.dtype).eps * sizes > steps
        return jnp.any(coarse & (steps > 0) & (noisy | (sizes > 1e3)))

    def potential(self, state: PyTree, time: Scalar = 0.0) -> Array:
        """The potential (L_k r) / r, in the limit of a small dt."""
        (x, unravel), model = ravel_pytree(state), self.model.at(time)
        noise = model.noise_at(state)
        pull, change = jax.linearize(
            lambda x: self._pull(unravel(x), self._fields(unravel(x), time), time), x
        )

        def bend(kicks: Array) -> Array:
            return dot(noise.displacement(kicks), change(noise.displacement(kicks)))

        directions = np.eye(noise.sources)
        if noise.sources > _MOST_DIRECTIONS:
            signs = np.random.default_rng(0).choice([-1, 1], (_MOST_DIRECTIONS, noise.sources))
            directions = signs / np.sqrt(_MOST_DIRECTIONS)
        spread = jnp.sum(noise.kicks(pull) ** 2) + jnp.sum(jax.vmap(bend)(real(directions)))
        per_time = [each.per_time and each.h(state, time) for each in self.problem.observables]
        return dot(pull, model.drift_at(state)) + spread / 2 + self.tilted(per_time)

    def potentials(self, clones: PyTree) -> Array:
        return jax.vmap(self.potential, (-1, None))(clones, self.began)
