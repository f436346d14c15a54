"""The fused kernels alone. Without a GPU, their host twins run through the real handler."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattices import random_levels
from simulate.native.gpu import host_twin
from simulate.native.test_native_loops import (
    PROBLEMS,
    SEED,
    compare_with_the_plain_model,
    loop_of,
    native,
    problem_of,
)
from support import output_of, python

import jaxclone as jc
from jaxclone._core.settings import float64
from jaxclone.simulate.native.gpu import kernels
from jaxclone.simulate.native.gpu.thread_memory import WARP
from jaxclone.simulate.native.handles import Orders
from jaxclone.simulate.native.interface import Outcome
from jaxclone.simulate.support import dynamics_on, native_loops

#: Between them they take every branch of the loops' source.
KINDS = (
    "exclusion",
    "one word, with 1s outside",
    "weights in one word",
    "entropy in a table",
    "inclusion, long",
    "terms and disorder",
    "a network",
    "a network with a table",
    "a large network with a capacity",
    "a matrix with long rows",
    "clusters",
    "occupations",
    "pairs on a ring",
    "pairs, terms and disorder",
    "an epidemic with a guide",
    "swaps on a graph",
)
ONE_OF_EACH = "exclusion", "terms and disorder", "a network with a table", "clusters"


def fused_loop(problem):
    covered = native_loops(problem).coverage("lockstep", 16)._replace(fused=True)
    return loop_of(problem, covered), covered


def starts(problem, clones):
    return jax.vmap(problem.model.start)(jax.random.split(jax.random.key(0), clones))


@pytest.mark.slow
@pytest.mark.parametrize("case", [*KINDS, "particles on a graph"])
def test_jumps_and_potentials_match_the_plain_model(gpu, case):
    compare_with_the_plain_model(case, fused=True)


@pytest.mark.every_stack
@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["weights in one word", "long and open", *ONE_OF_EACH[1:], "a matrix"]
)
def test_in_float64_a_kernel_makes_the_very_jumps_of_the_cpus_loop(gpu, x64, case, monkeypatch):
    # Only a CPU folds clusters into the lattice's table, which is another loop.
    monkeypatch.setattr("jaxclone.simulate.native.lattices.folded._MOST_ENTRIES", 0)
    problem = problem_of(*PROBLEMS[case])
    states = starts(problem, 101)
    found = native(problem, 101, fused=True)(states, 20.0, 300)
    with jax.default_device(jax.devices("cpu")[0]):
        wanted = native(problem, 101)(states, 20.0, 300)
    assert np.median(wanted.ticks) > 20
    np.testing.assert_array_equal(found.clones, wanted.clones)
    np.testing.assert_array_equal(found.ticks, wanted.ticks)
    for name in ("remaining", "log_weights", "increments"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), 1e-11, 1e-11)


@pytest.mark.every_stack
def test_in_float32_a_kernel_for_one_word_makes_them_too(gpu):
    problem = problem_of(*PROBLEMS["exclusion"])
    states = starts(problem, 300)
    found = native(problem, 300, fused=True)(states, 20.0, 4096)
    with jax.default_device(jax.devices("cpu")[0]):
        wanted = native(problem, 300)(states, 20.0, 4096)
    assert wanted.ticks.min() > 100 and not found.remaining.any()
    np.testing.assert_array_equal(found.clones, wanted.clones)
    np.testing.assert_allclose(found.log_weights, wanted.log_weights, rtol=3e-7)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [2, 3])
def test_sums_of_a_million_jumps_keep_their_digits_in_float32(gpu, levels):
    """Each site flips at the rate 1. In plain float32 these sums would be off by about 1%."""
    flip = jc.Rule([0], lambda a: 1.0, lambda a: (1 - (a > 0),), counts={"tenths": 0.1})
    model = jc.Lattice(3, [flip], random_levels((3,), 2), levels=levels)
    steady = jc.observables.site_terms(model, [0], lambda a: 0.3)
    problem, time = problem_of(model, ["tenths", steady], k=[0.5, 0.0]), 3e5
    lanes = native(problem, 4, fused=True)(np.zeros((4, 3)), time, 2**20)
    rate = 3 * np.exp(0.05)
    assert not lanes.remaining.any()
    assert np.all(np.abs(lanes.ticks - rate * time) < 4 * np.sqrt(rate * time))
    np.testing.assert_allclose(lanes.increments[0], 0.1 * lanes.ticks, rtol=3e-7)
    np.testing.assert_allclose(lanes.increments[1], 0.9 * time, rtol=5e-7)
    np.testing.assert_allclose(lanes.log_weights, (rate - 3) * time, rtol=5e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, jc.guides.Clusters(1)], ids=["tabled", "guided"])
def test_a_huge_term_that_has_passed_leaves_nothing_behind(gpu, family):
    """The value 2 lasts for no time to speak of, and float32 cannot add 0.3 to its term."""
    fall = jc.Rule([0], lambda a: 1e20 * (a == 2), lambda a: (a // 2,))
    model = jc.Lattice(5, [fall], lambda key: jnp.array([2, 2, 1, 2, 0]), levels=3)
    term = jc.observables.site_terms(model, [0], lambda a: jnp.where(a == 2, 3e7, 0.3))
    run = native(problem_of(model, term, family, k=[0.0]), 8, fused=True)
    lanes = run(np.tile([2, 2, 1, 2, 0], (8, 1)), 10.0, 100)
    np.testing.assert_allclose(lanes.increments[0], 15.0, rtol=1e-6)


def check_rare_events():
    """Draws are confined to the 1e-8 of their range in which a rare event has a tenth."""
    from simulate.native.gpu import stand_in

    from jaxclone.simulate.native import clocks

    stand_in.install()
    uniform = clocks.uniform
    clocks.uniform = lambda *arguments: uniform(*arguments) * 1e-8
    rare = jc.Rule([0], lambda a: 1e-9, lambda a: (a,), counts={"rare": 1})
    fast = jc.Rule([0], lambda a: 1.0, lambda a: (1 - (a > 0),))
    elsewhere = [
        jc.Rule([0], x.rate, x.update, counts=counts, at=[n])
        for n, x, counts in ((0, fast, {}), (1, rare, {"rare": 1}))
    ]
    # In one word; as the first rule of a leaf, and as the last; and as a leaf behind a fast one.
    for sites, rules, levels in (
        (1, [fast, rare], 2),
        (1, [rare, fast], 3),
        (1, [fast, rare], 3),
        (2, elsewhere, 3),
    ):
        model = jc.Lattice(sites, rules, random_levels((sites,), 2), levels=levels)
        run = native(problem_of(model, "rare", k=[0.0]), 1000, fused=True)
        lanes = run(np.zeros((1000, sites)), 1e9, 1000)
        assert abs(lanes.increments[0].sum() / 1e6 - 0.1) < 4 * 3e-4


def check_bounds():
    """Run where JAXCLONE_BOUNDSCHECK=1, so that any stray access fails the launch."""
    from simulate.native.gpu import stand_in

    from jaxclone.simulate.native.gpu import thread_memory

    stand_in.install()
    generator = np.random.default_rng(0)
    for case in (*ONE_OF_EACH, "entropy in a table", "a matrix", "pairs on an open grid"):
        problem, jumps = problem_of(*PROBLEMS[case]), 0
        run, shape = native(problem, 37, fused=True), (37, *problem.state_shape().shape)
        for low, high in ((0, 2), (-3, 300), (-(2**31), 2**31)):
            for time in (5.0, np.nan, np.inf, -1):
                jumps += run(generator.integers(low, high, shape), time, 200).ticks.sum()
        assert jumps > 100
    # Too little scratch, to show that the checks are on.
    kernels.scratch_words = lambda *sizes: thread_memory.scratch_words(*sizes) - 1
    with pytest.raises(Exception, match=f"{host_twin.TRAPPED} is the CUDA error"):
        native(problem, 37, fused=True)(np.zeros(shape), 1.0, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "environment"),
    [
        ("check_rare_events", {"JAXCLONE_CACHE": "off"}),
        ("check_bounds", {"JAXCLONE_BOUNDSCHECK": "1"}),
    ],
)
def test_in_a_process_of_its_own(name, environment):
    code = f"import simulate.native.gpu.test_kernels as t; t.{name}(); print('checked')"
    assert output_of(python("-c", code, JAX_PLATFORMS="cpu", **environment)).strip() == "checked"


def launched_on(problem, shape, clones):
    """The same clones in each population of that shape, which have seeds of their own."""
    loop, covered = fused_loop(problem)
    kernels.load(loop.routine)
    dynamics = dynamics_on(covered, problem)
    packed = jnp.asarray(dynamics.pack(np.asarray(starts(problem, clones))))
    results = jnp.zeros((dynamics.tally.sums, clones)), jnp.zeros(clones, jnp.int32)

    def one(seed):
        orders = Orders(jnp.full(clones, 9.0), seed, jnp.array([0, 6], jnp.int32))
        return kernels.launch(loop, orders, Outcome(packed, *results))

    for _ in shape:
        one = jax.vmap(one)
    seeds = SEED + np.arange(np.prod(shape), dtype=np.uint32).reshape(*shape, 1)
    return jax.device_get(jax.jit(one)(seeds))


def test_any_number_of_populations_is_one_launch(stand_in):
    problem = problem_of(*PROBLEMS["inclusion, long"])
    many, first = launched_on(problem, (2, 3), 70), launched_on(problem, (), 70)
    assert [launch.grid for launch in stand_in.launches] == [(2, 6, 64), (2, 1, 64)]
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x[0, 0], y), many, first)
    assert np.unique(many.sums[..., 0, :]).size > 0.99 * 6 * 70


@pytest.mark.slow
@pytest.mark.parametrize("case", [*ONE_OF_EACH, "inclusion, long"])
def test_threads_never_share_what_they_write_and_neighbours_have_neighbouring_words(stand_in, case):
    stand_in.most_accesses = 2**22
    launched_on(problem_of(*PROBLEMS[case]), (2,), 40)
    ((_, parameters, accesses),) = stand_in.launches
    assert 0 < accesses.size < stand_in.most_accesses
    accesses = np.unique(accesses)
    threads, kinds = (np.repeat(accesses[x], accesses["bytes"]) for x in ("thread", "kind"))
    within = np.arange(threads.size) - np.repeat(
        accesses["bytes"].cumsum() - accesses["bytes"], accesses["bytes"]
    )
    touched = np.repeat(accesses["address"], accesses["bytes"]) + within
    written = np.isin(touched, touched[kinds == host_twin.WRITE])
    assert not np.any(kinds[written] == host_twin.READ_AS_CONSTANT)
    owners = np.unique(np.column_stack([touched, threads])[written], axis=0)
    assert len(owners) == np.unique(touched[written]).size
    scratch, words = parameters[-2:]
    word = (touched - scratch) // 4
    inside = (word >= 0) & (word < 2 * words)
    assert np.array_equal(word[inside] % WARP, threads[inside] % WARP)
    assert inside.any() == (case != "exclusion")


@pytest.mark.slow
@pytest.mark.parametrize("case", KINDS)
def test_a_float32_kernel_has_no_float64_and_no_more_scratch_than_estimated(case):
    problem = problem_of(*PROBLEMS[case])
    loop, covered = fused_loop(problem)
    assert b"f32" in kernels.ptx(loop.routine) and b"f64" not in kernels.ptx(loop.routine)
    assert 8 * sum(loop.code.scratch_rows) <= native_loops(problem).scratch_bytes(covered)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ptxas"), reason="NVIDIA's assembler is not on the PATH")
@pytest.mark.parametrize("case", KINDS)
def test_nvidias_assembler_accepts_a_kernel_and_spills_no_register(case, tmp_path):
    def assemble(*architectures):
        (tmp_path / "ptx").write_bytes(
            kernels.ptx(fused_loop(problem_of(*PROBLEMS[case]))[0].routine)
        )
        for architecture in architectures:
            command = ["ptxas", "-v", f"-arch=sm_{architecture}", "ptx", "-o", "cubin"]
            said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
            assert not said.returncode and " 0 bytes spill stores" in said.stderr, said.stderr

    assemble(75, 80, 90)
    if case in ONE_OF_EACH:
        with float64():
            assemble(75, 80, 90)
