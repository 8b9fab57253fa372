"""Channels with the commands, files of maps, ranks and the other ways of doing the work."""

import re
import tomllib

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from campaigns import assert_matches_simulations, command, run, with_set_up_of, write
from refusals import refused, warned

import mcsim
from mcsim.cli.main import main
from mcsim.config import file
from mcsim.costs import memory

pytestmark = pytest.mark.usefixtures("rough_aliasing")

FLAT = {"kind": "pcl", "bands": 5, "models": ["exact"]}
NO_MODEL = {"estimators.flat.models": [], "fit": None}  # for a test that reads no covariance


def three(**sections):
    """A campaign that names no array, and so can be written to a file."""
    return {
        "run": {"realisations": 40},
        "sky": {"nside": 8, "r": 0.2, "beam_fwhm_arcmin": 200},
        "noise": {"splits": 2, "sigma_p_uk": 0.1, "hits": "planck"},
        "mask": {"source": ["galactic", "galactic_sources"]},
        "channels": {
            "f030": {"frequency_ghz": 30, "noise": {"depth_p_uk_arcmin": 3000}},
            "f100": {"frequency_ghz": 100, "beam_fwhm_arcmin": 100},
            "f220": {"frequency_ghz": 220, "noise": {"sigma_p_uk": 1.0, "hits": "uniform"}},
        },
        "foregrounds": {"dust": {}, "synchrotron": {}},
        "estimators": {"flat": FLAT},
    } | sections


def in_sigma(found, wanted):
    return np.abs((found - wanted.samples[: len(found)]) / wanted.sigma("exact")).max()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    path = write(three(fit={"parameters": ["r"]}), folder / "c.toml")
    assert main(["simulate", str(path), "--index", "2", "-o", str(folder / "sky.fits"), "-q"]) == 0
    return path, run(path, folder / "out"), sorted(map(str, folder.glob("sky_*.fits")))


def test_a_channel_takes_the_shared_keys_that_it_does_not_replace():
    table = three()
    table["noise"]["knee"], table["channels"]["f100"]["noise"] = (
        {"slope_p": -2},
        {"knee": {"ell_p": 9}},
    )
    campaign = file.read(table)
    low, middle, high = campaign.settings.channels.values()
    assert low.noise.sigma_p_uk == pytest.approx(3000 / hp.nside2resol(8, arcmin=True))
    assert (middle.noise.sigma_p_uk, middle.noise.knee.ell_p, middle.noise.knee.slope_p) == (
        0.1,
        9,
        -2,
    )
    assert (low.beam_fwhm_arcmin, middle.beam_fwhm_arcmin, high.noise.hits) == (200, 100, "uniform")
    assert file.read(tomllib.loads(campaign.toml)).settings == campaign.settings


def test_the_files_of_simulate_give_estimate_the_campaigns_row(finished, tmp_path, capsys):
    path, results, maps = finished
    assert [name.rpartition("sky_")[2] for name in maps[:3]] == [
        "f030_split0.fits",
        "f030_split1.fits",
        "f100_split0.fits",
    ]
    options = ["-o", str(tmp_path), "--simulations", str(results.path.parent), "-q", "-v"]
    assert main(["estimate", str(path), *maps, *options]) == 0
    found, said = mcsim.load(tmp_path)["flat"], capsys.readouterr()
    assert np.abs((found.mean - results["flat"].samples[2]) / found.sigma("exact")).max() < 1e-3
    assert found.fit("r", "exact").values[0] == pytest.approx(
        results["flat"].fit("r", "exact").values[2], abs=1e-3
    )
    assert "all: chi-squared" in said.out and "the least probable of 45" in said.out
    assert len(said.out.splitlines()) < 16 and "swapped" not in said.err
    by_name = {
        name: maps[2 * i : 2 * i + 2] for i, name in reversed(list(enumerate(results.sky.channels)))
    }
    again = mcsim.estimate(path, by_name, None, overrides=NO_MODEL, quiet=True)
    assert np.array_equal(again["flat"].mean, found.mean)


