"""Models and assertions that several test files use."""

import json
import os
import pathlib
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxclone as jc

ROOT = pathlib.Path(__file__).parent.parent
#: Computed independently of this package: by diagonalisation, Bethe equations and quadrature.
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())

RATES = np.array([[0.0, 1.0, 0.4], [0.3, 0.0, 2.0], [1.5, 0.2, 0.0]])
GAINS = np.array([[0.0, 1.0, -1.0], [-1.0, 0.0, 1.0], [1.0, -1.0, 0.0]])
FLOWS = np.array([0.0, 1.5, -0.5])

triangle = jc.JumpProcess.from_matrix(RATES)
winding = jc.Observable(
    per_jump=lambda x, y: jnp.asarray(GAINS)[x, y], per_time=lambda x: jnp.asarray(FLOWS)[x]
)
queue = jc.JumpProcess(
    init=lambda key: jnp.array(0),
    rates=lambda n: jnp.array([1.0 * (n < 20), 1.5 * (n > 0)]),
    jump=lambda n, event: n + jnp.where(event == 0, 1, -1),
)
served = jc.Observable(per_jump=lambda n, event: 1.0 * (event == 1))
small_inclusion = jc.models.inclusion(sites=5, particles=6, d=1.0, p=0.7)


def tilted_triangle(k):
    """The tilted generator of ``triangle`` and ``winding``, written out by hand."""
    return RATES * np.exp(k * GAINS) + np.diag(k * FLOWS - RATES.sum(axis=1))


def principal(matrix):
    return np.linalg.eigvals(matrix).real.max()


def particle_systems():
    """One number from each function of Whiteley and Kantas. Six replicas do not fill 4 devices."""
    chain, sizes = jc.models.truncated_ar1(2.0), {"clones": 64, "replicas": 6}
    return [
        float(jc.eigen(chain, jnp.tanh, horizon=8, batched=True, **sizes).log_eigenvalue),
        float(jc.control(chain, jnp.square, horizon=4, **sizes).cost),
        jc.tail_probability(chain, jnp.tanh, threshold=0.5, steps=4, tilt=1.0, **sizes).log_value,
    ]


def in_tiers(names, quick):
    """The ``quick`` cases as they are, and the others slow."""
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def build(row):
    return getattr(jc.models, row["model"])(**row["params"])


def assert_within(value, truth, stderr, *, precise_to, sigmas=4.0):
    """Within 4 standard errors, which must themselves be below ``precise_to``."""
    assert np.all(stderr <= precise_to), f"errors {stderr} are too large to test anything"
    gap = np.abs(np.asarray(value) - truth)
    assert np.all(gap <= sigmas * stderr), f"{value} is {gap / stderr} errors from {truth}"


def assert_unbiased(samples, truth, *, precise_to):
    """The mean over the last axis."""
    stderr = samples.std(axis=-1, ddof=1) / np.sqrt(samples.shape[-1])
    assert_within(samples.mean(axis=-1), truth, stderr, precise_to=precise_to)


def python(*arguments, **environment):
    """Start Python in another process, where it can import this module."""
    variables = os.environ | {"PYTHONPATH": str(ROOT / "tests")} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=variables, text=True, **pipes
    )


def output_of(process):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def take_the_branch(monkeypatch, name):
    """Trace the form for "cpu", or the "default" one for accelerators, on whichever device."""
    monkeypatch.setattr("jax.lax.platform_dependent", lambda *given, **forms: forms[name](*given))
