"""Make mcsim/data/reionisation.txt with CAMB: the spectra of planck2018 for other optical depths.

Run as ``python analysis/make_reionisation.py``; needs the ``camb`` extra.
"""

import camb
import numpy as np
from make_spectra import DATA, MODELS

DEPTHS = np.r_[1:16] / 100
ELL = np.r_[2:60, 60:301:12]


def compute(tau: float) -> np.ndarray:
    """D_l in µK²: lensed scalar TT EE BB TE, then tensor TT EE BB TE at r = 1."""
    cosmology = dict(MODELS["planck2018"][2])
    cosmology["As"] *= np.exp(2 * (tau - cosmology["tau"]))
    settings = camb.set_params(
        **cosmology | {"tau": tau}, r=1.0, nt=0.0, WantTensors=True, lSampleBoost=2
    )
    settings.set_for_lmax(1500, lens_potential_accuracy=1)
    found = camb.get_results(settings)
    each = found.get_lensed_scalar_cls(ELL[-1], "muK"), found.get_tensor_cls(ELL[-1], "muK")
    return np.hstack(each)[ELL]


def main() -> None:
    rows = [np.column_stack([np.full(len(ELL), tau), ELL, compute(tau)]) for tau in DEPTHS]
    header = [
        "The model planck2018 for other optical depths, at a fixed A_s exp(-2 tau)",
        f"Made by analysis/make_reionisation.py with CAMB {camb.__version__}",
        "l(l+1)C_l/2pi in uK^2; tensors for A_t/A_s = 1",
        "tau, l, scalar TT EE BB TE, tensor TT EE BB TE",
    ]
    np.savetxt(DATA / "reionisation.txt", np.vstack(rows), "%.6g", header="\n".join(header))


if __name__ == "__main__":
    main()
