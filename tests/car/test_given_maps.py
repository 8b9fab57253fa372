"""Users' CAR maps: how they come in and go out, their filter, and the checks of them."""

import pickle

import numpy as np
import pytest
from car_grids import BAND
from refusals import refused

import mcsim
from mcsim.assembly.maps.cut_modes import FilterCheck
from mcsim.assembly.maps.facts import Facts
from mcsim.cli.main import main

enmap = pytest.importorskip("pixell.enmap")
curvedsky = pytest.importorskip("pixell.curvedsky")

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::ResourceWarning")

LMAX = 11
FOURIER = {"fourier": {"lx": 3, "ly": 3, "undo_pixel_window": True}}
SHAPE, WCS = enmap.fullsky_geometry(res=np.radians(7.5), variant="fejer1")
BOX = ..., slice(3, 15), slice(4, 44)
PATCH = enmap.zeros(SHAPE, WCS)[BOX]
MASK = np.pad(np.ones((9, 34)), [(1, 2), (2, 4)])
SKY = {"lmax": LMAX, "beam_fwhm_arcmin": 0, "pixel_window": True}
NOISE = {"depth_p_uk_arcmin": 100}


def drawn(seed, theory, geometry=PATCH.geometry):
    """A sky that pixell drew, with its pixel window."""
    tt, ee, bb, te, _, _ = theory
    spectra = np.array([[tt, te, 0 * tt], [te, ee, 0 * tt], [0 * tt, 0 * tt, bb]])
    shape, wcs = geometry
    return enmap.apply_window(curvedsky.rand_map((3, *shape), wcs, spectra, seed=seed))


def as_act_filters(sky):
    ly, lx = enmap.laxes(sky.shape, sky.wcs, method="intermediate")
    wy, wx = enmap.calc_window(sky.shape)
    return enmap.ifft(enmap.fft(sky) * np.outer((abs(ly) >= 3) / wy, (abs(lx) >= 3) / wx)).real


def pseudo_spectra(sky):
    alm = curvedsky.map2alm(sky * MASK, lmax=LMAX, method="cyl", niter=0)
    spectra = curvedsky.alm2cl(alm[:, None], alm[None])
    return spectra[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2], 2:]


def assert_close(found, wanted, tolerance=1e-9):
    scale = np.abs(wanted).max(axis=-1, keepdims=True)
    np.testing.assert_allclose(np.asarray(found) / scale, wanted / scale, atol=tolerance, rtol=0)


@pytest.fixture(scope="module")
def plain():
    observation = mcsim.Observation(car=PATCH, mask=MASK, noise=NOISE, **SKY)
    return mcsim.pcl(observation, bands=5)


@pytest.fixture(scope="module")
def fourier():
    observation = mcsim.Observation(car=PATCH, mask=MASK, noise=NOISE, filter=FOURIER, **SKY)
    return mcsim.pcl(observation, bands=5)


def test_maps_go_out_in_the_order_of_the_geometry_that_was_given(plain):
    observation, flipped = plain.observation, PATCH[::-1, ::-1]
    other = mcsim.Observation(car=flipped, mask=MASK[::-1, ::-1], noise=NOISE, **SKY)
    assert (observation.nside, observation.shape) == (None, (12, 40))
    assert np.array_equal(observation.mask, MASK)
    assert np.array_equal(plain.weight > 0, MASK > 0)
    assert np.array_equal(other.simulate(2), observation.simulate(2)[:, ::-1, ::-1])
    places = enmap.ndmap(other.mask, other.wcs).posmap()
    assert np.allclose(np.exp(1j * places), np.exp(1j * flipped.posmap()))
    areas = PATCH.pixsizemap()
    assert np.allclose(observation.hits, areas / areas.mean())


