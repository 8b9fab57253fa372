"""What must not change when channels are repeated, reordered, renamed or added."""

import numpy as np
import pytest
import two_channels as two
from campaigns import C2, run
from hypothesis import given, settings
from hypothesis import strategies as st
from refusals import refused
from scipy.integrate import quad

import mcsim
from mcsim.grids.healpix import Healpix
from mcsim.observation.noise.scans import ground_hits
from mcsim.observation.sky import foregrounds
from mcsim.observation.sky.foregrounds import Passband

MODELS = ("scalar", "narrow_kernel", "exact")
GALAXY = {"dust": {}, "synchrotron": {}, "correlation": 0.2}
pytestmark = pytest.mark.filterwarnings("ignore:the .* (model|covariance)", "ignore:the weights")


def observe(channels, **keys):
    return mcsim.Observation(nside=8, r=0.3, precision="double", channels=channels, **keys)


def in_sigma(found, wanted, sigma):
    return np.abs((found - wanted) / sigma).max()


@pytest.mark.parametrize("keys", [{"apodise": C2}, two.pure(8), {"kind": "qml"}])
def test_two_identical_channels_without_noise_give_the_answer_of_one(keys):
    keys = {"bands": 5} | keys
    build, sky = getattr(mcsim, keys.pop("kind", "pcl")), {"beam_fwhm_arcmin": 200}
    sky["mask"] = two.masks(8)["lo"][0]
    single, double = (
        build(observe(channels, **sky), **keys) for channels in (None, {"a": {}, "b": {}})
    )
    maps = double.observation.simulate(3)
    assert np.array_equal(maps[0], single.observation.simulate(3))
    assert np.array_equal(maps[0], maps[1])
    kinds = ["".join(sorted(name[:2], key="TEB".index)) for name in double.spectra]
    rows, sigma = [single.spectra.index(kind) for kind in kinds], single.sigma("exact").values
    assert in_sigma(double(maps), single(maps[0])[rows], sigma[rows]) < 1e-7
    assert in_sigma(double.expected, single.expected[rows], sigma[rows]) < 1e-7
    for model in single.models:
        wanted = single.covariance(model).values[rows][:, :, rows]
        scale = np.multiply.outer(sigma[rows], sigma[rows])
        assert in_sigma(double.covariance(model).values, wanted, scale) < 1e-7


def test_reordering_the_channels_only_permutes_the_spectra():
    table = two.campaign(4, splits=2)
    backwards = table | {"channels": dict(reversed(table["channels"].items()))}
    one, other = (mcsim.build(each)["flat"] for each in (table, backwards))
    maps, sigma = one.observation.simulate(5), one.sigma("exact")
    assert np.array_equal(other.observation.simulate(5), maps[::-1])
    assert "EB:lo:hi" in one.spectra and "BE:hi:lo" in other.spectra
    powers, turned = one(maps), other(maps[::-1])
    assert not np.allclose(powers["TE:lo:hi"], powers["ET:lo:hi"])
    for name in one.spectra:
        assert in_sigma(turned[name], powers[name], sigma[name]) < 1e-10
        assert in_sigma(other.expected[name], one.expected[name], sigma[name]) < 1e-10
    for model in MODELS:
        mine, theirs = one.covariance(model), other.covariance(model)
        for a in one.spectra:
            for b in one.spectra:
                assert in_sigma(theirs[a, b], mine[a, b], np.outer(sigma[a], sigma[b])) < 1e-9


def test_renaming_changes_the_noise_that_is_drawn_and_nothing_else():
    table = two.campaign()
    renamed = table | {
        "channels": dict(zip(["lo", "new"], table["channels"].values(), strict=True))
    }
    one, other = (mcsim.build(each)["flat"] for each in (table, renamed))
    maps, others = one.observation.simulate(0), other.observation.simulate(0)
    assert np.array_equal(maps[0], others[0])
    white = np.sqrt(2 * two.split_variances("hi", 8, 1, True).reshape(3, -1))
    assert np.std((maps[1] - others[1]) / white) == pytest.approx(1, abs=4 / np.sqrt(2 * 2304))
    assert np.array_equal(one(maps).values, other(maps).values)
    assert np.array_equal(one.expected.values, other.expected.values)
    sigma = one.sigma("exact").values
    scale = np.multiply.outer(sigma, sigma)
    assert in_sigma(one.covariance("exact").values, other.covariance("exact").values, scale) < 1e-12


