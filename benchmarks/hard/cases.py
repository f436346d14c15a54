"""The cases. Every third model was held back while the methods were tuned."""

import functools
import json
import math
import pathlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxclone as jc
from benchmarks.hard import truths
from benchmarks.hard.truths import either, facilitated, from_short_rings

m = jc.models
#: The truths take some minutes, so they are kept. Delete the file to compute them again.
STORED = pathlib.Path(__file__).with_name("truths.json")
_EAST, _BOTH = [-1], [-1, 1]
_EAST_2D, _BOTH_2D = [(-1, 0), (0, -1)], [(-1, 0), (0, -1), (1, 0), (0, 1)]
#: By DMRG, from the repository RL-with-TNs/acten_code.
EAST_50 = {0.1: 1.429165, -0.005: -0.047966, -0.01: -0.05716, -0.05: -0.105082, -0.2: -0.212599}


class Case(NamedTuple):
    name: str
    model: Callable[[], Any]
    observable: str
    k: Sequence[float]
    truth: truths.Truth
    time: float  # of a plain run
    tolerance: float


def constrained_grid(shape: tuple[int, int], c: float, offsets: Sequence[Any]) -> jc.Lattice:
    rule = jc.Rule(
        [(0, 0), *offsets],
        lambda spin, *near: jnp.where(spin == 0, c, 1 - c) * sum(near),
        lambda spin, *near: (1 - spin, *near),
    )
    return jc.Lattice(
        shape, [rule], lambda key: jax.random.bernoulli(key, c, shape).at[0, 0].set(True)
    )


def _spins() -> Iterable[Case]:
    def case(
        name: str, model: Any, k: Any, truth: Any, time: float = 3000, to: float = 2e-3
    ) -> Case:
        return Case(name, model, "activity", k, truth, time, to)

    near, far = [-0.3, -0.1, -0.05, -0.02, -0.01, 0.05], [-1, -0.5, -0.2, -0.1, 0.3, 0.5]
    for name, factory, offsets, sizes in (
        (
            "East",
            m.east,
            _EAST,
            [(16, 0.5), (16, 0.2), (64, 0.2), (32, 0.3), (100, 0.4), (128, 0.1)],
        ),
        (
            "FA",
            m.fredrickson_andersen,
            _BOTH,
            [(16, 0.5), (16, 0.2), (32, 0.3), (64, 0.2), (100, 0.5)],
        ),
    ):
        for sites, c in sizes:
            model, flip = functools.partial(factory, sites, c), facilitated(c)
            inactive = (
                truths.one_excitation(1, c)
                if name == "East"
                else from_short_rings(sites, offsets, flip, False)
            )
            large = either(inactive, from_short_rings(sites, offsets, flip, True))
            k, truth = (near, truths.whole((16,), offsets, flip)) if sites == 16 else (far, large)
            yield case(f"{name}, {sites} sites, c = {c}", model, k, truth)
    dmrg = truths.published(EAST_50, 2e-5)
    yield case("East, 50 sites, c = 0.5", lambda: m.east(50, 0.5), sorted(EAST_50), dmrg)
    for name, offsets, shape, c in (
        ("East", _EAST_2D, (4, 4), 0.3),
        ("FA", _BOTH_2D, (4, 4), 0.2),
        ("East", _EAST_2D, (8, 8), 0.2),
        ("East", _EAST_2D, (4, 4), 0.5),
        ("FA", _BOTH_2D, (4, 4), 0.5),
        ("East", _EAST_2D, (12, 12), 0.1),
        ("FA", _BOTH_2D, (3, 6), 0.3),
    ):
        model = functools.partial(constrained_grid, shape, c, offsets)
        k, truth = (
            [-0.5, -0.2, -0.1, -0.05, -0.02, 0.05],
            truths.whole(shape, offsets, facilitated(c)),
        )
        if shape[0] > 4:
            k, truth = [-2, -1.5, -1, -0.7, -0.5], truths.one_excitation(2, c)
        yield case(f"{name}, {shape[0]} x {shape[1]}, c = {c}", model, k, truth, 1000)
    for sites, infection, field in (
        (16, 3, 0.02),
        (16, 1.75, 0.1),
        (64, 3, 0.01),
        (40, 1.75, 0.05),
    ):
        model, flip = (
            functools.partial(m.contact, sites, infection, field),
            truths.infected(infection, field),
        )
        k, truth = [-0.5, -0.2, -0.1, -0.05, -0.02, 0.05], truths.whole((16,), _BOTH, flip)
        if sites > 16:
            k, truth = [-1, -0.6, -0.4, -0.3, 0.1, 0.2], from_short_rings(sites, _BOTH, flip, True)
        yield case(f"contact, {sites} sites, {infection}, {field}", model, k, truth, 500, 5e-3)
    for sites, beta in ((32, 1.0), (100, 0.5), (400, 1.0), (200, 1.5), (400, 0.5)):
        model, truth = (
            functools.partial(m.glauber_ising, sites, beta),
            truths.free_fermions(sites, beta),
        )
        k = [-1, -0.5, -0.2, -0.05, 0.05, 0.2]
        yield case(f"Glauber, {sites} sites, beta = {beta}", model, k, truth, 1000, 1e-2)


