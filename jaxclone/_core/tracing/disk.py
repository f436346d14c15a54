"""Keeping compiled code between processes, in the user's cache folder.

An entry is one file, named by a digest of everything that its code depends on. Whatever goes wrong
here costs only a compilation: an entry that cannot be trusted is treated as missing.

A routine's machine code holds no address, and a program names a routine by a digest. A program is
found by its ``Identity``, so a later process does not trace it.
"""

import contextlib
import functools
import hashlib
import importlib
import logging
import os
import pathlib
import sys
import tempfile
import time

import platformdirs

#: The environment variable that bounds the folder, in megabytes, or switches it "off".
SWITCH = "JAXCLONE_CACHE"
_DEFAULT_MEGABYTES = 500
_ENTRY, _PARTIAL = ".compiled", ".partial"
_LIBRARIES = "jax", "jaxlib", "llvmlite", "numpy", "scipy", "optax", "chex"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_IMPORTED_AT = time.time()


def _sources() -> list[pathlib.Path]:
    return sorted(pathlib.Path(__file__).parents[2].rglob("*.py"))


@functools.cache
def source_digest() -> str:
    """A digest of this package's own code."""
    return hashlib.sha256(b"".join(source.read_bytes() for source in _sources())).hexdigest()


def processor() -> tuple[str, str]:
    """The processor's name and its features, as LLVM knows them."""
    llvm = importlib.import_module("llvmlite.binding")
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor.
        return llvm.get_host_cpu_name(), ""


@functools.cache
def _surroundings() -> str | None:
    """What all compiled code depends on, or None if that cannot be known."""
    try:
        digest, versions = source_digest(), [importlib.import_module(x) for x in _LIBRARIES]
        # After an upgrade under a running session, the files are not the code that is running.
        if any(_IMPORTED_AT < source.stat().st_mtime <= time.time() for source in _sources()):
            return None
        return repr((digest, [x.__version__ for x in versions], processor(), sys.version))
    except (ImportError, OSError):
        return None


def _most_bytes() -> float:
    given = os.environ.get(SWITCH, "").strip() or str(_DEFAULT_MEGABYTES)
    if given.lower() == "off":
        return 0
    if not given.isdecimal():
        raise ValueError(
            f"The environment variable {SWITCH}={given!r} is not allowed; set it to 'off', or to "
            "the most megabytes of compiled code to keep, as a whole number."
        )
    return 1e6 * int(given)


def folder() -> pathlib.Path:
    # platformdirs reads this variable on some systems only.
    home = pathlib.Path(os.environ.get("XDG_CACHE_HOME", ""))
    if home.is_absolute():
        return home / "jaxclone"
    try:
        return platformdirs.user_cache_path("jaxclone", appauthor=False)
    except RuntimeError:  # There is no home.
        return pathlib.Path()


def _is_private(found: os.stat_result) -> bool:
    """Whether only this user can write to it. On Windows the user's profile already sees to it."""
    return not hasattr(os, "geteuid") or (
        found.st_uid == os.geteuid() and not found.st_mode & 0o022
    )


@functools.cache
def _say_once(place: pathlib.Path, reason: str) -> None:
    """Log why nothing is kept. A warning could be turned into an error, and stop a sound run."""
    logging.getLogger("jaxclone").warning(
        f"jaxclone cannot keep compiled code in {place} ({reason}), so each process compiles anew. "
        f"Set XDG_CACHE_HOME to a folder that only you can write to, or set {SWITCH}=off."
    )


def is_on() -> bool:
    # A user without a home has no cache folder, only a path that would be taken as relative.
    return bool(_most_bytes() and _surroundings() and folder().is_absolute())


def _path(key: str) -> pathlib.Path | None:
    """Where the entry belongs, or None if no entries are kept."""
    if not is_on():
        return None
    return folder() / (hashlib.sha256(f"{_surroundings()}{key}".encode()).hexdigest() + _ENTRY)


def _checksum(path: pathlib.Path, content: bytes) -> bytes:
    """The checksum covers the name too, so a sound entry under another's name is not taken."""
    return hashlib.sha256(path.name.encode() + content).digest()


def read(key: str) -> bytes | None:
    """What was written under that key by the same code and libraries on the same processor."""
    if (path := _path(key)) is None:
        return None
    try:
        if not (_is_private(path.parent.stat()) and path.is_file()):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The entries that were used longest ago are the first to go.
    return content if checksum == _checksum(path, content) else None


def write(key: str, content: bytes) -> None:
    """The entry appears whole or not at all, so processes need no lock."""
    if (path := _path(key)) is None:
        return
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(path.parent.stat()):
            _say_once(path.parent, "other users can write there")
            return
        descriptor, partial = tempfile.mkstemp(_PARTIAL, dir=path.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(path, content) + content)
            # Another process may be reading the same entry on Windows, or may have made room.
            with contextlib.suppress(OSError):
                os.replace(partial, path)
        finally:
            pathlib.Path(partial).unlink(missing_ok=True)
        _make_room(path.parent)
    except OSError as error:
        _say_once(path.parent, error.strerror or type(error).__name__)


def _make_room(place: pathlib.Path) -> None:
    """Delete the least recently used entries until the rest are within the bound."""
    entries = []
    for entry in os.scandir(place):
        if entry.name.endswith((_ENTRY, _PARTIAL)):
            with contextlib.suppress(OSError):  # Another process may have deleted it.
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    room = _most_bytes()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                os.unlink(path)
