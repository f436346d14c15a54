import atexit
import os
import shutil
import tempfile

import chex
import hypothesis
import jax
import matplotlib
import pytest

from jaxclone.base.settings import float64

# Workers and child processes share all that they compile, for this run only.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, max_examples=40, deadline=None, database=None
)
hypothesis.settings.load_profile("seeded")

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: _compiled.append(name) if "backend_compile" in name else None
)


@pytest.fixture(autouse=True)
def _fresh_trace_counts():
    chex.clear_trace_counter()


@pytest.fixture(autouse=True)
def _no_self_check_below_the_api(request, monkeypatch):
    """It changes no estimate, and would only add its compilation to these folders' many models."""
    if request.path.parent.name in ("dynamics", "engines", "native", "observables", "selection"):
        monkeypatch.setattr("jaxclone.api.self_check.has_scgf", lambda problems: False)


@pytest.fixture
def compilations():
    """Counts all the programs compiled so far, where chex counts the traces of one function."""
    return lambda: len(_compiled)


@pytest.fixture
def x64():
    with float64():
        yield