def test_adding_a_channel_or_a_foreground_leaves_the_other_skies_as_they_were():
    noise, channels = {"sigma_t_uk": 1}, {"a": {"frequency_ghz": 90}, "b": {"frequency_ghz": 220}}
    before = observe(channels, noise=noise, foregrounds=GALAXY).simulate(7)
    after = observe({"new": {"frequency_ghz": 30}} | channels, noise=noise, foregrounds=GALAXY)
    assert np.array_equal(after.simulate(7)[1:], before)
    # What dust adds is one sky, scaled from channel to channel.
    clean, dusty = (observe(channels, noise=noise, foregrounds=f) for f in (None, {"dust": {}}))
    dust = dusty.simulate(7) - clean.simulate(7)
    ratio = two.scaling("dust", 90) / two.scaling("dust", 220)
    assert np.abs(dust[0] - ratio * dust[1]).max() < 1e-10 < dust[0].std()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-30, 30), st.floats(25, 400))
def test_a_bandpass_has_no_normalisation_and_leaves_the_cmb_alone(exponent, centre):
    ghz = centre * np.linspace(0.8, 1.2, 30)
    shape = np.exp(-(((ghz / centre - 1) / 0.1) ** 2))
    channels = {"a": {"bandpass": [ghz, shape]}, "b": {"bandpass": [ghz, 10**exponent * shape]}}
    maps = observe(channels, foregrounds=GALAXY).simulate(0)
    np.testing.assert_allclose(maps[0], maps[1], atol=1e-9)
    assert np.array_equal(observe(channels).simulate(0)[1], observe(None).simulate(0))


def test_a_bandpass_weighs_antenna_temperature_by_the_square_of_the_frequency():
    def mean(function):
        return quad(lambda nu: function(nu) * nu**2 * (nu - 100), 120, 170)[0]

    def cmb(nu):
        x = 0.0176087 * nu
        return x**2 * np.exp(x) / np.expm1(x) ** 2

    ghz = np.linspace(120, 170, 2000)
    band, wanted = Passband(ghz, ghz - 100), mean(lambda nu: (nu / 23) ** -3) / mean(cmb) * cmb(23)
    assert band.scaling(foregrounds.emission(-3, None), 23) == pytest.approx(wanted, rel=1e-5)
    assert Passband.at(100).cmb_per_antenna == pytest.approx(1 / cmb(100), rel=1e-5)


def test_a_list_of_masks_is_their_product_and_an_estimator_may_have_its_own():
    a, b = two.masks(8)["hi"]
    listed, product = (observe(None, mask=mask) for mask in ([a, "galactic", b], None))
    wanted = a * b * observe(None, mask="galactic").mask
    assert np.array_equal(listed.mask, wanted)
    own, maps = mcsim.pcl(product, mask=[a, "galactic", b], bands=5), listed.simulate(0)
    holed = np.where(wanted > 0, maps, np.nan)
    assert np.array_equal(
        own(holed, band_limited=True).values, mcsim.pcl(listed, bands=5)(maps).values
    )
    with refused("unseen pixels"):
        mcsim.pcl(product, bands=5)(holed)


def test_t_and_polarisation_each_need_only_their_own_pixels():
    of_t, of_p = two.masks(8)["hi"]
    both = mcsim.pcl(observe(None, mask={"source": of_t, "source_p": of_p}), bands=5)
    maps = both.observation.simulate(0)
    powers = both(np.where(np.array([of_t, of_p, of_p]) > 0, maps, np.nan), band_limited=True)
    for mask, spectra in [(of_t, ["TT"]), (of_p, ["EE", "BB", "EB"])]:
        alone = mcsim.pcl(observe(None, mask=mask), bands=5)(maps)
        for name in spectra:
            np.testing.assert_allclose(powers[name], alone[name], rtol=1e-9)


def test_splits_with_equal_hits_are_those_with_one_map_of_hits(tmp_path):
    table = two.campaign(4, splits=2, uneven=False)
    wanted = run(table, tmp_path / "one", 16)["flat"]
    for channel in table["channels"].values():
        channel["noise"]["hits"] = [channel["noise"]["hits"]] * 2
    found, sigma = run(table, tmp_path / "listed", 16)["flat"], wanted.sigma("exact")
    assert in_sigma(found.samples, wanted.samples, sigma) < 1e-9
    assert in_sigma(found.sigma("exact"), sigma, sigma) < 1e-9


@pytest.mark.parametrize("frame", ["equatorial", "galactic"])
def test_the_ground_patch_is_like_the_simons_observatorys(frame):
    hits = ground_hits(Healpix(64), frame)
    assert np.mean(hits > 0) == pytest.approx(0.35, abs=0.002)
    assert hits[hits > 0].mean() / hits.max() == pytest.approx(0.28, abs=0.005)
