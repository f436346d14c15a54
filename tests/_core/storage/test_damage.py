"""Damaged and hostile files."""

import io
import json
import random
import sys
import zipfile

import numpy as np
import pytest
from support import ROOT, output_of, python, small_inclusion

import jaxclone as jc

FIXTURES = sorted((ROOT / "tests").glob("format_*/*.npz"))
SAVED = ROOT / "tests" / "format_1" / "scgf.npz"


def members(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def npy(shape, descr="<f8"):
    file = io.BytesIO()
    form = {"shape": shape, "descr": descr, "fortran_order": False}
    np.lib.format.write_array_header_1_0(file, form)
    return file.getvalue()


def rewritten(path, parts, bomb=None):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
        for name, content in parts.items():
            if name != bomb:
                file.writestr(name, content)
        if bomb:
            with file.open(bomb, "w") as member:
                member.write(npy((2**25,)))
                for _ in range(16):
                    member.write(bytes(2**24))
    return path


def header_of(parts):
    return json.loads(np.load(io.BytesIO(parts["header.npy"])).tobytes())


def with_header(parts, header):
    text = json.dumps(header).encode()
    return parts | {"header.npy": npy((len(text),), "|u1") + text}


UNDER_A_CAP = """
import resource, sys, jaxclone as jc
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, used + 2**27))
for path in sys.argv[1:]:
    try:
        print(type(jc.load(path)).__name__)
    except ValueError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux to cap the memory")
def test_files_that_claim_too_much_are_refused_under_a_memory_cap(tmp_path):
    parts = members(SAVED)
    cases = [
        (parts, None, "Result"),
        (parts, "array_999.npy", "Result"),
        ({}, "array_0.npy", "not a jaxclone file"),
        (parts, "array_0.npy", "would expand"),
        (parts, "header.npy", "would expand"),
        (parts | {"array_0.npy": npy((10**6, 10**6))}, None, "claims to be"),
        (parts | {"array_0.npy": npy((10**9,), "<U0")}, None, "claims to be"),
        (with_header(parts, header_of(parts) | {"version": 99}), "array_0.npy", "newer format"),
    ]
    paths = [rewritten(tmp_path / str(n), *case[:2]) for n, case in enumerate(cases)]
    lines = output_of(python("-c", UNDER_A_CAP, *paths)).splitlines()
    for line, (*_, expected) in zip(lines, cases, strict=True):
        assert expected in line


def lists_of_fields(value):
    if isinstance(value, dict):
        yield from [value["fields"]] if "fields" in value else []
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from lists_of_fields(item)


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_damage_is_refused_or_harmless(path, tmp_path):
    parts, generator, copy = members(path), random.Random(0), tmp_path / "copy"
    header = header_of(parts)
    every = [(fields, n) for fields in lists_of_fields(header) for n in range(len(fields))]
    for fields, place in generator.sample(every, min(len(every), 12)):
        name, value = fields.pop(place)
        with pytest.raises(ValueError, match=f"damaged.*lacks.*{name}"):
            jc.load(rewritten(copy, with_header(parts, header)))
        fields.insert(place, [name, value])

    whole = path.read_bytes()
    jc.load(path).save(tmp_path / "sound")
    for _ in range(25):
        start = generator.randrange(len(whole))
        end = generator.choice([start, start + 1, start + 4, len(whole)])
        copy.write_bytes(
            whole[:start] + generator.randbytes(generator.choice([1, 4])) + whole[end:]
        )
        try:
            jc.load(copy).save(copy)
        except ValueError as error:
            assert str(copy) in str(error)
        else:
            assert members(copy) == members(tmp_path / "sound")


@pytest.mark.parametrize("field", ["identity", "probe_values", "recording", "population"])
def test_a_checkpoint_that_lacks_a_part_is_refused(field, tmp_path):
    parts = members(SAVED.with_name("inclusion.checkpoint"))
    header = header_of(parts)
    dict(header["content"]["fields"])[field]["dict"].pop(0)
    path = rewritten(tmp_path / "run", with_header(parts, header))
    with pytest.raises(ValueError, match=r"checkpoint=.*(damaged|another run)"):
        jc.scgf(
            small_inclusion, "current", [-0.4, 0.5], clones=256, time=60, key=3, checkpoint=path
        )
