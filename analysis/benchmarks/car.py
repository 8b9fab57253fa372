"""mcsim on CAR pixels: a realisation beside pixell and ducc0, and a whole run on a fine band."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import tomli_w
from measuring import AVX2, MCSIM, measure, ratio, report, shown

WORKS = {
    "plain": "no pixel window",
    "window": "the pixel window",
    "filter": "the pixel window and the Fourier filter",
}
# A larger value tries `fine_car_band` on larger pixels, with lmax lowered in proportion.
FINE_ARCMIN = float(os.environ.get("FINE_BAND_ARCMIN", 2))


def beside_peers(sky: str, work: str, how: str = "", variables: dict | None = None) -> None:
    script = Path(__file__).with_name("car_loops.py")
    rounds = measure([sys.executable, script, sky, work, 3], variables).output.splitlines()
    ours, pixell, ducc0 = np.loadtxt(rounds).T
    report(
        f"a realisation on the CAR {sky}, with {WORKS[work]}{how}",
        shown(ours),
        f"pixell {shown(pixell)}, ducc0 at its best {shown(ducc0)}",
        f"{ratio(pixell, ours)}, {ratio(ducc0, ours)} times faster",
    )


def car(scratch: Path) -> None:
    for sky in ("band", "patch"):
        for work in WORKS:
            beside_peers(sky, work)


def car_without_avx512(scratch: Path) -> None:
    """ducc0, which pixell calls too, is held to AVX2 as well: level 3 of x86-64."""
    for sky in ("band", "patch"):
        beside_peers(sky, "window", ", all held to AVX2", AVX2 | {"DUCC0_MAX_PSABI_LEVEL": "3"})


def band_campaign(arcmin: float) -> dict:
    """ACT's band of sky with uneven noise, a taper, and the narrow-kernel covariance."""
    lmax = round(8000 / arcmin)
    sky = {"car": {"resolution_arcmin": arcmin, "dec_deg": [-63, 23]}, "lmax": lmax}
    taper = {"method": "C2", "radius_deg": 2}
    estimator = {"kind": "pcl", "bands": lmax // 80, "apodise": taper, "models": ["narrow_kernel"]}
    return {
        "run": {"realisations": 16},
        "sky": sky | {"beam_fwhm_arcmin": arcmin},
        "noise": {"hits": "planck", "depth_t_uk_arcmin": 15},
        "mask": {},
        "estimators": {"pcl": estimator},
    }


def fine_car_band(scratch: Path) -> None:
    warm, file = scratch / "warm.toml", scratch / "band.toml"
    warm.write_text(tomli_w.dumps(band_campaign(60)))
    measure([*MCSIM, "run", warm, "-o", scratch / "warm", "-q"])  # which compiles the kernels
    file.write_text(tomli_w.dumps(table := band_campaign(FINE_ARCMIN)))
    script = Path(__file__).with_name("phases.py")
    usage = measure([sys.executable, script, file, scratch / "out"], {"OMP_NUM_THREADS": "2"})
    lmax = table["sky"]["lmax"]
    work = f"a run on the CAR band at {FINE_ARCMIN:g} arcmin and lmax {lmax}, on two threads"
    report(work, f"{shown(usage.seconds)}, {usage.gigabytes:.1f} GB", "", "")
    for phase, (seconds, gigabytes) in json.loads(usage.output).items():
        report(
            f"processor time for {phase}", f"{shown(seconds)}, {gigabytes:.1f} GB so far", "", ""
        )
