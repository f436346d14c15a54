"""Diffusions, which advance in Euler-Maruyama steps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxclone._core import checks, settings, streams
from jaxclone._core.pytrees import Array, Formula, PyTree, Scalar, flat, real, shapes_of
from jaxclone._core.reductions import total
from jaxclone._core.tracing.identity import cached_by_shape
from jaxclone._core.tracing.jitted import Jitted
from jaxclone._core.tracing.user_functions import GivenFunction
from jaxclone.processes import coordinates
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process, alone


class Noise(NamedTuple):
    """How independent white noises move a flattened state."""

    amplitudes: Array  # (coordinates, noises); or (coordinates,), if each has a noise of its own

    @property
    def sources(self) -> int:
        return self.amplitudes.shape[-1]

    def displacement(self, kicks: Array) -> Array:
        moved = self.amplitudes * kicks
        return moved if moved.ndim == 1 else total(moved.T)

    def kicks(self, gradient: Array) -> Array:
        """The transpose: ``displacement`` of these is the force D gradient."""
        if self.amplitudes.ndim == 1:
            return self.amplitudes * gradient
        return total(self.amplitudes * gradient[:, None])


class Diffusion(Process):
    """dX = drift(X) dt + noise dW, in Ito's sense, taken in Euler-Maruyama steps.

    Args:
        init: ``init(key)`` gives a starting state: a number, an array or a pytree of them.
        drift: ``drift(x)``, shaped like the state.
        noise: a number; an amplitude for each coordinate; a matrix with a row for each coordinate
            and a column for each independent noise; or a function of the state that gives one.
        dt: the time step. Its bias is estimated, as ``result.dt_bias``.
        observables: names to offer.
        wrap: the length after which the coordinates repeat, as 2 pi for an angle: a number, or one
            for each coordinate, with inf for those on a line. They then stay in [0, wrap).
        time_dependent: ``drift`` and a function ``noise`` take the time t as a last argument.
        period: that of the dependence on time. By default it is looked for.

    Example:
        >>> ou = Diffusion(init=lambda key: jnp.zeros(2), drift=lambda x: -x, noise=1.0, dt=0.01)
    """

    is_watched = False
    #: The argument that an error blames for a bad drift.
    drift_name = "drift"

    def __init__(
        self,
        init: Callable[[Array], PyTree],
        drift: Callable[..., PyTree],
        noise: PyTree,
        dt: float,
        *,
        observables: Mapping[str, Observable] | None = None,
        wrap: PyTree = None,
        time_dependent: bool = False,
        period: float | None = None,
    ):
        super().__init__(init, observables, None)
        self._read_time(time_dependent, period)
        self.drift = self._in_time("drift", drift, "x", "drift")
        if callable(noise):
            self.noise = self._in_time("noise", noise, "x", "noise")
        else:
            self.noise = coordinates.read("noise", noise)
        self.dt = checks.number("dt", dt, 1e-30, 1e30)
        self.wrap = None if wrap is None else coordinates.read_wrap(wrap)

    def start(self, key: Array) -> PyTree:
        state = super().start(key)
        for leaf in jax.tree.leaves(state):
            if jnp.iscomplexobj(leaf):
                raise ValueError(
                    f"init returned {leaf.dtype}; give the real and imaginary parts as coordinates."
                )
        return self.wrapped(jax.tree.map(real, state))

    def drift_at(self, state: PyTree) -> Array:
        """The drift, as a flat vector."""
        return checks.like_the_state("drift", state, self.given("drift", state))

    def noise_at(self, state: PyTree) -> Noise:
        given = self.given("noise", state)
        size = flat(state).size
        if isinstance(given, list | tuple) and hasattr(state, "shape"):
            given = jnp.asarray(given)
        if (own := coordinates.broadcast(state, given)) is not None:
            return Noise(own)
        shape: Any = getattr(given, "shape", ())
        if len(shape) == 2 and shape[0] == size and shape[1]:
            return Noise(real(given))
        raise ValueError(
            f"noise has shape {jax.tree.map(jnp.shape, given)}, and the state "
            f"{jax.tree.map(jnp.shape, state)}; give a number, an amplitude for each coordinate, "
            f"or a matrix with {size} rows."
        )

    @property
    def noises(self) -> int:
        found = jax.eval_shape(lambda m, x: m.noise_at(x), shapes_of(self), self.state_shape())
        return found.amplitudes.shape[-1]

    @property
    def has_constant_noise(self) -> bool:
        return not callable(self.noise)

    @property
    def draws(self) -> int:
        """How many normal numbers a ``stride`` takes."""
        return self.noises

    def stride(
        self, state: PyTree, dt: Scalar, normals: Array, pull: Array | None = None
    ) -> tuple[Array, Scalar]:
        """A step's displacement with the added force D ``pull``, and a log weight to undo that."""
        noise, kicks = self.noise_at(state), jnp.sqrt(dt) * normals
        log_ratio: Scalar = 0.0
        if pull is not None:
            push = noise.kicks(pull)
            log_ratio = -total(push * (kicks + push * (dt / 2)))
            kicks += push * dt
        return self.drift_at(state) * dt + noise.displacement(kicks), log_ratio

    def arrive(self, state: PyTree, dt: Scalar) -> tuple[PyTree, Array | None]:
        """The state once a step whose ``stride`` led there is complete, and what that added."""
        return state, None

    def pulled_by(self, pull: GivenFunction) -> "Diffusion":
        """The model with the added force D ``pull(state)``."""
        return self.replace(drift=Formula(_pulled_drift, model=self, pull=pull))

    def lengths(self, state: PyTree) -> Array:
        """The length after which each of the flattened coordinates repeats; inf on a line."""
        return coordinates.along("wrap", np.inf if self.wrap is None else self.wrap, state)

    def wrapped(self, state: PyTree) -> PyTree:
        if self.wrap is None:
            return state
        (x, unravel), lengths = ravel_pytree(state), self.lengths(state)
        repeats = lengths < jnp.inf
        # Rounding could leave one just below 0.
        within = jnp.abs(x - jnp.floor(x * (1 / lengths)) * jnp.where(repeats, lengths, 0))
        return unravel(jnp.where(repeats, within, x))

    def possible_events(self, key: Array, state: PyTree, step: Scalar) -> tuple[PyTree, Array]:
        """The event is the flattened displacement of one step."""
        model, dt = self.at(step), real(self.dt)
        noise = model.noise_at(state)
        kicks = jnp.sqrt(dt) * jax.random.normal(key, (noise.sources,), dt.dtype)
        return alone(model.drift_at(state) * dt + noise.displacement(kicks), 1 / dt)

    def after(self, state: PyTree, event: PyTree) -> PyTree:
        x, unravel = ravel_pytree(state)
        return self.wrapped(unravel(x + event))

    def inspect(
        self, state: PyTree, observables: Sequence[Observable], time: Scalar
    ) -> dict[str, PyTree]:
        fields = [each.field(state, time) for each in observables if each.per_displacement]
        own = {"drift": self.at(time).drift_at(state), "noise": self.at(time).noise_at(state)}
        return own | {"per_displacement": fields}

    def check_definition(self) -> None:
        if self.has_constant_noise and not any(map(np.any, jax.tree.leaves(self.noise))):
            self._warn_of_no_chance("noise is 0")
        keys, by_place, complex_valued = cached_by_shape(_form, self)
        by_place = [x for x in by_place if callable(own := getattr(self, x)) or np.ptp(own)]
        if keys and by_place:
            raise ValueError(
                f"{by_place[0]} is a list or an array, but the state is a dict with the keys "
                f"{list(keys)}, which JAX puts in alphabetical order; pass {by_place[0]} as a dict "
                "too, or write the keys of init in that order."
            )
        for name in complex_valued:
            values = Jitted(self).call(_near_the_start, name=name)
            # An inverse Fourier transform is complex only by its type.
            if np.abs(values.imag).max() > 1e-4 * np.abs(values).max():
                raise ValueError(
                    f"{name} returned {values.dtype}; give the real and imaginary parts as "
                    "coordinates."
                )

    def given(self, name: str, state: PyTree) -> PyTree:
        """The drift, the noise or the wrap in a state, in the form that the user gave it."""
        found = getattr(self, name)
        return found(state, *self._moment) if callable(found) else found

    def check(self, observable: Observable) -> None:
        if observable.per_jump is not None or observable.adapted:
            raise ValueError(
                "observable has per_jump= or adapted=, but a Diffusion makes no jumps; pass "
                "per_displacement=, for the Stratonovich integral of g(X) . dX, or per_time=."
            )