def test_a_missing_swapped_or_repeated_map_is_named(finished):
    path, _, maps = finished
    arrays = mcsim.simulate(path, 0, quiet=True)
    for given, kind, *named in [
        (maps[:-1], "wrong number of maps", "3 channels", "2 splits", "6 maps", "5"),
        (maps[2:4] + maps[:2] + maps[4:], "swapped channels", "'f100'", "'f030'"),
        (maps[::2] + maps[1::2], "swapped channels", "'f100'", "'f030'"),
        ({"f030": maps[:2], "f100": maps[2:4]}, "missing map", "'f220'"),
        ({"f30": maps[:2]}, "unknown name", "'f30'", "`f030`"),
        (arrays.swapaxes(0, 1), "wrong number of maps", "6 maps", "but 2"),
        (arrays[[0, 1, 1]], "same map twice", "f100 and f220"),
    ]:
        with refused(kind, *named):
            mcsim.estimate(path, given, None, quiet=True)
    flat = mcsim.build(path)["flat"]
    with refused("wrong shape", "(..., channel, split, Stokes, pixel)"):
        flat(arrays[:2])
    with refused("swapped channels", "f030 and f220"):
        flat(arrays[::-1])


def test_maps_by_split_and_then_by_channel_are_refused_even_if_those_are_as_many(finished):
    path, _, maps = finished
    with refused("swapped channels", "'f100'", "'f030'"):
        mcsim.estimate(path, maps[0:4:2] + maps[1:4:2], None, overrides={"channels.f220": None})


@pytest.mark.usefixtures("no_ranking")
def test_lists_of_t_maps_or_of_t_q_and_u_are_told_from_splits(finished):
    path, results, _ = finished
    maps, flat = mcsim.simulate(path, 2, quiet=True), results["flat"]
    of_t = [list(one[:, 0]) for one in maps]
    found = mcsim.estimate(path, of_t, None, overrides=NO_MODEL, quiet=True)["flat"]
    np.testing.assert_allclose(
        found.mean[1], flat.samples[2, flat.position(found.spectra[1])], 1e-4
    )
    whole = {"overrides": NO_MODEL | {"noise.splits": 1}, "quiet": True}
    named = {name: list(one[0]) for name, one in zip(results.sky.channels, maps, strict=True)}
    one, other = (mcsim.estimate(path, m, None, **whole)["flat"] for m in (named, maps[:, 0]))
    assert np.array_equal(one.mean, other.mean)


@pytest.mark.usefixtures("no_ranking")
def test_an_estimators_mask_says_that_it_is_rotated_and_needs_only_its_own_channels(
    tmp_path, capsys
):
    hp.write_map(tmp_path / "own.fits", np.linspace(0.1, 1, 768), coord="C")
    wide = FLAT | {"mask": tmp_path / "own.fits", "channels": ["f030"]}
    table = three(estimators={"flat": FLAT | {"models": []}, "wide": wide})
    maps = mcsim.simulate(table, 0, quiet=True)
    assert "equatorial to the galactic frame, but the maps are" in capsys.readouterr().err
    observation = mcsim.build(three())["flat"].observation
    maps[1:, ..., observation.mask[1] == 0] = np.nan
    assert np.isfinite(mcsim.estimate(table, maps, None, quiet=True)["wide"].mean).all()
    with warned("frame not stated", "equatorial"):
        mcsim.pcl(observation, bands=5, mask=tmp_path / "own.fits")


def test_qml_is_costed_with_its_own_mask(monkeypatch):
    observation, patch = mcsim.Observation(nside=32), np.arange(12288) < 100
    monkeypatch.setenv("MCSIM_MEMORY_GB", "0.1")
    with refused("too little memory"):
        mcsim.qml(observation, bands=[2, 30], spectra=["TT"], solver="dense")
    keys = {"mask": patch, "deconvolve": False, "solver": "dense"}
    assert mcsim.qml(observation, bands=[2, 30], spectra=["TT"], **keys)


