"""What `mcsim plan` foretells, as ratios to what `mcsim run` then takes in processor time.

Run as ``python analysis/benchmarks/plan_accuracy.py [NAME ...]``. docs/scaling.md quotes it.
"""

import os
import re
import sys
import tempfile
import tomllib
from importlib import resources
from pathlib import Path

import tomli_w
from measuring import MCSIM, measure

C2 = {"apodise": {"method": "C2", "radius_deg": 10}}
PROBED = C2 | {"bands": 10, "models": ["exact"], "exact_accuracy": 0.005}
BAND, PATCH = {"dec_deg": [-63, 23]}, {"dec_deg": [-50, -30], "ra_deg": [340, 20]}
NARROW = {"bands": 40, "models": ["narrow_kernel"]}
FOURIER = {"filter": {"fourier": {"lx": 9, "ly": 5}}}
FITTED = {"bands": 4, "spectra": ["BB"], "models": ["exact"]}
FOREGROUND_FIT = {
    "parameters": ["r", "dust.amplitude_bb_uk2", "dust.beta"],
    "likelihood": ["gaussian", "hl"],
}
SECONDS = {"s": 1, "min": 60, "h": 3600}


def campaign(nside: int, count: int, noise: dict | None = None, run: dict | None = None, **named):
    return {
        "run": {"realisations": count, **(run or {})},
        "sky": {"nside": nside, "beam_fwhm_arcmin": 3840 / nside},
        "noise": {"hits": "planck", "depth_t_uk_arcmin": 30, **(noise or {})},
        "mask": {},
        "estimators": {name: {"kind": "pcl"} | keys for name, keys in named.items()},
    }


def on_car(car: dict, lmax: int, count: int, sections: dict | None = None, **keys):
    sky = {"car": car, "lmax": lmax, "beam_fwhm_arcmin": car["resolution_arcmin"]}
    unmasked = {name: table for name, table in campaign(1, count, p=keys).items() if name != "mask"}
    return unmasked | {"sky": sky} | (sections or {})


def with_channels(count: int, table: dict):
    channels = {f"c{n}": {"frequency_ghz": 30 + 120 * n // count} for n in range(count)}
    return table | {"channels": channels, "foregrounds": {"dust": {}}}


def smaller_so_sat():
    table = tomllib.loads((resources.files("mcsim.data") / "so_sat.toml").read_text())
    table["run"]["realisations"] = 64
    table["sky"] |= {"nside": 64, "lmax": 128}
    table["estimators"]["pure"]["bands"] = list(range(30, 101, 10))
    return table


CAMPAIGNS = {
    "ten_estimators": campaign(
        32, 128, **{f"e{n}": {"epsilon": n / 10, "bands": 8} for n in range(10)}
    ),
    "twelve_channels": with_channels(12, campaign(16, 256, p={"bands": 8, "spectra": ["BB"]})),
    "channels_and_splits": with_channels(3, campaign(64, 256, {"splits": 2}, p={"bands": 16})),
    "ilc": with_channels(8, campaign(32, 1000, p={"kind": "ilc", "bands": 8})),
    "temperature": campaign(256, 128, p={"bands": 30, "spectra": ["TT"]}),
    "m_cut": campaign(32, 256, p={"bands": 8, "lmin": 8}) | {"filter": {"m_cut": 4}},
    "stripes": campaign(64, 128, {"stripes": {"knee_ell": 30, "harmonics": 4}}, p={"models": []}),
    "many_skies": campaign(64, 10_000, run={"control_variates": True}, p={}),
    "unit_bands": campaign(256, 64, p={"models": ["narrow_kernel"]}),
    "wide_bands": campaign(512, 32, p=C2 | {"bands": 20, "models": ["narrow_kernel"]}),
    "no_whole_maps": campaign(1024, 16, p={"bands": 30, "models": ["narrow_kernel"]}),
    "exact": campaign(32, 5000, p={"models": ["exact"]}, q={"epsilon": 0.1, "models": ["exact"]}),
    "probed": campaign(128, 128, p=PROBED),
    "pure_b": campaign(128, 256, p=PROBED | {"purify_b": True}),
    "qml": campaign(16, 2000, p={"kind": "qml"}),
    "hybrid": campaign(
        64,
        1000,
        p=C2 | {"bands": 4},
        w=C2 | {"bands": 4, "epsilon": 0.1},
        q={"kind": "qml", "bands": 4, "compress_lmax": 24, "lmax": 17},
        h={"kind": "hybrid", "inputs": ["p", "w", "q"], "weights_model": "narrow_kernel"},
    ),
    "knee_and_splits": campaign(
        128,
        256,
        {"knee": {"ell_t": 20, "ell_p": 20}, "splits": 3},
        p={"bands": 8, "remove_dipole": True, "models": []},
    ),
    "double": campaign(
        128,
        300,
        {"detector_angles_deg": [0, 60]},
        {"precision": "double"},
        p={"bands": 2, "apodise": {"method": "iterative"}, "models": ["corrected"]},
    ),
    "smaller_so_sat": smaller_so_sat(),
    "band_fits": with_channels(3, campaign(16, 500, p=FITTED)) | {"fit": FOREGROUND_FIT},
    "pixel_fits": campaign(16, 2000, p=FITTED) | {"fit": {"likelihood": "pixel", "ell": [2, 20]}},
    "car_band": on_car(BAND | {"resolution_arcmin": 10}, 800, 64, **NARROW),
    "car_patch": on_car(PATCH | {"resolution_arcmin": 5}, 1024, 64, **NARROW),
    "car_filter": on_car(BAND | {"resolution_arcmin": 60}, 90, 1000, FOURIER, bands=10, lmin=12),
}


def compare(name: str, folder: Path) -> None:
    file, out = folder / "campaign.toml", folder / "out"
    file.write_text(tomli_w.dumps(CAMPAIGNS[name]))
    text = measure([*MCSIM, "plan", file, "-q"]).output
    number, unit = re.search(r"wall time: (\S+) (\w+)", text).groups()
    memory, disk = (float(re.search(rf"{key}: (\S+) GB", text)[1]) for key in ("per node", "disk"))
    before = sum(os.times()[2:4])
    usage = measure([*MCSIM, "run", file, "-o", out, "-q"])
    seconds = sum(os.times()[2:4]) - before
    stored = sum(path.stat().st_size for path in out.rglob("*")) / 1e9
    cells = [
        f"{float(number) * SECONDS[unit] / seconds:.2f} of {seconds:.0f} s",
        f"{memory / usage.gigabytes:.2f} of {usage.gigabytes:.2f} GB",
        f"{disk / stored:.2f} of {stored:.2f} GB",
    ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print("| campaign | time | memory | disk |\n| --- | --- | --- | --- |")
    for name in sys.argv[1:] or CAMPAIGNS:
        with tempfile.TemporaryDirectory() as scratch:
            compare(name, Path(scratch))
