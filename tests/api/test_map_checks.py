"""Maps that would give a wrong number in silence, by every way in."""

import healpy as hp
import numpy as np
import pytest
from campaigns import C2, WHITE, campaign, run

import mcsim

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLAT = {"kind": "pcl", "bands": 4, "lmax": 12, "models": []}
TABLE = campaign(flat=FLAT)
HALVES = campaign(noise=WHITE | {"splits": 2}, flat=FLAT)


@pytest.fixture(scope="module")
def flat():
    return mcsim.build(TABLE)["flat"]


@pytest.fixture
def sky(flat):
    return flat.observation.simulate(0)


@pytest.fixture(params=["library", "array", "file", "numbered"])
def warnings_of(request, flat, tmp_path):
    def by_library(maps):
        with pytest.warns(UserWarning, match=".") as caught:
            flat(maps)
        return [str(one.message) for one in caught]

    def by_estimate(maps):
        if request.param == "file":
            hp.write_map(tmp_path / "m.fits", maps, column_units="uK", dtype=float)
            maps = tmp_path / "m.fits"
        return mcsim.estimate(TABLE, maps, tmp_path / "out", quiet=True).provenance["warnings"]

    def by_run(maps):
        return run(TABLE, tmp_path, 1, **{"sky.maps": maps[None]}).provenance["warnings"]

    return {"library": by_library, "numbered": by_run}.get(request.param, by_estimate)


def test_sound_maps_get_no_warning(flat, sky, tmp_path):
    flat(flat.observation.simulate(range(200)))
    galaxy = 1e4 * np.random.default_rng(0).exponential(size=768) * (flat.observation.mask == 0)
    flat(sky + galaxy)
    flat(sky + 1e5 * (np.arange(768) % 97 == 0))
    assert mcsim.estimate(TABLE, sky, tmp_path, quiet=True).provenance["warnings"] == []


@pytest.mark.parametrize(("factors", "group"), [([1e-3, 1, 1], "T"), ([1, 1e-6, 1e-6], "Q and U")])
def test_a_wrong_unit_is_named(warnings_of, sky, factors, group):
    (text,) = warnings_of(sky * np.array(factors)[:, None])
    assert f"the fluctuations of {group} are" in text


def test_kept_pixels_of_zero_are_counted(warnings_of, flat, sky):
    sky[1:, :50] = sky[:, flat.observation.mask == 0] = 0
    (text,) = warnings_of(sky)
    assert "50 pixels that the mask keeps are exactly 0 in Q and U" in text


def test_a_nested_map_is_named(warnings_of):
    smooth = mcsim.Observation(nside=8, beam_fwhm_arcmin=900).simulate(0)
    assert any("smoother as NESTED" in text for text in warnings_of(hp.reorder(smooth, r2n=True)))


def test_a_nested_mask_is_named():
    mask = mcsim.Observation(nside=16, mask="galactic").mask
    mcsim.Observation(nside=16, mask=mask)
    mcsim.Observation(nside=16, mask={"file": hp.reorder(mask, r2n=True), "ordering": "nested"})
    with pytest.warns(UserWarning, match="smoother as NESTED"):
        mcsim.Observation(nside=16, mask=hp.reorder(mask, r2n=True))


def test_one_wrong_map_of_a_stack_and_three_t_maps_are_named(flat, sky):
    with pytest.warns(UserWarning, match="fluctuations of .* in map 1"):
        flat(np.array([sky, sky / 1e6, sky]))
    with pytest.warns(UserWarning, match="order of T, Q and U"):
        flat(flat.observation.simulate(range(3))[:, 0])


@pytest.mark.parametrize("factor", [1e6, 1e-6, hp.UNSEEN])
def test_unseen_pixels_stay_unseen_after_arithmetic(flat, sky, factor, tmp_path):
    sky[:, :5] = hp.UNSEEN * factor
    hp.write_map(tmp_path / "m.fits", sky, column_units="uK", dtype=float)
    for given in (sky, tmp_path / "m.fits"):
        with pytest.raises(mcsim.InputError, match="unseen values in 5 pixels"):
            flat(given)
    mask = np.where(np.arange(768) < 5, hp.UNSEEN * factor, 1.0)
    assert mcsim.Observation(nside=8, mask=mask).mask.sum() == 763


