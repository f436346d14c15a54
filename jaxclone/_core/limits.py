"""What a container or a batch scheduler lets this process use.

Linux sets such limits on control groups, which nest: under SLURM a job holds steps, and they hold
tasks. The tightest limit from the process's own group up to the root applies.
"""

import math
import pathlib
from collections.abc import Iterator

import psutil

_ROOT = pathlib.Path("/")


def _words(path: pathlib.Path) -> list[str]:
    return " ".join(_lines(path)).split()


def _lines(path: pathlib.Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[pathlib.Path]:
    """The folders of this process's group and of those above it, in either version of cgroups."""
    for line in _lines(_ROOT / "proc/self/cgroup") or [f"0:{controller}:/", "0::/"]:
        _, controllers, own = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        for top, mount in _mounts(controller if controllers else None):
            # A container sees only its own part of the tree.
            path = pathlib.PurePosixPath(own)
            path = path.relative_to(top if path.is_relative_to(top) else path)
            yield from (_ROOT / mount.lstrip("/") / part for part in (path, *path.parents))


def _mounts(controller: str | None) -> list[tuple[str, str]]:
    """Which group is mounted, and where. Version 2 has one tree for all controllers."""
    found = []
    for line in _lines(_ROOT / "proc/self/mountinfo"):
        place, _, kind = (part.split() for part in line.partition(" - "))
        if kind[:1] == ["cgroup" if controller else "cgroup2"] and (
            controller is None or controller in kind[-1].split(",")
        ):
            found.append((place[3], place[4]))
    return found or [("/", f"/sys/fs/cgroup/{controller or ''}")]


def memory() -> float:
    """The bytes of memory that this process may use."""
    found = [psutil.virtual_memory().total]
    for group in _groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            found += [int(word) for word in _words(group / name) if word.isdigit()]
    return min(found)


def cpu_quota() -> float:
    """How many cores' worth of time this process may use."""
    found = [math.inf]
    for group in _groups("cpu"):
        old = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        words = _words(group / "cpu.max") or old
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            found.append(int(words[0]) / int(words[1]))
    return min(found)