@settings.full_precision()
def _pulled_drift(state: PyTree, *, model: Diffusion, pull: GivenFunction) -> PyTree:
    state = jax.tree.map(real, state)
    noise = model.noise_at(state)
    pulled = model.drift_at(state) + noise.displacement(noise.kicks(pull(state)))
    return ravel_pytree(state)[1](pulled)


def _form(model: Diffusion) -> tuple[list[str], list[str], list[str]]:
    """What only a trace shows of a model.

    That is the keys of a state that are not in order; the arguments that are matched to the state
    by place; and the functions that return complex numbers.
    """
    found: tuple[list[str], list[str], list[str]] = [], [], []

    def is_unsorted(part: PyTree) -> bool:
        return type(part) is dict and list(part) != sorted(part)

    def look(model: Diffusion) -> None:
        state = model.start(streams.example_key())
        parts = jax.tree.leaves(model.init(streams.example_key()), is_leaf=is_unsorted)
        found[0].extend(next(filter(is_unsorted, parts), ()))
        for name in ("noise", "wrap"):
            given = model.given(name, state)
            if getattr(given, "ndim", 0) == 1:
                found[1].append(name)
        for name in ("drift", "noise"):
            if any(map(jnp.iscomplexobj, jax.tree.leaves(model.given(name, state)))):
                found[2].append(name)

    jax.eval_shape(look, model)
    return found


def _near_the_start(model: Diffusion, *, name: str) -> Array:
    def values(key: Array) -> Array:
        x, unravel = ravel_pytree(model.start(key))
        state = unravel(x + (jnp.abs(x) + jnp.sqrt(model.dt)) * jax.random.uniform(key, x.shape))
        return ravel_pytree(model.given(name, state))[0]

    return jax.vmap(values)(jax.random.split(streams.example_key(), 8))
