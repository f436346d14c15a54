"""The native loops beyond a plain lattice: local observables, guides, networks and matrices."""

import functools
import sys
from typing import Any

import numpy as np
import scipy.sparse

import jaxclone as jc
from benchmarks.common import INCLUSION, header, ours_on, row, timed
from benchmarks.speed import CONVERGENT, cost_of_a_jump, scgf

o = jc.observables


def local_observables() -> None:
    """The cost of a jump on 64 sites, for 4 k with 2,048 clones."""
    header("model", "observable", "ns/jump", "against the first")
    exclusion, ising = jc.models.exclusion(64, 32, 0.7), jc.models.glauber_ising(64, 0.5)
    wave, rough = np.cos(np.arange(64) * np.pi / 32), np.random.default_rng(0).uniform(0.5, 1.5, 64)
    for name, model, time in (("inclusion", INCLUSION, 30.0), ("exclusion", exclusion, 1500.0)):
        disordered = jc.LatticeGas(
            64, model.particles, model.rate, 0.7, capacity=model.levels and 1, factors=rough
        )
        cases: dict[str, Any] = {
            "total current": (model, "current"),
            "current through one bond": (model, o.bond_current(model)),
            "occupation of 4 sites": (model, o.occupation([0, 1, 2, 40])),
            "entropy production": (model, o.entropy_production(model)),
            "products of neighbours": (model, o.site_terms(model, (0, 1), lambda a, b: a * b / 8)),
            "a density wave": (model, o.site_terms(model, [0], lambda n: n, weights=wave / 8)),
            "total current, with disorder": (disordered, "current"),
        }
        _compare(name, cases, time)
    _compare("Ising", {"activity": (ising, "activity"), "energy": (ising, "energy")}, 1000.0)


def _compare(name: str, cases: dict[str, Any], time: float) -> None:
    """At small k, so that all select about as often."""
    costs = []
    for title, request in cases.items():
        costs.append(cost_of_a_jump(*request, [k / 100 for k in CONVERGENT], 2048, time)[0])
        row(name, title, costs[-1], costs[-1] / costs[0])


def guided_jumps() -> None:
    """The cost of a jump under a learned guide, for 2 replicas of 512 clones."""
    header("model", "family", "ns/jump", "array program, ns/jump")
    tasep, ising = (lambda n: jc.models.exclusion(n, n // 2, 1.0)), jc.models.glauber_ising
    for name, request, family, time in (
        ("TASEP, 64 sites", (tasep(64), "current", 1.0), "pairs", 400.0),
        ("TASEP, 256 sites", (tasep(256), "current", 1.0), "pairs", 400.0),
        ("inclusion, 64 sites", (INCLUSION, "current", -0.4), "occupations", 60.0),
        ("Ising, 64 sites", (ising(64, 0.5), "activity", 0.3), "clusters", 800.0),
        ("Ising, 1,024 sites", (ising(1024, 0.5), "activity", 0.3), "clusters", 50.0),
    ):
        guide = jc.learn_guide(*request, family=family, rounds=6, progress=False)
        run = functools.partial(scgf, *request, clones=512, replicas=2, guide=guide)
        spans = ("native", time), ("array", time / 10)
        row(name, family, *(_nanoseconds(functools.partial(run, loop=n), t) for n, t in spans))


def _nanoseconds(run: Any, time: float) -> float:
    """For a jump, at best of 3, once it is compiled."""
    run(time=time / 100)
    return min(1e9 * s / r.jumps for r, s in (timed(run, time=time) for _ in range(3)))


#: Vilar, Kueh, Barkai and Leibler (2002): each reaction's rate, reactants and products.
VILAR = (
    (1.0, "Da A", "Dpa"),
    (1.0, "Dr A", "Dpr"),
    (50.0, "Dpa", "Da A"),
    (100.0, "Dpr", "Dr A"),
    (50.0, "Da", "Da Ma"),
    (0.01, "Dr", "Dr Mr"),
    (500.0, "Dpa", "Dpa Ma"),
    (50.0, "Dpr", "Dpr Mr"),
    (50.0, "Ma", "Ma A"),
    (5.0, "Mr", "Mr R"),
    (2.0, "A R", "C"),
    (1.0, "C", "R"),
    (10.0, "Ma", ""),
    (0.5, "Mr", ""),
    (1.0, "A", ""),
    (0.2, "R", ""),
)
SPECIES = ("Da", "Dr", "Dpa", "Dpr", "Ma", "Mr", "A", "R", "C")


def vilar() -> None:
    """256 paths of the Vilar oscillator up to time 200. Run it on one core: taskset -c 0."""
    try:
        import rebop
    except ImportError:
        sys.exit("The baseline needs rebop; pip install rebop.")
    rates, *sides = zip(*VILAR, strict=True)
    needs, made = np.array([[[x.split().count(s) for s in SPECIES] for x in xs] for xs in sides])
    model = jc.models.reaction_network(made - needs, rates, [1, 1] + [0] * 7, needs)
    theirs = rebop.Gillespie()
    for rate, reactants, products in VILAR:
        theirs.add_reaction(rate, reactants.split(), products.split())

    def baseline(sparse: bool) -> float:
        run = functools.partial(theirs.run, {"Da": 1, "Dr": 1}, 200.0, 1, sparse=sparse)
        return sum(timed(run, rng=seed)[1] for seed in range(256))

    run = functools.partial(scgf, model, "reaction_10", 1e-6, clones=256)
    compiling = timed(run, time=0.01)[1]
    (result, ours), best = timed(run, time=200.0), min(baseline(False), baseline(True))
    header(
        "ours on", "jumps", "ours, s", "rebop, s", "ours, ns/jump", "times as fast", "compile, s"
    )
    row(
        ours_on(),
        float(result.jumps),
        ours,
        best,
        1e9 * ours / result.jumps,
        best / ours,
        compiling,
    )


def networks_and_matrices() -> None:
    """The cost of a jump on each back end, for 2 k with 1,024 clones."""

    def cascade(species: int) -> Any:
        single = np.eye(species, dtype=int)
        changes = np.vstack([single, np.roll(single, 1, axis=1) - single, -single])
        return jc.models.reaction_network(changes, np.ones(3 * species), np.ones(species))

    def chain(states: int, row: int) -> Any:
        rates = scipy.sparse.random_array((states, states), density=row / states, rng=0)
        rates += scipy.sparse.eye_array(states, k=1) + scipy.sparse.eye_array(states, k=-1)
        return jc.JumpProcess.from_matrix(rates - scipy.sparse.diags_array(rates.diagonal()))

    capped = jc.models.reaction_network([[1, 0], [-1, 1], [0, -1]], [9, 1, 1], [0, 0], None, 30)
    k = [0.01, 0.02]
    header("model", "native, ns/jump", "array, ns/jump")
    for name, model, guide, time in (
        ("30 reactions", cascade(10), None, 600.0),
        ("600 reactions", cascade(200), None, 20.0),
        ("3 reactions, a table guide", capped, jc.exact.doob(capped, "activity", k), 400.0),
        ("1,000 states, 6 a row", chain(1000, 4), None, 6000.0),
        ("1,000 states, 200 a row", chain(1000, 200), None, 200.0),
    ):
        run = functools.partial(scgf, model, "activity", k, guide=guide)
        spans = ("native", time), ("array", time / 20)
        row(name, *(_nanoseconds(functools.partial(run, loop=n), t) for n, t in spans))
