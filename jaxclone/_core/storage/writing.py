"""Writing a file without harm to what is there."""

import contextlib
import os
import pathlib
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from typing import IO

Path = str | os.PathLike[str]


def as_path(name: str, path: object) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name}={path!r} is not a path; pass a file name.")
    return pathlib.Path(path).expanduser()


def require_writable(name: str, path: object) -> pathlib.Path:
    """Refuse a path that cannot be written, before any work is spent."""
    target = as_path(name, path)
    if target.is_dir():
        raise IsADirectoryError(f"{name}={str(path)!r} is a folder; pass a file name.")
    if os.access(target, os.W_OK):
        return target
    folder = target.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"{name}={str(path)!r} is in no existing folder; create it first.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{name}={str(path)!r} is in a read-only folder; choose another.")
    return target


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file whose content goes to ``path`` only once it is whole; atomically where that can be."""
    given = require_writable("path", path)
    old, target = given.stat() if given.exists() else None, given.resolve()
    if old is not None and not _can_be_replaced(target, old):
        with tempfile.TemporaryFile() as file:
            yield file
            file.seek(0)
            with _opened_in_place(given, old) as destination:
                shutil.copyfileobj(file, destination)
        return
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    mode = 0o666 if old is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_permissions(target, old, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _can_be_replaced(target: pathlib.Path, old: os.stat_result) -> bool:
    """Not a pipe, a device, a file with a second name, our own output or a mount point."""
    if not stat.S_ISREG(old.st_mode) or old.st_nlink != 1 or _own_output(old) is not None:
        return False
    return os.access(target.parent, os.W_OK) and target.parent.stat().st_dev == old.st_dev


def _own_output(found: os.stat_result) -> int | None:
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(found, os.fstat(descriptor)):
                return descriptor
    return None


def _opened_in_place(path: pathlib.Path, found: os.stat_result) -> IO[bytes]:
    if (descriptor := _own_output(found)) is None:
        return open(path, "wb")
    # Opening it again would erase what has been printed.
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    return open(descriptor, "wb", closefd=False)


def _copy_permissions(source: pathlib.Path, old: os.stat_result, partial: pathlib.Path) -> None:
    """Copy the mode, group, owner and any access list, as far as this user and file
    system allow."""
    for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(partial, owner, old.st_gid)
    with contextlib.suppress(OSError):
        shutil.copystat(source, partial)
