"""McKean kernels: who is replaced by whom."""

from jaxclone.selection.cloning import Cloning, Rejection
from jaxclone.selection.intensities import intensities
from jaxclone.selection.kernel import Kernel, Rate
from jaxclone.selection.mckean import KillClone, Pairwise, Residual
from jaxclone.selection.resamplers import Multinomial, Stratified, Systematic
from jaxclone.selection.sampling import replace

__all__ = [
    "Cloning",
    "Kernel",
    "KillClone",
    "Multinomial",
    "Pairwise",
    "Rate",
    "Rejection",
    "Residual",
    "Stratified",
    "Systematic",
    "intensities",
    "replace",
]
