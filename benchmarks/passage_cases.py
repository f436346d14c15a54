"""First-passage problems whose answers are known. None of those comes from splitting here."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import jaxclone as jc


class Case(NamedTuple):
    model: Any
    coordinate: Callable[[Any], Any]
    level: float
    ends: dict[str, Any]  # ``time`` or ``before``; neither for a mean time
    truth: float

    def solve(self, **options: Any) -> Any:
        function = jc.hitting_probability if self.ends else jc.first_passage_time
        return function(self.model, self.coordinate, self.level, **self.ends, **options)


def birth_and_death() -> Case:
    model = jc.models.reaction_network([[1], [-1]], [1.0, 0.025], [40])
    return Case(model, lambda n: n[0], 80, {"time": 100.0}, 2.985961e-7)


def futile_cycle() -> Case:
    binding, release = [-1, -1, 1, 0, 0, 0], [1, 0, -1, 0, 1, 0]
    half = np.array([binding, np.negative(binding), release])
    reactions = np.vstack([half, np.roll(half, 3, axis=1)])
    model = jc.models.reaction_network(reactions, [1, 1, 0.1] * 2, [1, 50, 0] * 2)
    return Case(model, lambda n: -n[4], -25, {"time": 100.0}, 1.738153e-7)


def queues_in_series() -> Case:
    steps = jnp.array([[1, 0], [-1, 1], [0, -1]])
    model = jc.JumpProcess(
        lambda key: jnp.array([1, 0]),
        lambda n: jnp.array([0.1, 0.45 * (n[0] > 0), 0.45 * (n[1] > 0)]),
        lambda n, event: n + steps[event],
    )
    return Case(model, jnp.sum, 50, {"before": lambda n: n.sum() == 0}, 3.801225e-31)


def _toggle(b: int, threshold: float, truth: float) -> Case:
    steps = jnp.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    model = jc.JumpProcess(
        lambda key: jnp.array([b, 0]),
        lambda n: jnp.concatenate([b / (1 + (n[::-1] / threshold) ** 3), n]),
        lambda n, event: n + steps[event],
    )
    return Case(model, lambda n: n[1] - n[0], 0.8 * b, {}, truth)


def small_switch() -> Case:
    return _toggle(50, 20, 11457.64)


def large_switch() -> Case:
    return _toggle(100, 40, 2.028344e7)


def epidemic() -> Case:
    model = jc.JumpProcess(
        lambda key: jnp.array(100),
        lambda n: jnp.array([0.02 * n * (100 - n), 1.0 * n]),
        lambda n, event: n + 1 - 2 * event,
    )
    return Case(model, lambda n: -n, 0, {}, 1.280970e8)


def drifting_particle() -> Case:
    """Brownian motion against a drift. Its steps are so long that most crossings fall between."""
    model = jc.Diffusion(lambda key: 0.5, lambda x: 0 * x - 1, 1.0, dt=0.1)
    return Case(model, lambda x: x, 10.0, {"before": lambda x: x <= 0}, np.expm1(1) / np.expm1(20))


def double_well() -> Case:
    """Euler's chain for 200 steps. The answer is from its backward equation on a grid of cells."""

    def downhill(x: Any) -> Any:
        return x + 0.05 * (x - x**3)

    edges, chances = np.linspace(-2, 1, 3001), np.zeros(3000)
    below = scipy.special.ndtr((edges - downhill(edges[1:] - 0.0005)[:, None]) / 0.05)
    moves = np.diff(below)
    for _ in range(200):
        chances = moves @ chances + 1 - below[:, -1]
    model = jc.MarkovChain(
        lambda key: -1.0, lambda key, x: downhill(x) + 0.05 * jax.random.normal(key)
    )
    return Case(model, lambda x: x, 1.0, {"time": 200}, chances[999:1001].mean())


def three_hole_potential(point: jax.Array) -> jax.Array:
    x, y = point
    upper = 3 * jnp.exp(-(x**2)) * (jnp.exp(-((y - 1 / 3) ** 2)) - jnp.exp(-((y - 5 / 3) ** 2)))
    wells = 5 * jnp.exp(-(y**2)) * (jnp.exp(-((x - 1) ** 2)) + jnp.exp(-((x + 1) ** 2)))
    return 0.2 * x**4 + 0.2 * (y - 1 / 3) ** 4 + upper - wells


def _downhill(point: jax.Array) -> jax.Array:
    return point - 0.01 * jax.grad(three_hole_potential)(point)


def _by_quadrature(spread: float, start: tuple[float, float]) -> float:
    """The chance of crossing the three holes, from its integral equation on a grid of cells."""
    width = 0.025
    xs, ys = np.arange(-1.8, 1.8, width), np.arange(-1.1, 2.3, width)
    x, y = np.meshgrid(xs, ys, indexing="ij")
    within = list(itertools.product((np.arange(12) - 5.5) / 12 * width, repeat=2))
    home, target = (
        np.mean([np.hypot(x + a - centre, y + b) <= 0.2 for a, b in within], axis=0)
        for centre in (-1, 1)
    )
    means = np.asarray(jax.vmap(_downhill)(np.vstack([np.c_[x.ravel(), y.ravel()], start])), float)
    across, up = (
        scipy.special.softmax(-((grid - mean[:, None]) ** 2) / (2 * spread**2), axis=1)
        for grid, mean in zip((xs, ys), means.T, strict=True)
    )

    def after_a_step(values: np.ndarray) -> np.ndarray:
        return np.sum((across @ values) * up, axis=1)

    equation = scipy.sparse.linalg.LinearOperator(
        (len(means),) * 2, lambda q: q - after_a_step((1 - home - target) * q[:-1].reshape(x.shape))
    )
    chances, failed = scipy.sparse.linalg.gmres(
        equation, after_a_step(target), rtol=1e-13, restart=400, maxiter=8
    )
    assert not failed
    return chances[-1]


def three_holes(beta: float = 4.1, start: tuple[float, float] = (-0.75, 0.0)) -> Case:
    """Euler's chain, with a step of 0.01."""
    spread, well = np.sqrt(2 * 0.01 / beta), jnp.array([1.0, 0.0])
    model = jc.MarkovChain(
        lambda key: jnp.array(start),
        lambda key, x: _downhill(x) + spread * jax.random.normal(key, (2,)),
    )
    ends = {"before": lambda x: jnp.linalg.norm(x + well) <= 0.2}
    return Case(
        model, lambda x: -jnp.linalg.norm(x - well), -0.2, ends, _by_quadrature(spread, start)
    )


def nucleation() -> Case:
    """Ising spins on 64 x 64 sites. The answer is from ``passage.c``."""

    def rate(own: jax.Array, *around: jax.Array) -> jax.Array:
        field = 2 * sum(around) - 4 + 0.07
        return jnp.minimum(1, jnp.exp(-2 * 0.54 * (2 * own - 1) * field))

    offsets = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
    flip = jc.Rule(offsets, rate, lambda own, *around: (1 - own, *around))
    model = jc.Lattice((64, 64), [flip], lambda key: jnp.zeros((64, 64), int))
    return Case(model, lambda s: jnp.mean(2 * s - 1), 0.9, {}, 7681.0)
