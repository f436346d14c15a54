"""The settings of a run, before they are checked."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jaxclone._core import streams
from jaxclone._core.progress import Stages
from jaxclone._core.streams import Key
from jaxclone.selection.kernel import Selection

if TYPE_CHECKING:
    from jaxclone.run.checkpoints.slots import Slot


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments that all cloning functions share, as the user gave them, and a few of ours."""

    clones: int = 1024
    time: float = 100
    burn_in: float | None = None
    key: Key = 0
    replicas: int = 1
    selection: Selection | None = None
    engine: str = "lockstep"
    progress: bool | None = None
    batched: bool | None = None
    shard_clones: bool | None = None
    memory: float | None = None
    loop: str | None = None
    checkpoint: "Slot | None" = None
    keep_population: bool = False
    #: The populations of all the runs whose results will be merged, and so must share windows.
    merged_populations: int = 0
    #: The period of the dependence on time, if that is known already; inf if there is none.
    period: float | None = None
    #: The populations of each batch, if they fit, so that runs of any number share a program.
    width: int = 0
    #: If not, only the end of the run matters, and its steps may be as long as they like.
    needs_series: bool = True
    #: The progress bar of a call that makes many runs.
    stages: Stages | None = None

    @staticmethod
    def read(**given: Any) -> "Options":
        """The options among the keywords that a public function passes on."""
        known = [field.name for field in dataclasses.fields(Options)]
        known = known[: known.index("checkpoint")]
        for name in given.keys() - known:
            raise TypeError(
                f"{name}={given[name]!r} is not an option here; they are {', '.join(known)}."
            )
        return Options(**given)

    def for_run(self, *numbers: int) -> "Options":
        """The same options, with a key that no run of other numbers has."""
        return dataclasses.replace(self, key=streams.child_seed(self.key, *numbers))