def test_every_form_of_a_map_gives_the_same_band_powers(plain, tmp_path):
    sky = plain.observation.simulate(0)
    wanted, whole = np.asarray(plain(sky)), enmap.full((3, *SHAPE), WCS, np.nan)
    whole[BOX] = sky
    enmap.write_map(str(tmp_path / "stack.fits"), enmap.enmap([[whole], [whole]], WCS))
    np.save(tmp_path / "sky.npy", np.array(sky))
    forms = [
        np.array(sky),
        whole,
        whole[:, ::-1, ::-1],
        whole[:, 4:13, 6:40],
        list(whole),
        [whole, whole[BOX]],
        {"file": enmap.enmap([whole, whole], WCS) / 1000, "units": "mK"},
        {"file": tmp_path / "stack.fits", "units": "uK"},
        {"file": tmp_path / "sky.npy", "units": "uK"},
    ]
    for form in forms:
        powers = np.asarray(plain(form, band_limited=True))
        assert_close(powers, np.broadcast_to(wanted, powers.shape))
    assert_close(plain(sky[0]), wanted[:1])
    with refused("unseen pixels"):
        plain(whole[:, 5:13])
    with refused("wrong shape", "swapaxes"):
        plain(np.swapaxes(sky, 1, 2))
    with refused("wrong grid"):
        plain(np.ones((3, 48)))
    with refused("bad value", "(shape, wcs)"):
        mcsim.Observation(car=WCS)


def test_a_galactic_map_that_pixell_labels_as_equatorial_must_state_its_frame():
    keys, ivar = {"car": PATCH, "frame": "galactic", "mask": MASK, **SKY}, PATCH + 1
    with refused("wrong frame", 'frame = "galactic" beside'):
        mcsim.Observation(noise={"ivar": ivar}, **keys)
    assert mcsim.Observation(noise={"ivar": {"file": ivar, "frame": "galactic"}}, **keys)
    observation = mcsim.Observation(noise=NOISE, **keys)
    galactic, sky = mcsim.pcl(observation, bands=5), drawn(0, observation.theory)
    with refused("wrong frame", '"frame": "galactic"'):
        galactic(sky)
    assert np.isfinite(galactic({"file": sky, "frame": "galactic"}, band_limited=True)).all()


def test_a_map_for_the_fourier_filter_must_say_whether_it_is_filtered(plain, fourier):
    unfiltered, sky = plain.observation.simulate(1), fourier.observation.simulate(1)
    wanted = np.asarray(fourier(sky))
    assert (unfiltered.filtered, pickle.loads(pickle.dumps(2 * sky)).filtered) == (False, True)
    assert_close(fourier(unfiltered), wanted, 1e-4)  # simulated in single precision
    whole = enmap.full((3, *SHAPE), WCS, np.nan)
    whole[BOX] = unfiltered
    assert_close(fourier(whole, filtered=False, band_limited=True), wanted, 1e-4)
    for unmarked in np.array(sky), sky * np.arange(12)[:, None], sky + unfiltered:
        with refused("filtered or not"):
            fourier(unmarked)
    with refused("wrong grid"):
        fourier(whole, filtered=True)
    with refused("filter left out"):
        plain(sky)
    with refused("conflicting keys"):
        fourier(unfiltered * MASK, filtered=False, premasked=True)
    for value, kind in (np.nan, "unseen pixels"), (-9999, "fill values"):
        holed = unfiltered.copy()
        holed[:, 0, :3] = value  # which the mask removes
        plain(holed)
        with refused(kind, "filter"):
            fourier(holed)


@pytest.mark.parametrize(
    ("cuts", "border"),
    [({"lx": 4}, 0), ({"ly": 5}, 0), ({"lx": 6, "ly": 6, "edge": "cosine"}, 0), ({"lx": 9}, 2)],
)
def test_a_wrong_fact_filtered_is_refused_and_a_right_one_never_is(cuts, border):
    mask = np.pad(np.ones((16 - 2 * border, 90 - 2 * border)), border)
    mask[7:9, 5:8] = 0
    keys = {"car": {"resolution_arcmin": 240, "dec_deg": [-50, 12]}, "mask": mask, "lmax": 16}
    keys |= {"beam_fwhm_arcmin": 0, "pixel_window": False, "noise": NOISE}
    raw = np.array(mcsim.Observation(**keys).simulate(0))
    observation = mcsim.Observation(filter={"fourier": cuts}, **keys)
    channel = observation._experiment.model.first
    check, grid = FilterCheck(channel, channel.kept_by_stokes), channel.grid

    def checked(sky, said):
        facts = [Facts("map", grid)]
        return check.check(grid.flattened(sky)[None], facts, "TQU", said_filtered=said)

    sky = np.array(observation.simulate(0))  # in single precision
    dipole = grid.shaped(40 + grid.directions(np.arange(grid.pixels)) @ [30, 80, 50])
    for right in sky, sky * mask, np.where(mask, sky, raw), sky + dipole, sky.astype(np.float16):
        assert not checked(right.astype(float), True)
    for change in 1, mask:
        assert not checked(raw * change, False)
        with refused("not filtered", "filtered = false"):
            checked(raw * change, True)
        with refused("filtered twice", "filtered = true"):
            checked(sky * change, False)


