"""The keys that belong to CAR pixels, and those that do not suit them."""

import re
from pathlib import Path

import numpy as np
import pytest
from car_grids import BAND
from refusals import refused

from mcsim.config.decoding import encode
from mcsim.config.keys import ObservationSettings
from mcsim.config.observing import resolve_observation, settings_of
from mcsim.config.plain import plain

HEALPIX = {"car": None, "nside": 4}


def stated(sky=None, **tables):
    return settings_of(plain({"sky": {"car": BAND} | (sky or {}), **tables}), ObservationSettings)


def resolved(**tables):
    return resolve_observation(stated(**tables), Path("/here"))


def fourier(**keys):
    return {"filter": {"fourier": keys}}


@pytest.mark.parametrize(
    ("tables", "kind", "named"),
    [
        ({"sky": {"nside": 4}}, "conflicting keys", "car"),
        ({"sky": {"car": None}}, "missing key", "car"),
        ({"sky": {"lmax": 20}}, "bad value", "19"),
        ({"sky": {"simulate_nside": 16}}, "conflicting keys", "simulate_nside"),
        ({"sky": HEALPIX | {"pixel_window": "bilinear"}}, "conflicting keys", "bilinear"),
        ({"sky": HEALPIX} | fourier(lx=2), "conflicting keys", "m_cut"),
        (fourier(lx=13), "nothing left", "lx = 13"),
        (fourier(lx=8, ly=8), "nothing left", "ly = 8"),
        (fourier(ly=500), "nothing left", "ly = 500"),
        (
            {"sky": {"pixel_window": False}} | fourier(undo_pixel_window=True),
            "conflicting keys",
            "undo_pixel_window",
        ),
        ({"channels": {"a": {"noise": {"sigma_p_uk": 1}}}}, "conflicting keys", "depth_p"),
        ({"noise": {"knee": {"ell_t": 5}}}, "missing key", "depth_t_uk_arcmin"),
        ({"noise": {"ivar": "a.fits", "hits": "planck"}}, "conflicting keys", "hits"),
        ({"noise": {"ivar": "a.fits", "depth_p_uk_arcmin": 1}}, "conflicting keys", "depth_p"),
        ({"noise": {"ivar": "a.fits", "matrix": "b.fits"}}, "conflicting keys", "matrix"),
        ({"noise": {"ivar": ["a.fits", "b.fits"]}}, "conflicting keys", "splits"),
    ],
)
def test_keys_that_do_not_suit_the_pixels_are_refused(tables, kind, named):
    with refused(kind, named):
        resolved(**tables)


def test_the_depth_that_a_refusal_offers_gives_that_sigma_at_the_mean_area():
    with refused("conflicting keys", "sigma_t_uk") as caught:
        resolved(noise={"sigma_t_uk": 3})
    depth = float(re.search(r"depth_t_uk_arcmin = (\S+)", caught.value.notice.cure)[1])
    settings = resolved(noise={"depth_t_uk_arcmin": depth})
    assert settings.noise.sigmas(settings.sky.grid) == pytest.approx((3, 3 * 2**0.5), rel=1e-5)


@pytest.mark.parametrize("taper", ["v.fits", {"method": "C2", "radius_deg": 5}])
def test_the_defaults_are_filled_in_once(taper):
    settings = resolved(noise={"depth_p_uk_arcmin": 2}, **fourier(lx=2, taper=taper))
    assert (settings.sky.lmax, settings.sky.frame) == (10, "equatorial")
    assert settings.noise.depth_t_uk_arcmin == pytest.approx(2**0.5)
    stored = settings_of(encode(settings), ObservationSettings)
    assert resolve_observation(stored, Path("/elsewhere")) == settings


def test_a_fourier_filter_that_changes_nothing_is_no_filter():
    assert resolved(**fourier(lx=0)).filter is None


def test_a_channel_that_gives_ivar_or_a_depth_does_not_inherit_the_other():
    shared = {"hits": "planck", "scan": {}, "depth_t_uk_arcmin": 5, "knee": {"ell_t": 9}}
    channels = {"a": {}, "b": {"noise": {"ivar": "b.fits"}, "filter": {"fourier": {"ly": 3}}}}
    a, b = resolved(noise=shared, channels=channels, **fourier(lx=2)).channels.values()
    assert (a.noise.hits, a.noise.ivar, a.filter.fourier.lx) == ("planck", None, 2)
    assert (b.noise.hits, b.noise.ivar.file, b.filter.fourier.lx) == ("uniform", "/here/b.fits", 0)
    assert not any(b.noise.levels) and b.noise.knee == a.noise.knee

    channels = {"a": {}, "b": {"noise": {"depth_p_uk_arcmin": 1}}}
    a, b = resolved(noise={"ivar": "a.fits"}, channels=channels).channels.values()
    assert a.noise.ivar and not b.noise.ivar


@pytest.mark.parametrize(("skies", "is_fixed"), [((), True), ((5,), False)])
def test_one_image_of_a_foreground_is_the_same_in_every_sky(skies, is_fixed):
    settings = stated(foregrounds={"dust": {"maps": np.ones((*skies, 3, 10, 40))}})
    assert bool(settings.fixed_foregrounds) == is_fixed


def test_ivar_counts_as_stated_noise():
    assert "noise" in stated().left_out() - stated(noise={"ivar": "a.fits"}).left_out()
