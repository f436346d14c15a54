"""The one file format: a NumPy .npz with a JSON header. Reading it runs no code.

docs/files.md describes it.
"""

import collections
import contextlib
import dataclasses
import functools
import importlib.metadata
import json
import os
import pathlib
import secrets
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeVar

import jax
import numpy as np

FORMAT = "jaxclone"
VERSION = 2

C = TypeVar("C", bound=type)
Path = str | os.PathLike[str]

_kinds: dict[str, type] = {}


def storable(kind: str) -> Callable[[C], C]:
    """Let files hold instances of a class, as their attributes, under a fixed name."""

    def register(cls: C) -> C:
        _kinds[kind] = cls
        return cls

    return register


@functools.cache
def library_versions() -> dict[str, str]:
    def version(name: str) -> str:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return "unknown"

    return {name: version(name) for name in ("jaxclone", "jax", "jaxlib", "numpy")}


def as_path(name: str, path: Any) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name}={path!r} is not a path; pass a file name.")
    return pathlib.Path(path).expanduser()


def require_writable(name: str, path: Any) -> pathlib.Path:
    """Refuse a path that cannot be written, before any work is spent."""
    target = as_path(name, path)
    if target.is_dir():
        raise IsADirectoryError(f"{name}={str(path)!r} is a folder; pass a file name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{name}={str(path)!r} is in no existing folder; create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"{name}={str(path)!r} is in a read-only folder; choose another.")
    return target


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` only once it is whole and on disk."""
    target = require_writable("path", path).resolve()
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    def fields(items: Any) -> list[Any]:
        return [[key, _encode(item, arrays)] for key, item in items]

    if isinstance(value, np.ndarray | np.generic | jax.Array):
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"array": name}
    if value is None or isinstance(value, str | int | float):
        return value
    kind = next((kind for kind, cls in _kinds.items() if type(value) is cls), None)
    if kind is not None:
        code = getattr(value, "_code", ())
        kept = ((name, None if name in code else item) for name, item in vars(value).items())
        return {"kind": kind, "fields": fields(kept)}
    if isinstance(value, dict) and all(isinstance(key, str | int) for key in value):
        return {"dict": fields(value.items())}
    if hasattr(value, "_asdict"):
        return {"record": fields(value._asdict().items())}
    if dataclasses.is_dataclass(value):
        return {"record": fields(vars(value).items())}
    if isinstance(value, tuple | list):
        return {
            "tuple" if isinstance(value, tuple) else "list": [_encode(v, arrays) for v in value]
        }
    raise TypeError(
        f"a {type(value).__name__} cannot be saved without pickle; build states and parameters "
        "from arrays, dicts, lists, tuples, named tuples and dataclasses."
    )


def _decode(value: Any, arrays: Any) -> Any:
    if not isinstance(value, dict):
        return value
    code: Any = value
    if "array" in code:
        return arrays[code["array"]][()]
    if "list" in code or "tuple" in code:
        items = [_decode(item, arrays) for item in code.get("list", code.get("tuple"))]
        return items if "list" in code else tuple(items)
    pairs = code.get("fields", code.get("dict", code.get("record")))
    fields = {key: _decode(item, arrays) for key, item in pairs}
    if "record" in code:
        return collections.namedtuple("Record", list(fields))(**fields)  # type: ignore[misc]
    if "dict" in code:
        return fields
    restored: Any = object.__new__(_kinds[code["kind"]])
    # A file of an earlier version lacks the attributes that were added since.
    added = {name: x for name, x in getattr(restored, "_added", {}).items() if name not in fields}
    vars(restored).update(fields | added)
    return restored


def write(path: Path, content: Any) -> None:
    """Save atomically. Of several processes, only the first writes."""
    if jax.process_index() != 0:
        return
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "libraries": library_versions()}
    text = json.dumps(header | {"content": _encode(content, arrays)})
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(path: Path, name: str = "path") -> Any:
    """What ``write`` saved. The file is never changed."""
    title = f"{name}={os.fspath(as_path(name, path))!r}"
    with open(as_path(name, path), "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(
                f"{title} is empty or not a jaxclone file; pass one that jaxclone saved."
            )
        file.seek(0)
        try:
            with zipfile.ZipFile(file) as members:
                arrays = {
                    member.removesuffix(".npy"): _read_array(members, member)
                    for member in members.namelist()
                    if member == "header.npy" or member.startswith("array_")
                }
            header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
            ours = header.get("format") == FORMAT
            if ours and header["version"] <= VERSION:
                return _decode(header["content"], arrays)
        except MemoryError:
            raise
        # zipfile, NumPy and json each raise several types for damaged bytes.
        except Exception as error:
            raise ValueError(
                f"{title} is truncated or damaged ({type(error).__name__}: {error}); restore it "
                "from a copy, or compute it again."
            ) from error
    if not ours:
        raise ValueError(f"{title} is not a jaxclone file; pass one that jaxclone saved.")
    raise ValueError(
        f"{title} has the newer format version {header['version']}, and this jaxclone reads up to "
        f"{VERSION}; upgrade jaxclone."
    )


def _read_array(members: zipfile.ZipFile, member: str) -> np.ndarray:
    with members.open(member) as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        file.read()  # Only the end of a member triggers its checksum.
        return array


class Saved:
    """Gives a storable class its ``save``. Attributes named in ``_code`` are left out."""

    def save(self, path: Path) -> None:
        """Write one file, atomically, that ``jaxclone.load`` reads."""
        write(path, self)
