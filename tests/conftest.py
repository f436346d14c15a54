import atexit
import gc
import os
import shutil
import tempfile

import chex
import hypothesis
import jax
import matplotlib
import pytest

from jaxclone._core.settings import float64

# Workers and child processes share all that they compile, for this run only. The user's own cache
# is left alone, and JAX's is off because jaxclone keeps no program while that one is on.
if "JAXCLONE_TEST_CACHE" not in os.environ:
    os.environ["JAXCLONE_TEST_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["JAXCLONE_TEST_CACHE"], ignore_errors=True)
os.environ |= {"XDG_CACHE_HOME": os.environ["JAXCLONE_TEST_CACHE"], "JAXCLONE_CACHE": "4000"}
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
jax.config.update("jax_compilation_cache_dir", None)
# Noting where each operation came from takes much of the time of lowering.
jax.config.update("jax_traceback_in_locations_limit", 0)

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
def _no_checks_below_the_api(request, monkeypatch):
    """They change no estimate, and would only add their compilation to these folders' models."""
    if request.path.parent.name in (
        "dynamics",
        "engines",
        "gpu",
        "guides",
        "native",
        "observables",
        "selection",
    ):
        monkeypatch.setattr("jaxclone.diagnostics.self_check.has_scgf", lambda problem: False)
        monkeypatch.setattr("jaxclone.processes.ranges.needs_watching", lambda subject: False)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("unreliable"):
            item.add_marker(pytest.mark.filterwarnings("ignore::jaxclone.ReliabilityWarning"))
    # Tracing makes so many objects that Python would else spend a tenth of its time collecting.
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture
def compilations():
    """Counts all the programs compiled so far, where chex counts the traces of one function."""
    return lambda: len(_compiled)


@pytest.fixture
def stand_in(monkeypatch):
    """The CPU passes for a GPU, whose driver this is."""
    from simulate.native.gpu.stand_in import install

    driver = install(monkeypatch.setattr)
    with jax.default_device(jax.devices("cpu")[0]):
        yield driver
    assert not driver.errors


@pytest.fixture
def gpu(request):
    """A real one, if JAX has it."""
    if jax.default_backend() != "gpu":
        request.getfixturevalue("stand_in")


@pytest.fixture
def x64():
    with float64():
        yield
