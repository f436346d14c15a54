"""Diffusions and periodic drives: speed, control forces, and the honesty of their errors."""

import jax.numpy as jnp
import numpy as np

import jaxclone as jc
from benchmarks.common import header, in_a_new_process, ours_on, row, timed

CLONES, DT, TIME, K = 4096, 0.01, 200.0, 0.5
#: The SCGF of the heat into a chain of 16 at k = 0.2, by Kundu, Sabhapandit and Dhar's formula.
_HEAT = 0.060817


def numpy_cloning(every: int, time: float = TIME, seed: int = 0) -> float:
    """The SCGF of the driven particle's current, with a selection after ``every`` steps."""
    generator = np.random.default_rng(seed)
    x, logs = generator.uniform(0, 2 * np.pi, CLONES), []
    for _ in range(round(time / DT / every)):
        before = x.copy()
        for _ in range(every):
            x += (1 + np.sin(x)) * DT + np.sqrt(DT) * generator.standard_normal(CLONES)
        weights = np.cumsum(np.exp(K * (x - before)))
        logs.append(np.log(weights[-1] / CLONES))
        marks = (np.arange(CLONES) + generator.random()) * (weights[-1] / CLONES)
        x = x[np.searchsorted(weights, marks)] % (2 * np.pi)
    return float(np.mean(logs[len(logs) // 5 :]) / every / DT)


def against_numpy() -> None:
    """The driven particle with 4,096 clones, at one k and equal dt. Medians of 3 runs."""
    print(f"Ours is on {ours_on()}, where the self-check uses the second.\n")
    header("run", "value", "ns a step", "times as fast as the faster loop", "first call, s")
    steps = CLONES * TIME / DT

    def median(function, *arguments, **options):
        runs = [timed(function, *arguments, **options) for _ in range(3)]
        return runs[0][0], float(np.median([seconds for _, seconds in runs]))

    loops = {every: median(numpy_cloning, every) for every in (1, 50)}
    for every, (value, seconds) in loops.items():
        row(f"NumPy, selecting every {every} steps", f"{value:.4f}", seconds / steps * 1e9, "", "")
    own = jc.Diffusion(lambda key: 0.0, lambda x: 1 + jnp.sin(x), 1.0, DT, wrap=2 * np.pi)
    cases = {
        "built in": (jc.models.driven_particle(dt=DT), "current"),
        "a user's": (own, jc.Observable(per_displacement=lambda x: 1.0)),
    }
    for name, case in cases.items():
        for checked in (True, False):
            options = {"clones": CLONES, "time": TIME, "self_check": checked, "progress": False}
            first = timed(jc.scgf, *case, K, **options)[1]
            result, seconds = median(jc.scgf, *case, K, **options)
            title = name + ", no self-check" * (not checked)
            ratio = min(each for _, each in loops.values()) / seconds
            row(
                title, f"{result.value:.4f}", seconds / steps * 1e9, ratio, first if checked else ""
            )


def active_particles() -> None:
    """64 active Brownian particles, with 256 clones for a time of 100."""
    model, k = jc.models.active_brownian(64), [-0.04, -0.02, 0.0, 0.02]
    result, seconds = timed(jc.scgf, model, "active_work", k, clones=256, progress=False)
    print(f"{result}\nwork for each particle: {(result.mean / 64).round(3)}")
    print(f"{seconds:.0f} s with the self-check and compilation, on {ours_on()}")


def _ou_square(k: float, dt: float = 0.0) -> float:
    """For gamma = sigma = 1; with ``dt``, that of the Euler-Maruyama chain."""
    if not dt:
        return (1 - np.sqrt(1 - 2 * k)) / 2
    b = 1 - 2 * k * dt**2 + (1 - dt) ** 2
    return -np.log((b + np.sqrt(b**2 - 4 * (1 - dt) ** 2)) / 2) / (2 * dt)


def control_force() -> None:
    """The integral of X^2 for the OU process, whose SCGF ends at k = 0.5. 64 replicas of 1,024."""
    header("k", "truth at this dt", "plain", "guided", "variance cut by", "cost", "training, s")
    model, sizes = jc.models.ornstein_uhlenbeck(), {"replicas": 64, "self_check": False}
    for k in (0.4, 0.45, 0.49):
        guide, training = timed(jc.learn_guide, model, "square", k, progress=False)
        for each in (None, guide):
            jc.scgf(model, "square", k, guide=each, self_check=False, time=1.0)
        (plain, short), (guided, long) = (
            timed(jc.scgf, model, "square", k, guide=each, progress=False, **sizes)
            for each in (None, guide)
        )
        values = (f"{each.value:.5f} +- {each.stderr:.5f}" for each in (plain, guided))
        cut = plain.replica_values.var() / guided.replica_values.var()
        row(k, f"{_ou_square(k, 0.01):.5f}", *values, cut, long / short, training)


def time_step() -> None:
    """How often the OU square at k = -1 is flagged, in 200 runs; then under ``tolerance=``."""
    header("dt", "bias / error bar", "estimated / true bias", "flagged", "off by 4 and unflagged")
    for dt in (0.001, 0.005, 0.015, 0.03, 0.1):
        result = jc.scgf(
            jc.models.ornstein_uhlenbeck(dt=dt), "square", [-1.0] * 200, progress=False
        )
        bias, flagged = (
            _ou_square(-1, dt) - _ou_square(-1),
            np.char.find(result.causes, "step") >= 0,
        )
        missed = (abs(result.value - _ou_square(-1)) > 4 * result.stderr) & result.reliable
        ratios = abs(bias) / np.median(result.stderr), result.dt_bias.mean() / bias
        row(dt, *ratios, flagged.sum(), missed.sum())
    k = np.linspace(-1, 0.48, 8)
    model = jc.models.ornstein_uhlenbeck(dt=0.1)
    result, seconds = timed(jc.scgf, model, "square", k, tolerance=1e-3, progress=False)
    errors = abs(result.value - list(map(_ou_square, k)))
    print(
        f"\ntolerance=1e-3 at 8 k: worst error {errors.max():.2g}, {result.reliable.sum()} reliable"
    )
    print(f"dt from {min(result.settings['dt']):.2g}; {seconds:.0f} s")


def periodic_drives() -> None:
    """The OU process under a periodic force, with no ``period=``: 200 runs each."""
    header("periods measured", "covered", "flagged")
    for frequency in (0.35, 1.0, 7.0):
        model = jc.Diffusion(
            lambda key: 0.0,
            lambda x, t, w=frequency: jnp.cos(w * t) - x,
            1.0,
            0.01,
            time_dependent=True,
        )
        response = jc.Observable(
            per_time=lambda x, t, w=frequency: x * jnp.cos(w * t), time_dependent=True
        )
        result = jc.scgf(model, response, [0.5] * 200, clones=256, self_check=False, progress=False)
        # The truth is that of Euler's steps, so that only the averaging is judged.
        gain = model.dt / (np.exp(1j * frequency * model.dt) - 1 + model.dt)
        covered = abs(result.value - gain.real / 4 - abs(gain) ** 2 / 16) <= 1.96 * result.stderr
        row(int(80 * frequency / 2 / np.pi), covered.sum(), (~result.reliable).sum())


def _heat_current(dt: float) -> tuple[object, ...]:
    friction, temperature = np.isin(np.arange(16), [0, 15]) * 1.0, np.linspace(2, 1, 16)
    chain = jc.Langevin(
        lambda key: jnp.zeros(16), lambda x: jnp.diff(jnp.pad(x, 1), 2), friction, temperature, dt
    )
    asked = chain, jc.observables.heat(chain, at=0), 0.2
    calls = [
        timed(jc.scgf, *asked, tolerance=0.02 * _HEAT, key=key, progress=False) for key in (0, 1)
    ]
    (result, first), (_, second) = calls
    shares = result.value / _HEAT - 1, result.stderr / _HEAT, result.dt_bias / _HEAT
    return result.settings["dt"], *(f"{each:.2%}" for each in shares), result.causes, first, second


def heat_current() -> None:
    """A chain of 16 oscillators between two baths, to a tolerance of 2%, in a new process."""
    header("dt", "dt as run", "error", "stderr", "dt_bias", "flags", "first call, s", "second")
    for dt in (0.05, 0.1):
        row(dt, *in_a_new_process(_heat_current, dt))
