"""Opening saved results."""

from typing import Any

from jaxclone._core.storage import archive, writing
from jaxclone.run.checkpoints.fingerprint import Fingerprint


def load(path: writing.Path) -> Any:
    """A result or guide that ``save`` wrote. Loading runs no code and never changes the file."""
    content = archive.read(path)
    if isinstance(content, Fingerprint):
        raise ValueError(
            f"path={str(path)!r} is a checkpoint, not a result; repeat the call that made it, with "
            "the same checkpoint=, to get its result."
        )
    if not isinstance(content, archive.Saved):
        raise ValueError(f"path={str(path)!r} holds only a part of a result; save the whole one.")
    return content
