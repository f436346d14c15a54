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
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, TypeVar

import jax
import numpy as np

from jaxclone._core.storage.npz import Members
from jaxclone._core.storage.writing import Path, as_path, replacing

FORMAT = "jaxclone"
VERSION = 6

#: What a result records of its call: numbers, strings, and lists and dicts of them.
Settings = dict[str, Any]

C = TypeVar("C", bound=type)

_kinds: dict[str, type] = {}


def storable(kind: str) -> Callable[[C], C]:
    """Let files hold instances of a class, as their attributes, under a fixed name.

    The attributes are its fields as a dataclass, or else those in ``_stored`` or ``_static``.
    """

    def register(cls: C) -> C:
        _kinds[kind] = cls
        return cls

    return register


@functools.cache
def _version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def library_versions() -> dict[str, str]:
    return {name: _version(name) for name in ("jaxclone", "jax", "jaxlib", "numpy")}


_record_type = functools.partial(collections.namedtuple, "Record")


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


def _decode(value: Any, arrays: Members, version: int) -> Any:
    if not isinstance(value, dict):
        return value
    code: Any = value
    if "array" in code:
        return arrays[code["array"]][()]
    if "list" in code or "tuple" in code:
        items = [_decode(item, arrays, version) for item in code.get("list", code.get("tuple"))]
        return items if "list" in code else tuple(items)
    pairs = code.get("fields", code.get("dict", code.get("record")))
    fields = {key: _decode(item, arrays, version) for key, item in pairs}
    if "record" in code:
        return _record_type(list(fields))(**fields)
    if "dict" in code:
        return fields
    restored: Any = object.__new__(_kinds[code["kind"]])
    # A file of an earlier version lacks the attributes that were added since.
    added = getattr(restored, "_added", {})
    fields |= {n: x for n, (since, x) in added.items() if version < since and n not in fields}
    if wrong := fields.keys() ^ set(_attributes(type(restored))):
        raise ValueError(f"a {code['kind']} lacks, or should not have, {', '.join(sorted(wrong))}")
    vars(restored).update(fields)
    return restored


def _attributes(cls: Any) -> Iterable[str]:
    if dataclasses.is_dataclass(cls):
        return (field.name for field in dataclasses.fields(cls))
    return getattr(cls, "_stored", getattr(cls, "_static", ()))


def write(path: Path, content: Any) -> None:
    """Save atomically. Of several processes, only the first writes."""
    if jax.process_index() != 0:
        return
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "libraries": library_versions()}
    text = json.dumps(header | {"content": _encode(content, arrays)})
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


@contextlib.contextmanager
def _seekable(path: pathlib.Path) -> Iterator[IO[bytes]]:
    with open(path, "rb") as file:
        if file.seekable():
            yield file
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            copy.seek(0)
            yield copy


@contextlib.contextmanager
def blaming_the_file(title: str) -> Iterator[None]:
    """Damaged bytes or fields make zipfile, NumPy and json each raise several types."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"{title} is truncated or damaged ({type(error).__name__}: {error}); restore it from a "
            "copy, or compute it again."
        ) from error


def read(path: Path, name: str = "path") -> Any:
    """What ``write`` saved. The file is never changed."""
    title = f"{name}={os.fspath(as_path(name, path))!r}"
    with _seekable(as_path(name, path)) as file:
        if file.read(2) != b"PK":
            raise ValueError(
                f"{title} is empty or not a jaxclone file; pass one that jaxclone saved."
            )
        with blaming_the_file(title):
            arrays = Members(file)
            header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
            ours = header.get("format") == FORMAT
            if ours and header["version"] <= VERSION:
                content = _decode(header["content"], arrays, header["version"])
                if type(content) not in _kinds.values():
                    raise ValueError(f"it holds a {type(content).__name__}")
                if isinstance(content, Saved):
                    content._verify()
                return content
    if not ours:
        raise ValueError(f"{title} is not a jaxclone file; pass one that jaxclone saved.")
    raise ValueError(
        f"{title} has the newer format version {header['version']}, and this jaxclone reads up to "
        f"{VERSION}; upgrade jaxclone."
    )


class Saved:
    """Gives a storable class its ``save``. Attributes named in ``_code`` are left out."""

    def _verify(self) -> None:
        """Raise if the attributes, as a file gave them, do not fit together."""

    def save(self, path: Path) -> None:
        """Write one file, atomically, that ``jaxclone.load`` reads."""
        write(path, self)
