"""python benchmarks/dmrg.py K BOND: the SCGF of the activity of an open East chain, by TeNPy.

The chain has 100 sites and c = 0.2, and its first spin is always free to flip. This file imports
nothing of jaxclone's, so that its seconds are TeNPy's alone.
"""

import sys

import numpy as np
from tenpy.algorithms import dmrg
from tenpy.models.lattice import Chain
from tenpy.models.model import CouplingModel, MPOModel
from tenpy.networks.mps import MPS
from tenpy.networks.site import SpinHalfSite

SITES, C = 100, 0.2


def scgf(k: float, bond: int) -> float:
    """Minus the lowest energy of the tilted generator, in its symmetric form."""
    site, flipping = SpinHalfSite(conserve=None), np.exp(k) * np.sqrt(C * (1 - C))
    site.add_op("n", np.diag([1.0, 0.0]))
    site.add_op("flip", np.array([[1 - C, -flipping], [-flipping, C]]))
    chain = Chain(SITES, site, bc="open", bc_MPS="finite")
    terms = CouplingModel(chain)
    terms.add_coupling(1.0, 0, "n", 0, "flip", 1)
    terms.add_onsite_term(1.0, 0, "flip")
    start = MPS.from_lat_product_state(chain, [["up" if k > 0 else "down"]])
    options = {"trunc_params": {"chi_max": bond}, "max_E_err": 1e-4, "max_trunc_err": None}
    return -dmrg.run(start, MPOModel(chain, terms.calc_H_MPO()), options)["E"]


if __name__ == "__main__":
    print(scgf(float(sys.argv[1]), int(sys.argv[2])))
