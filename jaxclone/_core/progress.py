"""The progress bar."""

import sys

import jax
from tqdm.auto import tqdm


def progress_bar(progress: bool | None, total: float, title: str) -> tqdm:
    """A bar, which with ``progress=None`` appears only once a run has lasted a few seconds."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=title,
        disable=progress is False or jax.process_index() != 0,
        delay=0 if progress else 3,
        # A batch job's log should not fill up with redrawn bars.
        mininterval=0.2 if interactive else 10,
        miniters=0,
        leave=bool(progress),
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )
