"""Particles with inertia, which advance in BAOAB steps.

A step is half a kick by the force (B), half a free flight (A), the exact effect of friction and
noise over the whole step (O), and the other two halves. See Leimkuhler and Matthews, Appl. Math.
Res. Express 2013. Its bias goes as dt^2, and it does not heat a spring as Euler's steps do.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Formula, PyTree, Scalar, flat, is_traced, real
from jaxclone._core.reductions import total
from jaxclone._core.tracing.user_functions import GivenFunction, as_node, explained
from jaxclone.processes import coordinates
from jaxclone.processes.diffusion import Diffusion, Noise
from jaxclone.processes.observable import Observable, Observed
from jaxclone.processes.process import Process, alone

#: With at most this many coordinates in a bath, the others draw no random numbers.
_FEW_BATHS = 8


class Langevin(Diffusion):
    """Particles with inertia: mass dv = (force(x) - friction v) dt + noise dW, and dx = v dt.

    The noise has the amplitude sqrt(2 friction temperature), so Boltzmann's constant is 1. The
    state is the pair (x, v), and the velocities start at rest. The model offers ``"heat"``, which
    flows from all the baths into the particles; ``"work"``, the integral of force . dx; and
    ``"entropy_production"``, the heat that each bath gains over its temperature.

    Args:
        init: ``init(key)`` gives the starting positions x: a number, an array or a pytree of them.
        force: ``force(x)``, shaped like x. It need not have a potential.
        friction, temperature, mass: each a number, or an array that broadcasts to x. A coordinate
            with no friction touches no bath.
        dt: the time step. Its bias is estimated, as ``result.dt_bias``.
        observables: further names to offer. Their functions take the pair (x, v).
        wrap, period: as for ``Diffusion``.
        time_dependent: the force is ``force(x, t)``.

    Example:
        >>> spring = Langevin(lambda key: 0.0, lambda x: -x, friction=1.0, temperature=2.0, dt=0.1)
    """

    _static = (*Process._static, "baths")
    drift_name = "force"
    #: From a state to the vector that the noise's covariance turns into a control force, or None.
    control: Any = None

    def __init__(
        self,
        init: Callable[[Array], PyTree],
        force: Callable[..., PyTree],
        friction: PyTree,
        temperature: PyTree,
        dt: float,
        mass: PyTree = 1.0,
        *,
        observables: Mapping[str, Observable] | None = None,
        wrap: PyTree = None,
        time_dependent: bool = False,
        period: float | None = None,
    ):
        positions = as_node("init", init, "lambda key: x")
        Process.__init__(self, Formula(_at_rest, positions=positions), observables, None)
        self._read_time(time_dependent, period)
        self.force = self._in_time("force", force, "x", "force")
        self.friction = coordinates.read("friction", friction, least=0)
        self.temperature = coordinates.read("temperature", temperature, least=0)
        self.mass = coordinates.read("mass", mass, least=np.finfo(float).tiny)
        self.dt = checks.number("dt", dt, 1e-30, 1e30)
        self.wrap = None if wrap is None else coordinates.read_wrap(wrap)
        self.baths = self._few_baths()

    def _few_baths(self) -> tuple[int, ...] | None:
        """The coordinates that have friction, if they are known and few."""
        if is_traced(self.friction):
            return None
        with jax.ensure_compile_time_eval():
            has_any = jax.tree.map(np.sign, self.friction)
            damped = np.flatnonzero(coordinates.along("friction", has_any, self.state_shape()[0]))
        return tuple(damped.tolist()) if 0 < damped.size <= _FEW_BATHS < self.size // 2 else None

    def each(self, name: str, x: PyTree) -> Array:
        """The friction, the temperature or the mass of each of the flattened positions."""
        return coordinates.along(name, getattr(self, name), x)

    def force_at(self, x: PyTree) -> Array:
        return checks.like_the_state("force", x, self.force(x, *self._moment))

    def _damping(self, x: PyTree) -> Array:
        return self.each("friction", x) / self.each("mass", x)

    def _thermal_speeds(self, x: PyTree) -> Array:
        return jnp.sqrt(self.each("temperature", x) / self.each("mass", x))

    def drift_at(self, state: PyTree) -> Array:
        x, v = state[0], flat(state[1])
        drift = flat([v, self.force_at(x) / self.each("mass", x) - self._damping(x) * v])
        if self.control is None:
            return drift
        return drift + self.noise_at(state).amplitudes ** 2 * self.control(state)

    def noise_at(self, state: PyTree) -> Noise:
        amplitudes = jnp.sqrt(2 * self._damping(state[0])) * self._thermal_speeds(state[0])
        return Noise(flat([0 * amplitudes, amplitudes]))

    @property
    def has_constant_noise(self) -> bool:
        return True

    @property
    def draws(self) -> int:
        return len(self.baths) if self.baths else self.size // 2

    def lengths(self, state: PyTree) -> Array:
        own = coordinates.along("wrap", np.inf if self.wrap is None else self.wrap, state[0])
        return flat([own, jnp.full(own.size, jnp.inf)])

    def stride(
        self, state: PyTree, dt: Scalar, normals: Array, pull: Array | None = None
    ) -> tuple[Array, Scalar]:
        """All of a step but its last half kick. Only the O part feels the ``pull``."""
        x, v = state[0], flat(state[1])
        kick, decay = self.force_at(x) / self.each("mass", x) * (dt / 2), self._damping(x) * dt
        spread = self._thermal_speeds(x) * jnp.sqrt(-jnp.expm1(-2 * decay))
        noise = Noise(spread[:, None] * _columns(v.size, self.baths) if self.baths else spread)

        def shift(pull: Array) -> Array:
            each = spread * (pull[v.size :] + pull[: v.size] * (dt / 2))
            return jnp.stack([each[bath] for bath in self.baths]) if self.baths else each

        log_ratio: Scalar = 0.0
        if pull is not None:
            log_ratio = -total(shift(pull) * (normals + shift(pull) / 2))
            normals += shift(pull)
        if self.control is not None:
            normals += shift(self.control(state))
        by_the_bath = jnp.expm1(-decay) * (v + kick) + noise.displacement(normals)
        return flat([(v + kick + by_the_bath / 2) * dt, kick + by_the_bath]), log_ratio

    def arrive(self, state: PyTree, dt: Scalar) -> tuple[PyTree, Array]:
        x, (v, unravel) = state[0], ravel_pytree(state[1])
        kick = self.force_at(x) / self.each("mass", x) * (dt / 2)
        # The state keeps finite velocities, so that an error can name the force.
        return (x, unravel(v + jnp.where(jnp.isfinite(kick), kick, 0))), flat([0 * v, kick])

    def possible_events(self, key: Array, state: PyTree, step: Scalar) -> tuple[PyTree, Array]:
        dt = real(self.dt)
        moved = self.at(step).stride(state, dt, jax.random.normal(key, (self.draws,), dt.dtype))[0]
        return alone(moved + self.at(step + dt).arrive(self.after(state, moved), dt)[1], 1 / dt)

    def pulled_by(self, pull: GivenFunction) -> "Langevin":
        return self.replace(control=pull)

    def check_definition(self) -> None:
        given = self.friction, self.temperature
        if not all(any(map(np.any, jax.tree.leaves(each))) for each in given):
            self._warn_of_no_chance("friction or temperature is 0")
        x = self.state_shape()[0]
        for name in ("friction", "temperature", "mass", "wrap"):
            if getattr(getattr(self, name), "ndim", 0) and not hasattr(x, "shape"):
                raise ValueError(
                    f"{name} is one array, but init gives x as {jax.tree.map(np.shape, x)}; pass a "
                    f"number, or {name} in the same form as x."
                )

    def along_the_path(self, field: Callable[..., PyTree], **parameters: PyTree) -> Observable:
        """The current whose g is ``field(state, time, model=self, **parameters)``."""
        g = Formula(field, model=self.replace(observables={}, init=None), **parameters)
        return Observable(per_displacement=g, time_dependent=self.time_dependent)

    def resolve(self, observable: Observed) -> tuple[Observable, ...]:
        """A heat is that of the model which is run, so that a sweep may change the force."""
        g = getattr(observable, "per_displacement", None)
        if isinstance(g, Formula) and g.function in (heat_field, _entropy_field):
            own = {name: x for name, x in g.parameters.items() if name != "model"}
            if np.size(own.get("weights", 0)) not in (1, self.size // 2):
                raise ValueError(
                    f"observable is the heat of {np.size(own['weights'])} coordinates, but the "
                    f"model has {self.size // 2}; make it from this model."
                )
            observable = self.along_the_path(g.function, **own)
        return super().resolve(observable)

    def named_observables(self) -> dict[str, Observable]:
        offered = {
            "heat": self.along_the_path(heat_field, weights=1.0),
            "work": self.along_the_path(_work_field),
        }
        if is_traced((self.friction, self.temperature)) or not self._has_a_cold_bath():
            offered["entropy_production"] = self.along_the_path(_entropy_field)
        return offered | self.observables

    def _has_a_cold_bath(self) -> bool:
        """Whether a bath is at the temperature 0, where any heat is an infinite entropy."""
        if all(map(np.all, jax.tree.leaves(self.temperature))):
            return False
        with jax.ensure_compile_time_eval():
            x, names = self.state_shape()[0], ("friction", "temperature")
            damped, warm = (
                coordinates.along(name, jax.tree.map(np.sign, getattr(self, name)), x)
                for name in names
            )
            return bool(np.any(damped > warm))


def _columns(size: int, baths: tuple[int, ...]) -> Array:
    return real(np.equal.outer(np.arange(size), baths))


def _at_rest(key: Array, *, positions: GivenFunction) -> PyTree:
    with explained("init"):
        given = positions(key)
    x = jax.tree.map(jnp.asarray, given, is_leaf=lambda part: type(part) is list)
    return x, jax.tree.map(jnp.zeros_like, x)


def heat_field(state: PyTree, time: Scalar = 0.0, *, model: Langevin, weights: ArrayLike) -> PyTree:
    """By the first law, a bath gives its coordinate the heat mass v dv - force dx."""
    x, v = state[0], flat(state[1])
    shares = jnp.where(model.each("friction", x) > 0, real(weights), 0)
    field = flat([-shares * model.at(time).force_at(x), shares * model.each("mass", x) * v])
    return ravel_pytree(state)[1](field)


def _work_field(state: PyTree, time: Scalar = 0.0, *, model: Langevin) -> PyTree:
    force = model.at(time).force_at(state[0])
    return ravel_pytree(state)[1](flat([force, jnp.zeros_like(force)]))


def _entropy_field(state: PyTree, time: Scalar = 0.0, *, model: Langevin) -> PyTree:
    return heat_field(state, time, model=model, weights=-1 / model.each("temperature", state[0]))
