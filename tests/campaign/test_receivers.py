"""What the receiver of a default export gets, and what a real map's withheld bands leave."""

import campaigns
import numpy as np
import pytest
from refusals import refused, warned

import mcsim
from mcsim.inference.likelihood import parameter_error_factor, sample_precision_factor

sacc = pytest.importorskip("sacc")

FLAT = {"kind": "pcl", "bands": 3, "spectra": ["EE", "BB", "EB"], "models": ["exact"]}


def received(estimator, path, **options):
    estimator.write_sacc(path, **options)
    return sacc.Sacc.load_fits(str(path))


def test_the_advised_covariance_is_exported_with_the_leakage_subtracted(tmp_path):
    flat = FLAT | {"models": ["scalar", "exact"]}
    results = campaigns.predict(campaigns.campaign(sky={"r": 0.01}, flat=flat), tmp_path)
    flat, theory = results["flat"], results.sky.theory
    data = received(flat, tmp_path / "bands.fits")
    assert np.array_equal(data.covariance.dense.ravel(), flat.predicted["exact"].ravel())
    points, blocks = data.indices("cl_bb"), data.tracers["cmb"].beam_extra
    assert np.allclose(data.mean[points], theory[2] @ data.get_bandpower_windows(points).weight)
    assert "BB_from_EE" not in blocks
    leaked = theory[1] @ blocks["subtracted_BB_from_EE"]
    assert np.allclose(data.mean[points] + leaked, flat.expected[1])


def test_where_no_model_holds_the_measured_covariance_is_scaled(tmp_path):
    table = campaigns.campaign(sky={"r": 0.01}, flat=FLAT | {"models": ["scalar"]})
    flat = campaigns.run(table, tmp_path / "out", 100)["flat"]
    with warned("measured covariance", "1.07"):
        data = received(flat, tmp_path / "bands.fits")
    assert np.allclose(np.linalg.inv(data.covariance.dense).ravel(), flat.precision().ravel())
    assert data.metadata["parameter_error_factor"] == parameter_error_factor(100, 15)
    assert np.array_equal(flat.table()["sigma"], flat.sigma().ravel())
    few = campaigns.run(table, tmp_path / "few", 17)["flat"]
    with refused("too few skies", "17"):
        few.write_sacc(tmp_path / "few.fits", "simulations")


def test_the_two_factors_give_the_receiver_the_true_chi_squared_and_scatter():
    """Each of many campaigns of 100 skies measures a covariance of 60 values, whose truth is 1."""
    skies = np.random.default_rng(0).normal(size=(200, 100, 60))
    precisions = np.linalg.inv([np.cov(rows.T) for rows in skies]) * sample_precision_factor(
        100, 60
    )
    claimed = 1 / precisions[:, 0, 0]  # of the amplitude of the first value
    true = np.sum(precisions[:, 0] ** 2, axis=1) * claimed**2
    assert np.einsum("nii->n", precisions).mean() == pytest.approx(60, rel=0.02)
    factor = np.sqrt(true.mean() / claimed.mean())
    assert factor == pytest.approx(parameter_error_factor(100, 60), rel=0.04)


@pytest.fixture(scope="module")
def real():
    table = campaigns.campaign(flat=FLAT | {"bands": 2}, null=FLAT | {"difference": [[0, 1]]})
    table["noise"] = {"splits": 2, "depth_p_uk_arcmin": 10}
    table["channels"] = {"a": {"frequency_ghz": 150}}
    table["fit"] = {
        "parameters": ["r"],
        "likelihood": ["gaussian", "hl"],
        "spectra": FLAT["spectra"],
    }
    return mcsim.estimate(table, np.array(mcsim.simulate(table, 3, quiet=True)), None, quiet=True)


def test_withheld_bands_are_left_out_of_the_tests_and_the_fits(real):
    flat = real["flat"]
    kept = np.isfinite(flat.mean)
    assert 0 < kept.all(axis=0).sum() < kept.any(axis=0).sum()
    residual = (flat.mean - flat.expected)[kept]
    precision = np.linalg.inv(flat.predicted["exact"][kept][:, kept])
    assert flat.consistency[-1]["freedom"] == kept.sum()
    assert flat.consistency[-1]["chi_squared"] == pytest.approx(residual @ precision @ residual)
    template = np.tensordot(flat.windows[:, :, :6], real.sky.tensors)[kept]
    sigma = (template @ precision @ template) ** -0.5
    fit, skewed = flat.fit("r"), flat.fit("r", likelihood="hl")
    assert (fit.sigma, skewed.sigma) == pytest.approx((sigma, sigma), rel=1e-3)
    aliasing = flat._record.aliasing[kept]
    best = 0.5 + sigma**2 * template @ precision @ (residual - aliasing)
    assert fit.values[0] == pytest.approx(best, abs=1e-3 * sigma)
    assert skewed.converged[0] and abs(skewed.values[0] - best) < sigma
    bands = np.isfinite(real["null"].mean).sum(axis=1)
    assert [test["freedom"] for test in real.null_tests.tests] == list(bands[bands > 0])


@pytest.mark.parametrize("layout", [None, "mflike", "bbpower"])
def test_withheld_bands_are_left_out_of_the_exports(real, layout, tmp_path):
    flat = real["flat"]
    kept = np.isfinite(flat.mean)
    flat.write_table(tmp_path / "bands.txt")
    assert len(flat.table()) == np.isfinite(np.loadtxt(tmp_path / "bands.txt")[:, 4::2]).sum()
    assert len(flat.table()) == kept.sum()
    data = received(flat, tmp_path / "bands.fits", layout=layout)
    assert np.isfinite(data.mean).all() and "withheld" in data.metadata
    for row, kind in enumerate(["cl_ee", "cl_bb", "cl_eb"]):
        bands, points = kept.all(axis=0) if layout == "bbpower" else kept[row], data.indices(kind)
        assert [data.data[point]["ell"] for point in points] == list(flat.ell[bands])
        assert np.allclose(
            data.covariance.dense[points, points], flat.variance("exact")[row, bands]
        )
