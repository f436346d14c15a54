"""The native loops under another version of XLA's foreign function interface."""

import jax
import pytest
from support import python

from jaxclone.simulate.native.compiler import frames

REFUSED = """
import warnings, jax, jaxclone as jc
def refuse(*arguments, **keywords):
    raise RuntimeError("the version is not served")
jax.ffi.register_ffi_target = refuse
model = jc.models.exclusion(6, 3, 1.0)
with warnings.catch_warnings(record=True, action="always") as caught:
    result = jc.scgf(model, "current", 0.3, clones=256)
print(result.settings["loop"], abs(result.value - jc.exact.scgf(model, "current", 0.3)) < 0.01)
print(caught[0].message)
"""


def test_the_version_is_that_of_the_installed_header(tmp_path, monkeypatch):
    header = tmp_path / "xla/ffi/api/c_api.h"
    header.parent.mkdir(parents=True)
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    header.write_text("#define XLA_FFI_API_MAJOR 0\n#define XLA_FFI_API_MINOR 12\n")
    assert frames.installed_version() == 12 << 32
    header.write_text("#define XLA_FFI_API_MAJOR 1\n#define XLA_FFI_API_MINOR 0\n")
    with pytest.raises(OSError, match="too new"):
        frames.installed_version()


@pytest.mark.slow
def test_the_array_program_runs_if_xla_refuses_the_handler():
    output, errors = python("-c", REFUSED).communicate()
    assert output.startswith("array True"), errors
    assert "(the version is not served), so the much slower array program runs" in output
