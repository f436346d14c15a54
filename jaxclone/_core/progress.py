"""The progress bar."""

import contextlib
import sys
from collections.abc import Iterator

import jax
from tqdm.auto import tqdm


class Stages:
    """One bar for a call that makes many runs. It fills once for each, and names it."""

    def __init__(self, bar: tqdm):
        self.bar = bar

    def begin(self, stage: str, reached: str) -> None:
        # tqdm redraws only once its count has passed the last one that it drew.
        self.bar.n = self.bar.last_print_n = 0
        self.bar.set_description_str(stage, refresh=False)
        self.bar.set_postfix_str(reached, refresh=False)
        self.bar.update(0)

    def end(self, reached: str) -> None:
        self.begin("done", reached)
        self.bar.n = self.bar.total


def _new_bar(progress: bool | None, total: float, title: str, ending: str) -> tqdm:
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
        bar_format="{l_bar}{bar}| {elapsed}" + ending,
    )


def progress_bar(
    progress: bool | None, total: float, title: str, stages: Stages | None = None
) -> contextlib.AbstractContextManager[tqdm]:
    """A bar, which with ``progress=None`` appears only once a run has lasted a few seconds.

    Within ``stages`` it is their bar.
    """
    if stages is None:
        return _new_bar(progress, total, title, "<{remaining}")
    stages.bar.n, stages.bar.last_print_n, stages.bar.total = 0, 0, total
    return contextlib.nullcontext(stages.bar)


@contextlib.contextmanager
def in_stages(progress: bool | None) -> Iterator[Stages]:
    with _new_bar(progress, 1, "starting", "{postfix}") as bar:
        yield Stages(bar)