def test_a_hybrid_takes_some_channels_and_refuses_a_qml_that_has_none_of_its_spectra():
    observation = mcsim.Observation(
        nside=4, noise={"sigma_p_uk": 1}, channels={k: {} for k in "abc"}
    )
    inputs = [mcsim.pcl(observation, bands=4, spectra=["EE"], mask=m) for m in (None, "galactic")]
    assert mcsim.hybrid(inputs, channels=["a", "c"]).spectra == ("EE:a:a", "EE:a:c", "EE:c:c")
    with refused("bad inputs", "input 0 (qml)", "`spectra`"):
        mcsim.hybrid([mcsim.qml(observation, bands=4, channels=["b"]), *inputs], channels=["a"])
    assert mcsim.pcl(observation, spectra=["EE:a:c", "BB:b:c"]).channels == ("a", "b", "c")


def test_a_kind_holds_nowhere_if_one_of_its_spectra_is_refuted_everywhere(finished, tmp_path):
    path, results, _ = finished
    covariance, row = results["flat"].predicted["exact"], results["flat"].position("EE:f100:f100")
    covariance[row] *= 9
    covariance[:, :, row] *= 9
    with_set_up_of(results, tmp_path)
    text = run(path, tmp_path, 300, **{"estimators.flat.covariances.mine": covariance}).summary()
    rows = [line for line in text.partition("  mine ")[2].splitlines() if "all 6" in line]
    assert [row.rpartition("  ")[2] for row in rows] == [
        "undecided",
        "fails at l 2-16",
        "undecided",
    ]


def test_a_foreground_cannot_change_from_numbered_maps_to_a_fixed_one(tmp_path):
    table, maps = three(), np.random.default_rng(0).normal(size=(4, 3, 3, 768))
    run(table, tmp_path, 4, **NO_MODEL, **{"foregrounds.dust.maps": maps})
    with refused("another campaign", "numbered", "one for all"):
        run(table, tmp_path, 4, **NO_MODEL, **{"foregrounds.dust.maps": maps[0]})


@pytest.mark.filterwarnings("error")
def test_the_library_gives_the_campaigns_rows_from_a_stack_or_a_dict(finished):
    path, results, _ = finished
    flat = mcsim.build(path)["flat"]
    maps = flat.observation.simulate(range(20))
    assert maps.shape == (20, 3, 2, 3, 768)
    assert in_sigma(flat(maps).values, results["flat"]) < 1e-3
    for sky in maps:  # none is taken for a swap
        flat(sky)
    two_of_them = mcsim.pcl(flat.observation, bands=5, channels=["f220", "f030"], spectra=["EB"])
    assert two_of_them.spectra == ("EB:f030:f030", "EB:f030:f220", "BE:f030:f220", "EB:f220:f220")
    found = two_of_them({"f030": maps[:, 0, :, 1:], "f220": maps[:, 2, :, 1:]})
    np.testing.assert_allclose(found["BE:f030:f220"], flat(maps)["EB:f220:f030"], rtol=1e-9)
    assert np.array_equal(flat.windows, results["flat"].windows)


def test_the_summary_and_the_report_lead_with_kinds_and_the_worst(finished):
    _, results, _ = finished
    text, flat = results.summary(), results["flat"]
    assert "45 spectra in 3 bands" in text and "all 6 BB" in text and "all 9 TE" in text
    ratio, bias = flat.sigma_ratio("exact")[0], flat.bias()[0]
    worst = np.maximum(np.abs(ratio - 1), np.abs(bias)).max(axis=1).argmax()
    assert re.findall(r"worst: (\S+)", text)[0] == flat.spectra[worst]
    page = mcsim.write_report(results.path).read_text()
    assert "<th>f030</th><th>f100</th><th>f220</th>" in page and page.count("<img") < 45


