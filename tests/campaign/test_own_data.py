"""Users' own maps, simulations and code."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from campaigns import WHITE, assert_matches_simulations, campaign, run, write
from refusals import refused

import mcsim
from mcsim.cli.main import main

JOBS = Path(__file__).parents[2] / "jobs"
ESTIMATORS = {
    "flat": {"kind": "pcl", "bands": 3, "models": ["exact"]},
    "low": {"kind": "qml", "bands": 3, "compress_lmax": 10},
    "best": {"kind": "hybrid", "inputs": ["flat", "low"]},
}


def estimate(table, maps, out, **options):
    return mcsim.estimate(table, maps, out, quiet=True, **options)


@pytest.mark.parametrize(
    ("splits", "precision", "rounding"), [(1, "double", 1e-9), (2, "single", 1e-4)]
)
def test_simulate_then_estimate_gives_that_row(splits, precision, rounding, tmp_path, capsys):
    noise, truth = WHITE | {"splits": splits}, {"kind": "input"}
    table = campaign(8, noise, run={"precision": precision}, truth=truth, **ESTIMATORS)
    path, out = write(table, tmp_path / "c.toml"), tmp_path / "map"
    simulated = run(path, tmp_path / "run", 300)
    assert main(["simulate", str(path), "--index", "37", "-o", str(tmp_path / "m.fits")]) == 0
    files = capsys.readouterr().out.split()
    flags = ["-o", str(out), "--simulations", str(tmp_path / "run"), "--sacc", str(tmp_path / "s")]
    assert main(["estimate", str(path), *files, *flags]) == 0
    assert "probability to exceed" in " ".join(capsys.readouterr().out.split())

    found = mcsim.load(out)
    assert (len(files), list(found)) == (splits, list(ESTIMATORS))
    for name, result in found.items():
        assert (
            np.abs((result.samples - simulated[name].samples[37]) / result.sigma("exact")).max()
            < rounding
        )
        test, all_simulated = result.consistency[-1], simulated[name].chi_squared["exact"]
        assert test["chi_squared"] == pytest.approx(all_simulated[37], rel=10 * rounding)
        assert test["probability_to_exceed"] == pytest.approx(
            test["simulations_above"] / 300, abs=0.01
        )
        assert test["simulations_above"] - np.sum(all_simulated > all_simulated[37]) in (0, 1)


def test_a_map_of_t_alone_gives_tt_alone(tmp_path):
    table = campaign(**ESTIMATORS)
    maps = mcsim.simulate(table, 0, quiet=True)[0]
    hp.write_map(tmp_path / "t.fits", maps[0] / 1000, column_units="mK")
    alone, whole = (
        estimate(table, {"file": tmp_path / "t.fits", "band_limited": True}, tmp_path / "t"),
        estimate(table, maps, tmp_path),
    )
    assert alone["best"].spectra == ("TT",)
    assert "T alone" in alone.provenance["notes"][-1]
    np.testing.assert_allclose(alone["best"].samples[0, 0], whole["best"].samples[0, 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("nside", "frame", "holes", "kind", "named"),
    [
        (16, "G", 0, "wrong nside", ["nside 16", "8"]),
        (8, "E", 0, "wrong frame", ['sky.frame = "ecliptic"']),
        (8, "G", 3, "unseen pixels", ["3 pixels"]),
    ],
)
def test_a_map_that_does_not_fit_is_refused(nside, frame, holes, kind, named, tmp_path):
    maps = np.random.default_rng(0).normal(size=(3, 12 * nside**2))
    maps[1, :holes] = hp.UNSEEN
    hp.write_map(tmp_path / "m.fits", maps, coord=frame, column_units="uK")
    with refused(kind, *named):
        estimate(campaign(), tmp_path / "m.fits", tmp_path / "out")


def test_hits_in_another_frame_are_rotated_and_their_zeros_masked(tmp_path):
    hits = hp.pix2vec(16, np.arange(3072))[2].clip(0) ** 8
    hp.write_map(tmp_path / "hits.fits", hits, coord="E")
    table = campaign(
        16, WHITE | {"hits": tmp_path / "hits.fits"}, {"frame": "galactic"}, truth={"kind": "input"}
    )
    results = mcsim.predict(table, tmp_path / "out", quiet=True)
    centre = np.array(hp.pix2vec(16, np.arange(3072))) @ results.sky.hits
    np.testing.assert_allclose(np.ravel(hp.vec2ang(centre, lonlat=True)), [96.38, 29.81], atol=0.1)
    assert any("have no hits, and are masked" in note for note in results.provenance["notes"])


@pytest.mark.parametrize("from_files", [("sky",), ("noise",), ("sky", "noise")])
def test_simulations_made_elsewhere_give_the_same_samples(from_files, tmp_path):
    table = campaign(run={"realisations": 5})
    for index in range(5):
        signal, both = (
            mcsim.simulate(t, index, quiet=True)[0] for t in (campaign(noise=None), table)
        )
        for name, maps in (("sky", signal), ("noise", both - signal)):
            hp.write_map(
                tmp_path / f"{name}_{index + 200:04d}.fits", 1e-6 * maps, column_units="K_CMB"
            )
    sets = {
        f"{n}.maps": {"file": tmp_path / f"{n}_{{index:04d}}.fits", "first_index": 200}
        for n in from_files
    }
    found, wanted = (
        run(table, tmp_path / "files", **sets)["flat"],
        run(table, tmp_path / "own")["flat"],
    )
    assert np.abs((found.samples - wanted.samples) / wanted.sigma()).max() < 1e-9

    with refused("missing map", "_0205.fits", "5 realisations"):
        run(table, tmp_path / "more", 6, **sets)
    assert not (tmp_path / "more").exists()
    hp.write_map(tmp_path / f"{from_files[0]}_0203.fits", signal, column_units="uK", overwrite=True)
    with refused("another campaign", "maps.3.0"):
        run(table, tmp_path / "files", **sets)


def test_a_users_estimator_and_covariance_are_judged_like_any_other(tmp_path):
    def by_anafast(setup, scale):
        def estimator(maps):
            spectrum = hp.anafast(maps[0], lmax=setup.lmax) / setup.transfer[0] ** 2
            return [scale * setup.binning @ spectrum]

        return estimator

    theory = mcsim.predict(campaign(), tmp_path / "theory", quiet=True).sky.theory[0, 2:]
    np.savetxt(tmp_path / "cosmic.txt", np.diag(2 * theory**2 / (2 * np.arange(2, 17) + 1)))
    custom = {"kind": "custom", "code": by_anafast, "spectra": ["TT"]}
    custom["covariances"] = {"cosmic": tmp_path / "cosmic.txt"}
    checks = [
        {"estimator": name, "model": "cosmic", "tolerance": 0.15} for name in ("right", "wrong")
    ]
    right, wrong = (custom | {"options": {"scale": scale}} for scale in (1, 1.4))
    results = run(
        campaign(noise=None, checks=checks, right=right, wrong=wrong), tmp_path / "out", 1500
    )
    assert [entry["verdict"] for entry in results.verdicts] == ["agrees", "disagrees"]
    assert_matches_simulations(results["right"], "cosmic")


def test_a_users_estimator_of_the_wrong_shape_is_told_the_right_one(tmp_path):
    mine = {"kind": "custom", "code": lambda setup: lambda maps: np.zeros(3)}
    with refused("bad code", "(3,)", "(6, 15)"):
        run(campaign(mine=mine), tmp_path)


def test_the_example_effect_turns_e_into_eb_as_theory_says(tmp_path):
    small = {"sky.nside": 16, "sky.beam_fwhm_arcmin": 240, "effects.0.options.scatter_deg": 0.0}
    results = run(JOBS / "own_code/polarisation_angle.toml", tmp_path, 2000, **small)
    found, (_, ee, bb, te) = results["pcl"], results["pcl"].expected[:4]
    wanted = [te * np.sin(np.radians(2)), (ee - bb) * np.sin(np.radians(4)) / 2]
    assert np.abs((found.mean[4:] - wanted) / found.sigma()[4:]).max() < 4 / np.sqrt(2000)
    assert np.abs(found.bias()[0][5]).max() > 10 / np.sqrt(2000)


def test_the_namaster_example_equals_the_built_in_estimator(tmp_path):
    pytest.importorskip("pymaster")
    results = run(JOBS / "own_code/namaster.toml", tmp_path, 20, **{"run.precision": "double"})
    theirs, ours = results["namaster"], results["built_in"]
    assert np.abs((theirs.samples - ours.samples) / ours.sigma()).max() < 1e-6
    assert np.abs((theirs.expected - ours.expected) / ours.sigma()).max() < 1e-6


def test_wmap9_tt_is_namasters_and_the_published_one(public_data):
    files = (public_data / f"maps/wmap_band_smth_imap_r7_9yr_{band}_v5.fits" for band in "VW")
    mask = {"mask.source": public_data / "masks/derived/planck_PR3_lensing_n128.fits.gz"}
    maps = [{"file": file, "units": "mK"} for file in files]
    found = mcsim.build(JOBS / "wmap9.toml", overrides=mask)["cross"](maps)["TT"][1:13]
    _, _, _, namaster, published, _ = np.loadtxt(public_data / "namaster/wmap9_VxW_binary.txt")[
        1:13
    ].T
    np.testing.assert_allclose(found, namaster, rtol=0.01)
    np.testing.assert_allclose(found, published, rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*far from the stated observation")
def test_three_forms_of_one_wmap7_map_give_the_same_spectra(public_data):
    mask = public_data / "maps/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
    observation = mcsim.Observation(nside=32, mask=mask, noise={"sigma_t_uk": 5})
    flat = mcsim.pcl(observation, bands=8)
    plain, *others = (
        flat(form, band_limited=True)
        for form in [
            {
                "file": public_data / "maps/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits",
                "units": "mK",
            },
            public_data / "odd/derived/wmap7_W_n32_nested_iau_kcmb.fits",
            public_data / "odd/derived/wmap7_W_n32_partial.fits",
        ]
    )
    for other in others:  # the files are in single precision
        assert (np.abs(other - plain) < 1e-6 * np.abs(plain).max(axis=1, keepdims=True)).all()


def test_exact_holds_on_the_simons_observatory_hit_map(public_data, tmp_path):
    small = {"noise.hits": public_data / "hits/norm_nHits_SA_35FOV.fits", "sky.nside": 32}
    results = run(
        JOBS / "simons_observatory.toml",
        tmp_path,
        4000,
        **small,
        **{"estimators.weighted.lmax": 41},
    )
    assert results.sky.frame == "equatorial"
    assert results.sky.sky_fraction < 0.4
    assert_matches_simulations(results["weighted"])
