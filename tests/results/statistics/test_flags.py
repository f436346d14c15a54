"""Every kind of result can say that it is unreliable, and a sound one does not."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from support import small_inclusion, triangle, winding

import jaxclone as jc
from jaxclone.results.convergence import Convergence

pytestmark = pytest.mark.filterwarnings("error::jaxclone.ReliabilityWarning")
AR1 = jc.models.truncated_ar1()
CYCLE = 0.7 * np.roll(np.eye(4), 1, 1) + 0.3 * np.roll(np.eye(4), -1, 1)


def flagged(cause, function, *arguments, **options):
    with pytest.warns(jc.ReliabilityWarning) as caught:
        result = function(*arguments, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not np.any(result.reliable) and cause in str(result.causes), result.causes
    assert "False" in result.to_csv()
    return result


def at_zero(x):
    return 1.0 * (x == 0)


def test_a_run_in_which_almost_nothing_happened():
    slow = jc.models.reaction_network([[1], [-1]], [2e-6, 1e-6], [0])
    flagged("quiet", jc.scgf, slow, "reaction_1", 0.3)
    result = jc.scgf(slow, "reaction_1", 0.3, time=1e8)
    assert result.reliable and abs(result.value - 2e-6 * np.expm1(0.3)) < 4 * result.stderr


@pytest.mark.slow
def test_busy_clones_that_never_meet_the_observable():
    rates = np.array([[0, 1, 0], [1, 0, 1e-9], [1, 0, 0]])
    rare = jc.Observable(per_time=lambda x: 1.0 * (x == 2))
    flagged("quiet", jc.scgf, jc.JumpProcess.from_matrix(rates), rare, 3.0)
    stuck = jc.MarkovChain.from_matrix([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]])
    flagged("quiet", jc.scgf, stuck, jc.Observable(per_time=at_zero), -1.0)
    flagged("quiet", jc.eigen, stuck, at_zero, tilts=-1.0, replicas=16)
    # Nothing is missed where nothing can happen, or where every path has the same weight.
    assert jc.scgf(
        jc.MarkovChain.from_matrix(np.eye(2)), jc.Observable(per_time=at_zero), 1
    ).reliable
    assert jc.feynman_kac(triangle, lambda x: 0.5, time=1.0).reliable
    assert jc.scgf(jc.models.random_walk(0.7), "displacement", 0.5).reliable


@pytest.mark.slow
def test_periodic_and_slow_chains():
    flagged("periodic", jc.eigen, jc.MarkovChain.from_matrix(CYCLE), at_zero, replicas=16)
    lazy = jc.MarkovChain.from_matrix(0.5 * np.eye(4) + 0.5 * CYCLE)
    assert jc.eigen(lazy, at_zero, replicas=16).reliable
    slow = jc.MarkovChain.from_matrix(0.995 * np.eye(4) + 0.005 * CYCLE, start=np.full(4, 0.25))
    flagged("drift", jc.eigen, slow, at_zero, replicas=16, tilts=0.01)


@pytest.mark.slow
def test_control_and_cloning_on_a_periodic_chain():
    cycle = jc.MarkovChain.from_matrix(CYCLE)
    flagged("periodic", jc.control, cycle, at_zero, horizon=50, average=True)
    assert jc.control(cycle, at_zero, horizon=50).reliable
    flagged("periodic", jc.scgf, cycle, jc.Observable(per_time=at_zero), 1.0, time=101, replicas=16)
    flagged("bias", jc.control, AR1, lambda x: 30 * (x - 1.9) ** 2, horizon=30, clones=8)


@pytest.mark.slow
def test_sound_eigenpairs_are_seldom_flagged():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pair = jc.eigen(AR1, lambda x: jnp.clip(x, -1, 1), tilts=np.repeat([0, 1, 6], [2, 30, 30]))
    assert pair.reliable[:2].all() and pair.reliable.mean() > 0.9, pair.causes


@pytest.mark.slow
def test_a_bound_before_stationarity():
    model = jc.models.contact(8, 0.9, 0.01)
    early = flagged("short", jc.lower_bound, model, "activity", 0.002, lambda s: 0.0, time=10.0)
    assert early.value > jc.exact.scgf(model, "activity", 0.002)
    assert jc.lower_bound(triangle, winding, 0.6, lambda x: 0.5 * x).reliable


@pytest.mark.slow
def test_extrapolation_checks_its_runs():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = jc.scgf(small_inclusion, "current", 0.5, clones=256)
        others = [
            jc.scgf(model, observable, 0.5, clones=256)
            for model, observable in (
                (jc.models.inclusion(5, 6, 1.0, 0.2), "current"),
                (jc.models.inclusion(5, 7, 1.0, 0.7), "current"),
                (small_inclusion, "activity"),
            )
        ]

    def runs(causes, sizes=(16, 32, 64), power=1, **settings):
        return [
            dataclasses.replace(
                run,
                value=4 - 16 * (1 / n) ** power * 16 ** (power - 1),
                stderr=1e-3,
                causes=causes,
                settings=run.settings | {"clones": n} | (settings if n == 16 else {}),
            )
            for n in sizes
        ]

    limit = jc.extrapolate(runs("bias"))
    assert limit.reliable and limit.value == pytest.approx(4)
    flagged("bias", jc.extrapolate, runs("bias", sizes=(16, 32)))
    flagged("collapse", jc.extrapolate, runs("collapse bias"))
    flagged("misfit", jc.extrapolate, runs("", power=2))
    flagged("unlike", jc.extrapolate, runs("", selection="Pairwise()"))
    for other, message in zip(others, ("p is 0.7 in one", "sizes", "observable is"), strict=True):
        with pytest.raises(ValueError, match=f"different models.*{message}"):
            jc.extrapolate([*runs(""), other])


def test_orders_of_convergence_leave_out_the_sizes_that_died_out():
    clones = np.array([2, 8, 32])
    spread = np.array([[np.nan], [8**-0.5], [32**-0.5]])
    bias, error = np.array([[-np.inf], [-1 / 8], [-1 / 32]]), np.nan_to_num(spread, nan=np.inf)
    study = Convergence(clones, np.ones(1), 0.0, spread, bias, spread, error, {})
    assert study.reliable.ravel().tolist() == [False, True, True]
    assert study.orders == pytest.approx(
        {"spread_vs_clones": -0.5, "error_vs_clones": -0.5, "bias_vs_clones": -1.0}
    )