def test_ranks_give_the_same_bits_and_an_added_estimator_keeps_its_mask(finished, tmp_path, capsys):
    path, results, _ = finished
    hp.write_map(mask := tmp_path / "own.fits", np.linspace(0, 1, 768), coord="G")
    added = f'estimators.own={{kind="pcl", bands=5, spectra=["BB"], models=[], mask="{mask}"}}'
    arguments = ["run", path, "-o", tmp_path / "out", "-n", 300, "--set", added]
    assert command(*arguments, ranks=2).returncode == 0
    assert np.array_equal(
        mcsim.load(tmp_path / "out")["flat"].samples[:40], results["flat"].samples
    )
    hp.write_map(mask, np.linspace(1, 0, 768), coord="G", overwrite=True)
    assert main(list(map(str, arguments))) == 2
    assert "estimators.own.mask.source.file was" in capsys.readouterr().err
    backwards = three(channels=dict(reversed(three()["channels"].items())))
    with refused("another campaign", "order of the channels"):
        run(backwards, tmp_path / "out")


def test_maps_from_files_stand_in_for_the_signal_and_the_noise(finished, tmp_path):
    path, results, _ = finished
    total = mcsim.build(path)["flat"].observation.simulate(range(3))
    silent = three(noise={"splits": 2, "hits": "planck"})
    silent["channels"] = {k: v | {"noise": None} for k, v in silent["channels"].items()}
    with warned("no noise level"):
        signal = mcsim.build(silent)["flat"].observation.simulate(range(3))[:, :, 0]
    table = three()
    for (index, place), _ in np.ndenumerate(signal[..., 0, 0]):
        name = results.sky.channels[place]
        hp.write_map(tmp_path / f"{name}_{index}.fits", signal[index, place], column_units="uK")
    table["sky"]["maps"] = tmp_path / "{channel}_{index}.fits"
    table["noise"]["maps"] = total - signal[:, :, None]
    found = run(table, tmp_path / "out", 3, **NO_MODEL)["flat"]
    assert in_sigma(found.samples, results["flat"]) < 1e-3


def test_a_foregrounds_own_maps_are_converted_and_judged_against_its_model(tmp_path, capsys):
    table = three(checks=[{"spectra": ["BB:f220:f220"], "tolerance": 0.5}])
    clean = mcsim.simulate(table | {"foregrounds": {"synchrotron": {}}}, 0, quiet=True)
    dust = (mcsim.simulate(table, 0, quiet=True) - clean)[:, 0]
    for one, (name, keys) in zip(dust, table["channels"].items(), strict=True):
        x = 0.0176087 * keys["frequency_ghz"]
        antenna = 30 * one * x**2 * np.exp(x) / np.expm1(x) ** 2
        hp.write_map(tmp_path / f"dust_{name}.fits", 1e-3 * antenna, column_units="mK_RJ")
    table["foregrounds"]["dust"]["maps"] = tmp_path / "dust_{channel}.fits"
    added = (mcsim.simulate(table, 0, quiet=True) - clean)[:, 1]
    np.testing.assert_allclose(added, 30 * dust, rtol=1e-4, atol=1e-3)
    results = mcsim.run(table, tmp_path / "out", realisations=200, overrides=NO_MODEL)
    said = capsys.readouterr().err
    assert "converted with 1 uK_RJ = 3.0" in said and "its maps stand in for it" in said
    assert results.verdicts[0]["verdict"] == "disagrees"


