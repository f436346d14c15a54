"""What another size, observable or number of k compiles, and the starts that make it so little."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from llvmlite import binding

import jaxclone as jc
from jaxclone.processes.host_starts import host_draw

m = jc.models
SHORT = {"clones": 48, "time": 3.0}
pytestmark = pytest.mark.unreliable


@pytest.fixture
def compiled(compilations, monkeypatch):
    """Counts XLA's programs and LLVM's, with nothing to be had from the disk."""
    monkeypatch.setenv("JAXCLONE_CACHE", "off")
    emitted, emit = [], binding.TargetMachine.emit_object
    monkeypatch.setattr(
        binding.TargetMachine, "emit_object", lambda *given: emitted.append(1) or emit(*given)
    )
    return lambda: np.array([compilations(), len(emitted)])


def hop(sites):
    rule = jc.Rule((0, 1), lambda a, b: 1.5 * a * (1 - b), lambda a, b: (b, a))
    return jc.Lattice(sites, [rule], lambda key: jnp.arange(sites) % 2)


@pytest.mark.every_stack
@pytest.mark.parametrize(
    ("model", "programs"),
    [
        (lambda sites: m.exclusion(sites, sites // 2, 0.7), 0),
        (lambda sites: m.east(sites, 0.3), 0),
        (lambda sites: jc.LatticeGas(sites, 2 * sites, lambda n, m: n**1.5, 0.7), 0),
        (hop, 1),  # The user's start.
    ],
)
def test_another_size_compiles_next_to_nothing(model, programs, compiled):
    jc.scgf(model(19), "activity", [-0.5, 0.2], **SHORT)
    before = compiled()
    result = jc.scgf(model(43), "activity", [-0.5, 0.1, 0.2], **SHORT)
    assert np.all(compiled() - before <= [programs, 0]) and np.isfinite(result.floor).all()


def test_another_observable_or_number_of_clones_needs_no_new_native_code(compiled):
    model = m.exclusion(12, 5, 0.7)
    jc.scgf(model, "current", 0.3, **SHORT)
    before = compiled()
    jc.scgf(model, "activity", [0.1, 0.2, 0.3], **SHORT)
    assert np.all(compiled() == before)
    jc.scgf(model, "activity", 0.3, clones=77, time=3.0)
    assert np.all(compiled() - before <= [1, 0])


@pytest.mark.parametrize(
    "model",
    [
        m.exclusion(5, 2, 0.7),
        m.inclusion(3, 4, 1.0, 0.7),
        m.inclusion(2, 30, 1.0, 0.7),
        m.zero_range(3, 4, 2.0, 0.7),
        jc.LatticeGas(4, 6, lambda n, m: n * (3 - m), 0.5),
        m.east(4, 0.3),
        m.glauber_ising(4, 0.5),
    ],
)
def test_a_start_on_the_host_has_the_law_of_the_model(model):
    draws = 20_000
    counts = collections.Counter(map(tuple, host_draw(model)(np.random.default_rng(0), draws)))
    logs = jax.jit(jax.vmap(model.log_initial))(np.array(list(counts)))
    expected, found = draws * np.exp(np.asarray(logs, float)), np.array(list(counts.values()))
    chi_square = np.sum((found - expected) ** 2 / expected) + draws - expected.sum()
    assert scipy.stats.chi2.sf(chi_square, len(counts) - 1) > 1e-3


def test_a_built_in_start_that_does_not_suit_the_lattice_is_refused():
    rules, crowded = m.exclusion(4, 2, 0.7).rules, m.inclusion(4, 9, 1.0, 0.7).init
    with pytest.raises(ValueError, match="init gave a configuration outside"):
        jc.scgf(jc.Lattice(4, rules, crowded), "activity", 0.1, **SHORT)
    with pytest.raises(ValueError, match=r"init returned int32\[4\]; return integers of shape"):
        jc.scgf(jc.Lattice(5, rules, crowded), "activity", 0.1, **SHORT)


@pytest.mark.slow
def test_an_overflow_in_a_table_matters_only_where_it_is_reached():
    def run(init):
        # It overflows for two particles on each side of a bond.
        model = jc.LatticeGas(2, sum(init), lambda n, m: (n * m * 2**29 + 1) / 2.0**29, 0.5,
                              init=lambda key: jnp.array(init))  # fmt: skip
        return jc.scgf(model, "activity", 0.1, **SHORT)

    assert run([1, 2]).jumps > 0
    with pytest.raises(ValueError, match="An integer overflows in the rates"):
        run([2, 2])


def test_an_overflow_in_a_lattices_start_is_refused():
    def init(key):
        return (jnp.arange(4) * 2**30 > 0).astype(int)

    with pytest.raises(ValueError, match="An integer overflows in init"):
        jc.scgf(jc.Lattice(4, m.east(4, 0.3).rules, init), "activity", 0.1, **SHORT)
