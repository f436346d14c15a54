"""Walks on landscapes with two channels, where the obvious coordinate favours the wrong one."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxclone as jc
from benchmarks.passage_cases import Case, three_hole_potential

_STEPS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


def _walk(energy: np.ndarray, start: tuple[int, int]) -> jc.JumpProcess:
    """Metropolis hops on a grid of those energies, in units of the temperature."""
    walled = np.pad(energy, 1, constant_values=np.inf)
    beside = [np.roll(walled, -step, (0, 1))[1:-1, 1:-1] for step in _STEPS]
    rates = jnp.array(np.exp(np.minimum(energy - beside, 0)), jnp.float32)
    return jc.JumpProcess(
        lambda key: jnp.array(start),
        lambda at: rates[:, at[0], at[1]],
        lambda at, event: at + jnp.array(_STEPS)[event],
    )


def _valleys(size: int, *routes: tuple[list[tuple[int, int]], list[float]]) -> np.ndarray:
    """The energy rises steeply away from the routes. Each is its corners and their energies."""
    grid, energy = np.indices((size, size)).transpose(1, 2, 0), np.full((size, size), 60.0)
    for corners, heights in routes:
        along, knots = np.linspace(0, len(corners) - 1, 400), np.arange(len(corners))
        for *point, height in zip(
            *(np.interp(along, knots, x) for x in (*np.transpose(corners), heights)), strict=True
        ):
            energy = np.minimum(energy, height + 0.7 * np.sum((grid - point) ** 2, axis=-1))
    return energy


def _landscapes() -> Iterator[tuple[str, np.ndarray, tuple[int, int], Callable[[Any], Any], float]]:
    x, y = np.meshgrid(np.linspace(-2, 2, 41), np.linspace(-1.5, 2.5, 41), indexing="ij")
    holes, well = np.asarray(three_hole_potential(jnp.array([x, y])), float), jnp.array([30, 15])
    for beta in (4, 7):
        title = f"three holes, beta = {beta}"
        yield title, beta * holes, (10, 15), lambda at: -jnp.hypot(*(at - well)), -2
    direct = [(12, 4), (24, 4), (27, 4), (34, 4)]
    for lure, wall in ((4, 26), (9, 19), (9, 16)):
        lured = direct, [0, lure, wall, 0]
        sideways = [(12, 4), (12, 26), (24, 30), (34, 26)], [0, 15, 8, 0]
        backwards = [(12, 4), (2, 12), (4, 28), (34, 28)], [0, 15, 9, 0]
        for name, route in (("sideways", sideways), ("backwards", backwards)):
            title = f"a wall of {wall}, and a pass of 15 {name}"
            yield title, _valleys(36, lured, route), (12, 4), lambda at: at[0], 33


def cases() -> Iterator[tuple[str, str, Case]]:
    """Each landscape with each kind of question."""
    for name, energy, start, coordinate, level in _landscapes():
        model = _walk(energy, start)
        home = {"before": lambda at, own=start: jnp.all(at == jnp.array(own))}
        for question, ends in (("before", home), ("by a time", {"time": 3000.0}), ("mean", {})):
            exact = jc.exact.hitting_probability if ends else jc.exact.first_passage_time
            truth = exact(model, coordinate, level, **ends)
            yield name, question, Case(model, coordinate, level, ends, truth)