def test_an_array_in_antenna_units_is_converted_for_each_channel():
    channels = {"a": mcsim.Channel(frequency_ghz=30), "b": mcsim.Channel(frequency_ghz=220)}
    flat = mcsim.pcl(mcsim.Observation(nside=4, channels=channels), bands=4)
    maps, x = flat.observation.simulate(0), 0.0176087 * np.array([30, 220])[:, None, None]
    antenna = maps * x**2 * np.exp(x) / np.expm1(x) ** 2 * u.def_unit("uK_RJ")
    np.testing.assert_allclose(flat(antenna)["TT:a:b"], flat(maps)["TT:a:b"], rtol=1e-4)
    with refused("wrong unit", "uK_RJ"):
        mcsim.pcl(mcsim.Observation(nside=4), bands=4)(antenna[0])


def test_a_table_of_spectra_stands_for_a_power_law(tmp_path):
    ell, x = np.arange(2, 17), 0.0176087 * 353
    dl = np.array([56 * (ell / 80) ** -0.32, 28 * (ell / 80) ** -0.16])
    dl *= (x**2 * np.exp(x) / np.expm1(x) ** 2) ** 2
    np.savetxt(tmp_path / "dust.txt", np.c_[ell, dl.T], header="in uK_RJ^2\nell Dl_EE Dl_BB")
    tabled = three(foregrounds={"dust": {"spectra": tmp_path / "dust.txt"}, "synchrotron": {}})
    found, wanted = (mcsim.build(one)["flat"].observation.theory for one in (tabled, three()))
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


def test_your_own_code_is_told_of_the_channels(tmp_path):
    def gain(maps, rng, channel):
        return maps * {"f030": 0, "f100": 1, "f220": 2}[channel]

    def total(setup):
        assert setup.channels == ("f100", "f220") and setup.mask.shape == (2, 768)
        return lambda first, second: [[(first[1, 0] @ second[0, 0]) / (first[0, 0] @ second[0, 0])]]

    own = {"kind": "custom", "code": total, "spectra": ["TT:f100:f220"], "bands": [2, 9]}
    table = three(effects=[{"code": gain}], noise={"splits": 2}, foregrounds=None)
    table["channels"] = {name: {} for name in table["channels"]}
    table["estimators"] = {"own": own}
    np.testing.assert_allclose(run(table, tmp_path, 3)["own"].samples, 2, rtol=1e-6)


def test_r_is_fitted_to_all_the_spectra_with_the_error_that_it_claims(tmp_path):
    flat = FLAT | {"spectra": ["BB"]}
    results = run(three(estimators={"flat": flat}, fit={"parameters": ["r"]}), tmp_path, 3000)
    assert_matches_simulations(results["flat"])
    fit = results["flat"].fit("r", "exact")
    assert abs(fit.values.mean() - 0.2) < 4 * fit.sigma / np.sqrt(3000)
    kurtosis = np.mean((fit.values - fit.values.mean()) ** 4) / fit.values.var() ** 2
    assert fit.measured_sigma == pytest.approx(fit.sigma, rel=4 * np.sqrt((kurtosis - 1) / 12000))