def _gases() -> Iterable[Case]:
    for sites, particles, d in ((8, 12, 0.1), (6, 24, 1.0), (10, 10, 0.3)):
        model = functools.partial(m.inclusion, sites, particles, d, 0.7)
        truth = truths.gas(sites, particles, lambda n, other, d=d: n * (d + other), 0.7)
        name, k = f"inclusion, {particles} on {sites} sites, d = {d}", [-0.4, -0.2, 0.1, 0.2, 0.5]
        yield Case(name, model, "current", k, truth, 200, 2e-2)
    for sites, particles, b in ((6, 24, 4.0), (5, 40, 2.5), (8, 14, 6.0)):
        model = functools.partial(m.zero_range, sites, particles, b, 1.0)
        truth = truths.gas(sites, particles, lambda n, other, b=b: 1 + b / n, 1.0)
        name, k = (
            f"zero range, {particles} on {sites} sites, b = {b}",
            [-1, -0.4, -0.15, -0.05, 0.2],
        )
        yield Case(name, model, "current", k, truth, 1000, 5e-3)
    for sites, particles in ((32, 16), (64, 20), (128, 64)):
        k, size = [-2, -1.5, -1, -0.8], f"{particles} on {sites} sites"
        tasep, ssep = (functools.partial(m.exclusion, sites, particles, p) for p in (1.0, 0.5))
        yield Case(
            f"TASEP, {size}", tasep, "current", k, truths.jammed(sites, particles), 2000, 5e-3
        )
        k = [-1.5, -1, -0.6, -0.3]
        yield Case(
            f"SSEP, {size}", ssep, "activity", k, truths.two_walls(sites, particles), 2000, 5e-3
        )


def _network(
    name: str, k: Any, changes: Any, rates: Any, start: Any, needs: Any, most: int
) -> Case:
    def moves(state: tuple[int, ...]) -> Iterable[Any]:
        for change, rate, need in zip(changes, rates, needs, strict=True):
            if max(target := tuple(np.add(state, change).tolist())) <= most:
                yield target, rate * math.prod(map(math.perm, state, need)), 0

    model = functools.partial(m.reaction_network, changes, rates, start, needs, most)
    truth = truths.by_search(tuple(start), moves, lambda state: state[0])
    return Case(name, model, "species_0", k, truth, 300, 5e-3)


def _networks() -> Iterable[Case]:
    k = [-0.02, -0.005, -0.001, 0.001, 0.005, 0.02]
    # Schloegl's model, with stable states near volume / 5 and 2 * volume.
    for volume, start in ((30, 6), (60, 120), (100, 20)):
        rates = [3.2 / volume, 1 / volume**2, 0.4 * volume, 2.6]
        scheme = [[1], [-1], [1], [-1]], rates, [start], [[2], [3], [0], [1]], 5 * volume
        yield _network(f"Schloegl, volume {volume}, from {start}", k, *scheme)
    # The same with a second species that the first makes, and too many states for an exact guide.
    for volume, start in ((40, 8), (50, 100)):
        changes = [[1, 0], [-1, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]
        rates = [3.2 / volume, 1 / volume**2, 0.4 * volume, 2.6, 0.5, 1.0]
        needs = [[2, 0], [3, 0], [0, 0], [1, 0], [1, 0], [0, 1]]
        name = f"Schloegl with a product, volume {volume}, from {start}"
        yield _network(name, k, changes, rates, [start, 0], needs, 4 * volume)


CASES = [*_spins(), *_gases(), *_networks()]
HELD_BACK = {case.name for case in CASES[2::3]}


def truth_of(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The SCGF at each of the case's k, and its error."""
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    if case.name not in stored:
        stored[case.name] = [[round(x, 9) for x in case.truth(k)] for k in case.k]
        lines = (f"{json.dumps(name)}: {json.dumps(rows)}" for name, rows in stored.items())
        STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    values, errors = np.transpose(stored[case.name])
    return values, errors
