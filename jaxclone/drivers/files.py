"""Opening saved results."""

from typing import Any

from jaxclone.base import archive
from jaxclone.drivers.checkpoint import Stored


def load(path: archive.Path) -> Any:
    """A result or guide that ``save`` wrote. Loading runs no code and never changes the file."""
    content = archive.read(path)
    if isinstance(content, Stored):
        raise ValueError(
            f"path={str(path)!r} is a checkpoint, not a result; repeat the call that made it, with "
            "the same checkpoint=, to get its result."
        )
    return content