@pytest.mark.parametrize(
    ("key", "value", "kind", "named"),
    [
        ("channels.f030.frequency_ghz", -30, "bad value", ["f030.frequency_ghz", "least 1", "-30"]),
        ("channels.f030.frequency_ghz", 3e10, "bad value", ["1500", "GHz"]),
        ("channels.f030.frequency_ghz", None, "missing key", ["frequency_ghz", "[channels.f030]"]),
        (
            "channels.f030.bandpass",
            "b.txt",
            "conflicting keys",
            ["f030", "frequency_ghz", "bandpass"],
        ),
        ("channels.f030.noise.splits", 3, "conflicting keys", ["`splits`", "[noise]"]),
        ("channels.f030.noise.hits", ["a.fits"] * 3, "conflicting keys", ["3 maps", "splits is 2"]),
        ("channels.f030.nosie", {}, "unknown key", ["f030.nosie", "`noise`"]),
        ("channels.f030.mask", "galactc", "unknown name", ["f030.mask.source", "'galactc'"]),
        ('channels."a:b"', {"frequency_ghz": 9}, "bad name", ["'a:b'"]),
        ("channels.F030", {"frequency_ghz": 9}, "bad name", ["case"]),
        ("channels", None, "missing key", ["frequency_ghz", "[channels.f150]"]),
        ("estimators.flat.channels", ["f101"], "unknown name", ["'f101'", "`f100`"]),
        ("estimators.flat.spectra", ["BB:f030:f230"], "unknown name", ["'f230'", "`f220`"]),
        ("estimators.flat.spectra", ["BB:f030"], "unknown name", ["'BB:f030'", "EB:f220:f220"]),
        ("checks", [{"spectra": ["BB:f1:f030"]}], "unknown name", ["checks.0", "'flat'"]),
        ("foregrounds.dust", {"spectra": "d.txt", "alpha_bb": 1}, "conflicting keys", ["alpha_bb"]),
        ("foregrounds.synchrotron.temperature_k", 9, "conflicting keys", ["`temperature_k`"]),
        ("foregrounds", {"dust": {}, "correlation": 0.1}, "missing key", ["synchrotron"]),
        ("sky.maps", "cmb_{index}.fits", "same map twice", ["sky.maps", "{channel}"]),
        ("noise.maps", "n_{index}_{split}.fits", "same map twice", ["noise.maps", "{channel}"]),
        ("mask.source", [], "bad value", ["mask.source", "1 to 64"]),
    ],
)
def test_bad_keys_are_refused_by_name(key, value, kind, named, tmp_path):
    with refused(kind, *named):
        run(three(), tmp_path, **{key: value})


@pytest.mark.parametrize(("name", "channels"), [("so_sat", 6), ("litebird", 22), ("planck", 3)])
def test_the_published_instruments_fit_a_laptop_and_run_on_a_coarse_grid(
    name, channels, tmp_path, capsys, monkeypatch
):
    # Each sample of the probes' error is as large as the covariance, and this test reads none.
    monkeypatch.setattr("mcsim.covariance.probe_error._MOST_BANDS_WITH_MANY_SAMPLES", 0)
    assert main(["init", name]) == 0
    table = tomllib.loads(text := capsys.readouterr().out)
    changes = dict(re.findall(r"--set (\S+)=(\d+)", text))  # what its comments advise for a laptop
    whole = file.read(table, {key: int(value) for key, value in changes.items()})
    assert len(whole.settings.channels) == channels
    assert memory.needs(whole, 1.0).node(2, 1) < 6e9
    table["sky"] |= {"nside": 16, "lmax": 32}
    for keys in table["estimators"].values():
        keys.pop("lmin", None)
        keys |= {"bands": [12, 22], "lmax": 21, "apodise": {"method": "C1", "radius_deg": 30}}
        keys |= {"exact_accuracy": 0.1} if "exact_accuracy" in keys else {}
    results = run(table | {"checks": []}, tmp_path, 16)
    for one in results.values():
        assert np.abs(one.bias()[0]).max() < 2


def test_a_covariance_that_is_too_large_is_refused_with_what_would_fit(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setenv("MCSIM_MEMORY_GB", "8")
    assert main(["init", "litebird"]) == 0
    table = tomllib.loads(capsys.readouterr().out)
    table["estimators"]["all"] |= {"spectra": ["EE", "BB", "EB"], "bands": 3}
    assert main(["plan", str(write(table, tmp_path / "c.toml"))]) == 2
    message = capsys.readouterr().err
    assert "the covariance of estimators.all, 39600 entries squared" in message
    offer = (
        r"would fit with bands = (\d+), or with spectra = \[.BB.\], or with (\d+) of its `channels`"
    )
    width, count = map(int, re.search(offer, message).groups())
    cures = {"bands": width, "spectra": ["BB"], "channels": list(table["channels"])[:count]}
    for key, value in cures.items():
        assert not memory.shortage(file.read(table, {f"estimators.all.{key}": value}), 1.0, 1)