def test_one_map_for_two_splits_is_refused(tmp_path):
    halves = mcsim.build(HALVES)["flat"]
    first, second = halves.observation.simulate(0)
    halves([first, second])
    same_q_and_u = np.array([second[0], *first[1:]])
    noise = {"noise.maps": np.array([[first, first]])}
    for attempt in (
        lambda: halves([[first, second], [first, same_q_and_u]]),
        lambda: mcsim.estimate(HALVES, [first, first], tmp_path / "a", quiet=True),
        lambda: run(HALVES, tmp_path / "b", 1, **noise),
    ):
        with pytest.raises(mcsim.InputError, match="splits 0 and 1 are the same"):
            attempt()


def test_bands_near_the_band_limit_are_marked(sky, tmp_path):
    table = campaign(flat={"kind": "pcl", "bands": 4})
    results = mcsim.estimate(table, sky, tmp_path, quiet=True)
    assert list(results["flat"].near_band_limit) == [False, False, True, True]
    assert any("above l = 12 are near the band limit" in w for w in results.provenance["warnings"])
    assert "10-13 *" in results.summary()
    results["flat"].write_table(tmp_path / "t.txt")
    assert "near_band_limit: the bands from l = 10" in (tmp_path / "t.txt").read_text()


@pytest.mark.parametrize("residue", [1e-15, -7e-15, -6e-8])
def test_weights_within_rounding_of_zero_are_zero(flat, residue):
    clean = flat.observation.mask
    observation = mcsim.Observation(nside=8, mask=np.where(clean > 0, clean, residue))
    assert np.array_equal(observation.mask, clean)
    assert f"{np.sum(clean == 0)} weights within" in observation.notes[0]


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_masks_scale_changes_nothing(flat, sky, scale):
    def of(mask, **keys):
        observation = mcsim.Observation(nside=8, mask=mask, noise=WHITE)
        estimator = mcsim.pcl(observation, bands=4, apodise=C2, **keys)
        return estimator(sky), estimator.sigma("exact"), estimator.weight

    mask = flat.observation.mask
    for keys, factor in [({}, 1), ({"deconvolve": False}, scale**2)]:
        (powers, sigma, weight), scaled = of(mask, **keys), of(scale * mask, **keys)
        assert np.abs((scaled[0] / factor - powers) / sigma).max() < 1e-10
        np.testing.assert_allclose(scaled[1] / factor, sigma, rtol=1e-4)  # in single precision
        np.testing.assert_allclose(scaled[2], scale * weight)


def test_the_pixel_sigma_and_the_weight_lost_to_a_taper_are_told():
    observation = mcsim.Observation(nside=64, mask="galactic", noise={"depth_t_uk_arcmin": 10})
    assert "sigma 0.18192 uK in T" in observation.notes[-1]
    tapered = mcsim.pcl(observation, lmax=20, bands=10, apodise=C2)
    lost = 1 - tapered.weight.sum() / observation.mask.sum()
    assert tapered.chosen == {"weight_lost_to_taper": pytest.approx(lost)}


@pytest.mark.parametrize(("spectra", "warned"), [(["EE"], False), (["TT"], True)])
def test_splits_that_are_alike_in_t_matter_only_where_t_is_used(spectra, warned):
    table = {
        "sky": {"nside": 4},
        "noise": {"sigma_t_uk": 0, "sigma_p_uk": 1, "splits": 2},
        "estimators": {"flat": {"kind": "pcl", "spectra": spectra}},
    }
    found = mcsim.estimate(table, mcsim.simulate(table, 0, quiet=True), None, quiet=True)
    assert any("the same in T" in text for text in found.provenance["warnings"]) == warned