def test_every_door_tests_the_fact_filtered(plain, fourier):
    raw, sky = (np.array(one.observation.simulate(1)) for one in (plain, fourier))
    with refused("filtered twice"):
        fourier(sky, filtered=False, band_limited=True)
    with pytest.warns(UserWarning, match="unless its masked|far from") as caught:
        fourier(raw, filtered=True, band_limited=True)  # The mask keeps no whole line.
    assert "unless its masked pixels" in str(caught[0].message)
    fourier(sky * fourier.weight, filtered=True, premasked=True, band_limited=True)
    maps = {"file": raw[None], "with_noise": True, "filtered": True}
    with refused("not filtered"):
        mcsim.Observation(car=PATCH, filter=FOURIER, noise=NOISE, maps=maps, **SKY).simulate(0)


def test_pixells_skies_give_pixells_pseudo_spectra(fourier, tmp_path):
    skies = [drawn(seed, fourier.observation.theory) for seed in range(4)]
    wanted = np.array([pseudo_spectra(as_act_filters(sky)) for sky in skies])
    for index, sky in enumerate(skies):
        enmap.write_map(str(tmp_path / f"False{index}.fits"), sky)
        enmap.write_map(str(tmp_path / f"True{index}.fits"), as_act_filters(sky))

    def pseudo(**facts):
        maps = {"file": str(tmp_path / f"{facts.get('filtered')}{{index}}.fits"), "units": "uK"}
        keys = {"mask": MASK, "filter": FOURIER, "precision": "double", "maps": maps | facts}
        observation = mcsim.Observation(car=PATCH, **keys, **SKY)
        return mcsim.pcl(observation, deconvolve=False, remove_dipole=False)

    for filtered in False, True:
        estimator = pseudo(filtered=filtered)
        assert_close(estimator(estimator.observation.simulate(range(4)), band_limited=True), wanted)
    assert_close(estimator(skies, filtered=False, band_limited=True), wanted)
    (tmp_path / "True0.fits").rename(tmp_path / "None0.fits")
    with refused("filtered or not", "maps"):
        pseudo().observation.simulate(0)


def test_one_noise_file_may_hold_every_channel_and_split(tmp_path):
    rng = np.random.default_rng(0)
    noise = np.where(MASK > 0, 0.3 * rng.normal(size=(2, 2, 2, 3, *MASK.shape)), np.nan)
    for index, stack in enumerate(noise):
        enmap.write_map(str(tmp_path / f"{index}.fits"), enmap.ndmap(stack, PATCH.wcs))

    def simulated(maps):
        keys = NOISE | {"splits": 2, "hits": MASK, "maps": maps}
        channels = {"a": {}, "b": {}}
        return mcsim.Observation(car=PATCH, channels=channels, noise=keys, **SKY).simulate(1)

    maps = simulated({"file": str(tmp_path / "{index}.fits"), "units": "uK"})
    assert np.array_equal(maps, simulated(noise), equal_nan=True)
    assert np.allclose(maps - maps[0, 0], noise[1] - noise[1, 0, 0], atol=1e-4, equal_nan=True)


