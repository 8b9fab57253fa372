"""The time and the true error of PCL's probed windows and noise bias, through a map-maker's filter.

Run as ``python analysis/filter_windows.py [CASE...]`` for the true error over the stated one, at
nside 32, where every mode can be sent. A case is "patch" or "wide". With ``--time NSIDE`` before
the cases, it times the probes by band against those that a filter with no adjoint needs.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np

import mcsim
from mcsim.estimators.pcl.decoupling import Decoupler
from mcsim.sphere import probes

DRAWS = 8


def case(name, nside):
    """Return an observation, and the keys of its estimator."""
    sky = {"nside": nside, "r": 0.01, "beam_fwhm_arcmin": 3840 / nside}
    if name == "wide":
        noise = {"hits": "planck", "depth_t_uk_arcmin": 30}
        keys = {"bands": 10, "lmin": 12, "apodise": {"method": "C2", "radius_deg": 8}}
        return mcsim.Observation(**sky, noise=noise, mask={}, filter={"m_cut": 6}), keys
    # One channel of `mcsim init so_sat` without its splits, scaled from nside 256.
    cut, last = min(nside // 4, 30), max(300 * nside // 256, 58)
    noise = {"hits": "ground", "depth_t_uk_arcmin": 4.86, "knee": {"ell_p": cut, "slope_p": -2.5}}
    sky |= {"lmax": max(400 * nside // 256, 64), "frame": "equatorial", "noise": noise}
    keys = {"bands": list(range(cut, last + 1, 10)), "flat_in": "Dl", "purify_b": True}
    keys |= {"epsilon": 0, "apodise": {"method": "C1", "radius_deg": max(10, 640 / nside)}}
    return mcsim.Observation(**sky, filter={"m_cut": cut}), keys


def errors(name):
    observation, keys = case(name, 32)
    exact, signs = mcsim.pcl(observation, exact_accuracy=0.03, **keys), probes.signs
    sigma, found = np.ravel(exact.sigma("exact")), []
    for draw in range(DRAWS):  # mcsim always takes the same signs, which are but one trial
        probes.signs = lambda seed, count, draw=draw: signs([*seed, draw], count)
        probed = mcsim.pcl(case(name, 32)[0], window_accuracy=0.02, **keys)
        # The truth is the exact response behind the probed decoupling.
        ours, theirs = (one._built.form.band_decoupling.flat() for one in (probed, exact))
        change = ours @ np.linalg.inv(theirs)
        mean = change @ np.ravel(exact.expected + exact.noise_bias)
        windows = change @ np.reshape(exact.windows, (len(change), -1))
        found.append(
            [
                (mean - np.ravel(probed.expected + probed.noise_bias)) / sigma,
                np.ravel(probed.expected_error) / sigma,
                np.linalg.norm(windows - np.reshape(probed.windows, windows.shape), axis=1),
                np.linalg.norm(np.reshape(probed.windows_error, windows.shape), axis=1),
            ]
        )
    probes.signs = signs
    by_band = np.sqrt(np.mean(np.square(found), axis=0))
    true, stated, of_windows, stated_of_windows = np.sqrt(np.mean(by_band**2, axis=1))
    print(
        f"{name}: the mean is off by {true:.4f} sigma rms, and {by_band[0].max():.4f} in the worst "
        f"band. True over stated error: {true / stated:.2f} for the mean, and "
        f"{of_windows / stated_of_windows:.2f} for the windows"
    )


def times(name, nside):
    seconds, originals = Counter(), (Decoupler._probe, Decoupler.filtered_noise)

    def timed(method):
        def call(*inputs):
            start = time.process_time()
            result = method(*inputs)
            seconds[method.__name__] += time.process_time() - start
            return result

        return call

    Decoupler._probe, Decoupler.filtered_noise = map(timed, originals)
    for by_bands in (True, False):
        Decoupler._probes_bands, (observation, keys) = by_bands, case(name, nside)
        seconds.clear()
        mcsim.pcl(observation, **keys)
        print(
            f"{name}, nside {nside}, {'by band' if by_bands else 'with no adjoint'}: windows "
            f"{seconds['_probe']:.1f} s, noise bias {seconds['filtered_noise']:.1f} s",
            flush=True,
        )
    Decoupler._probe, Decoupler.filtered_noise = originals


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    is_timed = sys.argv[1:2] == ["--time"]
    for name in sys.argv[1 + 2 * is_timed :] or ["patch", "wide"]:
        times(name, int(sys.argv[2])) if is_timed else errors(name)
