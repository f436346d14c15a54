"""What the one pipeline gives every question: checkpoints, Ctrl-C and checks."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from passages import births, first
from support import assert_within, in_tiers, small_inclusion, triangle, winding

import jaxclone as jc
from jaxclone.run import advance, placement
from jaxclone.run.options import Options
from jaxclone.run.request import Request

ou, square = jc.models.ornstein_uhlenbeck(dt=0.05), "square"
_flat = {"guide": lambda x: 0.0 * x}
#: Each call, and the parts of its result that must not depend on an interruption.
QUESTIONS = {
    "feynman_kac": (
        lambda **more: jc.feynman_kac(
            triangle,
            lambda x: 0.3 * x,
            time=200.0,
            times=[0.0, 3.0, 90.0, 200.0],
            measure={"x": lambda x: x},
            replicas=3,
            **more,
        ),
        ("log_normalizer", "averages"),
    ),
    "trajectories": (
        lambda **more: jc.trajectories(
            small_inclusion, "current", [-0.4, 0.2], time=100.0, frames=30, samples=2, **more
        ),
        ("states", "ancestors"),
    ),
    "probability": (
        lambda **more: jc.probability(triangle, "activity", above=[3.0, 4.0], time=10.0, **more),
        ("log_value", "relative_stderr", "jumps"),
    ),
    "the probability of a diffusion": (
        lambda **more: jc.probability(ou, "position", above=1.0, time=5.0, tolerance=0.1, **more),
        ("log_value", "dt_bias"),
    ),
    "tolerance": (
        lambda **more: jc.scgf(triangle, winding, [-0.4, 0.5], tolerance=5e-3, **_flat, **more),
        ("value", "stderr", "jumps"),
    ),
    "a tolerance that learns a guide": (
        lambda **more: jc.scgf(jc.models.east(30, 0.3), "activity", 0.3, tolerance=2e-5, **more),
        ("value", "stderr", "jumps"),
    ),
    "a sweep to a tolerance": (
        lambda **more: jc.sweep(
            jc.models.ring_walk,
            "occupation",
            0.5,
            {"sites": 5, "p": [0.5, 0.7]},
            tolerance=1e-3,
            **more,
        ),
        ("value", "jumps"),
    ),
    "the tolerance of a diffusion": (
        lambda **more: jc.scgf(ou, square, [-1.0, 0.6], tolerance=1e-2, **more),
        ("value", "dt_bias"),
    ),
    "a hitting probability": (
        lambda **more: jc.hitting_probability(
            births(), first, [25, 30], time=20.0, tolerance=0.1, paths=1, **more
        ),
        ("log_value", "relative_stderr", "jumps"),
    ),
    "the passage time of a diffusion": (
        lambda **more: jc.first_passage_time(ou, jnp.sum, 3.5, tolerance=0.15, **more),
        ("log_value", "dt_bias"),
    ),
    "learn_guide": (
        lambda **more: jc.learn_guide(small_inclusion, "current", [-0.4, 0.5], rounds=3, **more),
        ("parameters", "gain"),
    ),
}


@pytest.fixture
def calls(monkeypatch):
    """Counts the compiled calls, and presses Ctrl-C in the one that is numbered ``stop_at``."""
    call, numbers = advance._call, itertools.count(1)

    def counted(*arguments):
        counted.made = number = next(numbers)
        if number == counted.stop_at:
            raise KeyboardInterrupt
        return call(*arguments)

    counted.made, counted.stop_at = 0, None
    monkeypatch.setattr(advance, "_call", counted)
    # The number of calls must not depend on the speed of the machine.
    monkeypatch.setattr(advance, "_CALL_SECONDS", 1e6)
    return counted


@pytest.mark.filterwarnings("ignore:Unreliable result.\\s+at k=0.6. the SCGF is infinite")
@pytest.mark.parametrize("question", in_tiers(QUESTIONS, ["probability"]))
def test_ctrl_c_hands_back_the_work_and_a_checkpoint_resumes_it(question, calls, tmp_path):
    (ask, parts), path = QUESTIONS[question], tmp_path / "saved"
    whole, needed = ask(), calls.made
    calls.stop_at = needed + int(0.8 * needed)
    with pytest.raises(jc.Interrupted) as stopped:
        ask(checkpoint=path)
    so_far, before = stopped.value.result, calls.made
    if question == "learn_guide":
        assert jax.tree.structure(so_far.parameters) == jax.tree.structure(whole.parameters)
    else:
        assert "interrupted" in " ".join(np.ravel(so_far.causes))
    resumed = ask(checkpoint=path)
    assert 0 < calls.made - before < needed
    for result in resumed, ask(checkpoint=path):
        for name in parts:
            jax.tree.map(np.testing.assert_array_equal, getattr(result, name), getattr(whole, name))
    with pytest.raises(ValueError, match="is a checkpoint, not a result"):
        jc.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.0, 0.02, 0.5, 0.97])
def test_ctrl_c_under_a_tolerance_returns_every_k(share, calls):
    k = np.array([[-0.4, 0.1], [0.3, 0.5]])
    asked = {"tolerance": 4e-3, "keep_population": True, **_flat}
    jc.scgf(triangle, winding, k, **asked)
    calls.stop_at = calls.made + 1 + int(share * calls.made)
    with pytest.raises(jc.Interrupted) as stopped:
        jc.scgf(triangle, winding, k, **asked)
    so_far = stopped.value.result
    np.testing.assert_allclose(so_far.k, k, rtol=1e-6)
    assert "interrupted" in str(so_far) and "budget" not in str(so_far)
    if share >= 0.5:
        truth = jc.exact.scgf(triangle, winding, k)
        assert_within(so_far.value, truth, so_far.stderr, precise_to=0.02)


def test_ctrl_c_in_a_sweep_to_a_tolerance_returns_every_model(calls):
    calls.stop_at, grid = 1, {"sites": 5, "p": [0.5, 0.7]}
    with pytest.raises(jc.Interrupted) as stopped:
        jc.sweep(jc.models.ring_walk, "occupation", [0.2, 0.5], grid, tolerance=1e-3)
    so_far = stopped.value.result
    assert so_far.causes.tolist() == [["interrupted"] * 2] * 2 and np.isnan(so_far.value[1]).all()
    assert so_far.sel(p=0.7).k == pytest.approx([0.2, 0.5])


@pytest.mark.slow
def test_readings_resume_in_other_batches(calls, tmp_path, monkeypatch):
    """The populations stop at different times, and one batch then holds them all."""
    # With more threads, a population that is held up might not reach its second reading.
    monkeypatch.setattr(placement, "cores", lambda: 1)
    ask, path = QUESTIONS["feynman_kac"][0], tmp_path / "saved"
    whole, needed = ask(), calls.made
    calls.stop_at = needed + 3 * (needed // 6) + 2
    with pytest.raises(jc.Interrupted):
        ask(checkpoint=path)
    resumed = ask(checkpoint=path, batched=True)
    np.testing.assert_array_equal(resumed.log_normalizer[:, :2], whole.log_normalizer[:, :2])
    np.testing.assert_allclose(resumed.log_normalizer, whole.log_normalizer, atol=0.6)


@pytest.mark.slow
def test_the_checkpoint_of_another_call_is_refused_and_kept(tmp_path):
    many, one = tmp_path / "many", tmp_path / "one"
    QUESTIONS["probability"][0](checkpoint=many)
    jc.scgf(triangle, "activity", 0.3, checkpoint=one)
    stored, tail = (many.read_bytes(), one.read_bytes()), {"above": 3.0, "time": 10.0}
    other = jc.JumpProcess.from_matrix(1 - np.eye(3))
    for ask, difference in (
        (lambda: jc.probability(other, "activity", checkpoint=many, **tail), "model.rows"),
        (lambda: jc.probability(triangle, "activity", key=1, checkpoint=many, **tail), "key was"),
        (lambda: jc.learn_guide(triangle, "activity", 0.0, checkpoint=many), "function was"),
        (lambda: jc.scgf(triangle, "activity", 0.3, checkpoint=many), "another function"),
        (lambda: jc.probability(triangle, "activity", checkpoint=one, **tail), "another function"),
        (lambda: jc.trajectories(triangle, "activity", 0.3, time=100, checkpoint=one), "function"),
    ):
        with pytest.raises(ValueError, match=f"is from another run: .*{difference}"):
            ask()
    assert (many.read_bytes(), one.read_bytes()) == stored


@pytest.mark.slow
def test_a_tighter_tolerance_builds_on_a_checkpoint(tmp_path):
    def ask(tolerance, **more):
        return jc.scgf(triangle, winding, 0.5, tolerance=tolerance, **_flat, **more)

    ask(2e-2, checkpoint=tmp_path / "saved")
    tighter = ask(4e-3, checkpoint=tmp_path / "saved")
    assert tighter.value == ask(4e-3).value
    truth = jc.exact.scgf(triangle, winding, 0.5)
    assert_within(tighter.value, truth, tighter.stderr, precise_to=2e-3)


@pytest.mark.slow
def test_paths_and_measures_in_the_wrong_phase_are_flagged():
    """A queue that is tilted towards its far end never gets there."""
    steep = jc.JumpProcess.from_matrix(np.diag(np.full(29, 0.1), 1) + np.diag(np.ones(29), -1))

    def reward(n):
        return 2.0 * (n == 29) + 0.1 * (n == 0)

    observable = jc.Observable(per_time=reward)
    for ask in (
        lambda **more: jc.feynman_kac(steep, reward, time=300.0, **more),
        lambda **more: jc.trajectories(steep, observable, 1.0, time=300.0, frames=5, **more),
    ):
        with pytest.warns(jc.ReliabilityWarning, match="the SCGF is higher"):
            run = ask().run
        assert run.floor == pytest.approx(jc.exact.scgf(steep, observable, 1.0), abs=1e-3)
        assert ask(self_check=False).reliable


@pytest.mark.slow
def test_a_probability_shortens_a_step_that_blows_up():
    """The integral of a stiff Ornstein-Uhlenbeck process is Gaussian."""
    gamma, time, level = 30.0, 2.0, 0.1
    stiff = jc.Diffusion(lambda key: 0.0, lambda x: -gamma * x - 1e-3 * x**3, 1.0, dt=0.2)
    tail = jc.probability(stiff, jc.Observable(per_time=jnp.sum), above=level, time=time)
    spread = np.sqrt(time - 1.5 / gamma) / gamma
    truth = jax.scipy.stats.norm.logsf(level * time / spread)
    assert tail.settings["dt"] < 2 / gamma
    assert_within(tail.log_value, truth, tail.relative_stderr, precise_to=0.08)


def test_plans_and_guides_are_frozen():
    plan = Request.read(small_inclusion, "current", 0.1).plan(Options())
    for frozen, name in (plan, "most_jumps"), (jc.Guide(lambda parameters, x: 0.0), "parameters"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(frozen, name, 0)