def test_pixell_reads_what_simulate_writes_and_estimate_reads_it_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mcsim.campaign.estimation._affordable", lambda *_: 0)
    (tmp_path / "c.toml").write_text(
        f"[sky]\nlmax = 8\ncar = {str(BAND).replace(':', ' =')}\n"
        "[noise]\ndepth_p_uk_arcmin = 100\nsplits = 2\n[filter.fourier]\nlx = 2\n"
        '[estimators.flat]\nkind = "pcl"\nbands = 4\nspectra = ["TT", "BB"]\n'
    )
    assert main(["simulate", "c.toml", "--index", "3", "-o", "m.fits", "--quiet"]) == 0
    estimator, paths = mcsim.build("c.toml")["flat"], ["m_split0.fits", "m_split1.fits"]
    splits = enmap.enmap([enmap.read_map(path) for path in paths])
    assert_close(splits, np.array(estimator.observation.simulate(3)), 1e-5)
    wanted = np.asarray(estimator(paths))
    assert_close(estimator(splits, filtered=True, band_limited=True), wanted)

    enmap.write_map("both.fits", splits)
    command = ["estimate", "c.toml", "both.fits", "-o", "out", "--units", "uK", "--band-limited"]
    assert main(command) == 2
    assert main([*command, "--filtered", "--quiet"]) == 0
    assert_close(mcsim.load("out")["flat"].samples[0], wanted)


def test_a_custom_estimator_gets_images_and_their_geometry():
    def code(setup):
        assert setup.nside is None and setup.noise_variance.shape == (3, 12, 40)
        assert np.allclose(setup.pixel_window[1], enmap.calc_window(MASK.shape)[1])
        assert np.array_equal(setup.mask, MASK)
        return lambda maps: pseudo_spectra(enmap.ndmap(maps, setup.wcs))

    estimators = {"own": {"kind": "custom", "code": code}}
    campaign = {"sky": SKY | {"car": PATCH}, "mask": MASK, "estimators": estimators}
    estimator = mcsim.build(campaign)["own"]
    sky = drawn(0, estimator.observation.theory)
    assert_close(estimator(sky, band_limited=True), pseudo_spectra(sky))


@pytest.fixture(scope="module")
def uneven():
    """A patch of 1° pixels, whose hits have one corner cut off and rise towards the north."""
    car = {"resolution_arcmin": 60, "dec_deg": [-50, -10], "ra_deg": [340, 30]}
    hits = np.geomspace(1, 100, 40)[:, None] * np.ones(51)
    hits[:10, :10] = 0
    noise = {"depth_p_uk_arcmin": 300, "hits": hits}
    observation = mcsim.Observation(car=car, noise=noise, **SKY | {"lmax": 40})
    return mcsim.pcl(observation, bands=13, apodise={"method": "C2", "radius_deg": 8})


def test_the_checks_pass_right_maps_and_refuse_wrong_ones(uneven):
    skies = uneven.observation.simulate(range(8))
    for sky in skies:
        uneven(sky)
    for flipped in sky[:, ::-1], np.nan_to_num(sky)[:, :, ::-1]:
        with refused("looks flipped"):
            uneven(flipped)
    with refused("looks flipped", "rows", "noise"):  # the corner is filled, so only noise can tell
        uneven(np.where(np.isnan(sky), sky[:, :, ::-1], sky)[:, ::-1])
    with refused("wrong unit"):
        uneven(sky * 1e-6)
    with refused("weight applied twice"):
        uneven(np.nan_to_num(sky) * uneven.weight)
    weighted = uneven(np.nan_to_num(sky) * uneven.weight, premasked=True, band_limited=True)
    assert_close(weighted, np.asarray(uneven(sky)))


def test_values_may_repeat_at_a_pole():
    car = {"resolution_arcmin": 600, "rings": "cc"}
    observation = mcsim.Observation(car=car, lmax=8, pixel_window=False)
    mcsim.pcl(observation, bands=4)(observation.simulate(range(4)))


def test_skies_that_hold_their_noise_are_noticed(plain):
    keys = {"car": PATCH, "mask": MASK, "noise": {"depth_p_uk_arcmin": 600}, **SKY}
    noisy = mcsim.Observation(**keys).simulate(range(8))
    signal = np.array([drawn(seed, plain.observation.theory) for seed in range(8)])
    mcsim.Observation(maps=signal, **keys).simulate(0)
    mcsim.Observation(maps={"file": noisy, "with_noise": True}, **keys).simulate(0)
    with refused("noise twice"):
        mcsim.Observation(maps=noisy, **keys).simulate(0)
    with refused("noise missing"):
        mcsim.Observation(maps={"file": signal, "with_noise": True}, **keys).simulate(0)
