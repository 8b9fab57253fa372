"""Errors of the instrument, against their definitions, against quadrature and against skies."""

import itertools

import healpy as hp
import numpy as np
import pytest
import two_channels
from campaigns import C2, ideal_campaign
from numpy.polynomial.hermite_e import hermegauss
from real_skies import Predicted, assert_matches
from refusals import refused
from scipy.linalg import block_diag
from with_errors import (
    assert_close,
    assert_full_holds_where_exact_fails,
    experiment_of,
    final_sky,
    noiseless,
)

from mcsim.config import file
from mcsim.grids.healpix import Healpix
from mcsim.observation.effects.instrument import BeamModes, InstrumentError, calibration_matrix
from mcsim.observation.stages import Measured
from mcsim.sphere.labels import BB, EB, EE, TEB
from mcsim.sphere.matrix import BlockMatrix

FLAT = {"kind": "pcl", "bands": 3, "apodise": C2}


def maps_of(table, index=3, channel=""):
    return experiment_of(table).simulator(1).alone(index, channel)[0]


def test_an_angle_turns_q_and_u_and_gives_a_positive_eb():
    table = noiseless(angle_deg={"offset": 7.0}, gain={"offset": 0.1}, efficiency={"offset": -0.2})
    (t, q, u), found = maps_of(noiseless()), maps_of(table)
    assert_close(found[0], 1.1 * t)
    assert_close(found[1] + 1j * found[2], 1.1 * 0.8 * np.exp(2j * np.radians(7)) * (q + 1j * u))
    before, after = (final_sky(own).isotropic for own in (noiseless(), table))
    ee, bb = before[TEB.rows([EE, BB])]
    assert_close(after[TEB.row(*EB)], 0.88**2 * np.sin(np.radians(28)) * (ee - bb) / 2)


def test_the_matrix_for_fits_broadcasts_gains_and_angles():
    matrices = calibration_matrix(np.array([[0.0], [0.1]]), np.array([0.0, 45.0, 90.0]))
    assert matrices.shape == (2, 3, 3, 3)
    assert_close(matrices[1, 1], 1.1 * np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]]))


def test_a_width_error_gives_the_maps_of_the_wider_beam():
    wider = noiseless({"beam_fwhm_arcmin": 720})
    assert_close(maps_of(noiseless(fwhm_fraction={"offset": 0.2})), maps_of(wider))


def test_a_width_error_stretches_a_beam_from_a_table():
    def beam(width):
        ell = np.arange(17.0)
        return {"beam": 1 / (1 + width**2 * ell * (ell + 1) / 200), "beam_fwhm_arcmin": None}

    def maps(width, **errors):
        return maps_of(ideal_campaign(8, None, beam(width)) | {"systematics": errors})

    assert_close(maps(1, fwhm_fraction={"offset": 0.01}) - maps(1), maps(1.01) - maps(1), 0.02)


def definition(ell, gain=0, efficiency=0, angle_deg=0, fwhm_fraction=0, leakage_e=0, leakage_b=0):
    """M for one multipole, where the beam has l (l + 1) sigma² = `ell`."""
    c, s = np.cos(np.radians(2 * angle_deg)), np.sin(np.radians(2 * angle_deg))
    matrix = np.array([[1, 0, 0], [0, c, -s], [0, s, c]]) * [1, 1 + efficiency, 1 + efficiency]
    matrix[1:, 0] = leakage_e, leakage_b
    return (1 + gain) * np.exp(-ell * ((1 + fwhm_fraction) ** 2 - 1) / 2) * matrix


def assert_equals_quadrature(sky, stages, matrices_at, deviates, nodes, tolerance):
    """The stages' mean and terms equal a sum over a grid of all the deviates, for any windows."""
    fields, total = sky.fields, sum(sky.spectra.values())
    (a, b), rng = np.array(fields.pairs).T, np.random.default_rng(0)
    # The windows mix all the spectra, each in units of its own size.
    sizes = np.sqrt(total[:, a, a] * total[:, b, b]).T.clip(1e-30) * np.r_[np.inf, np.inf, 1, 1, 1]
    first, second = (
        rng.normal(size=(rows, bands, *sizes.shape))
        * (rng.random((rows, 1, len(sizes), 1)) < 0.5)
        / sizes
        for rows, bands in [(4, 2), (3, 3)]
    )
    x, w = hermegauss(nodes)
    grid = np.array(list(itertools.product(range(nodes), repeat=deviates)))
    weights = (w / w.sum())[grid].prod(axis=1)
    matrices = np.array([matrices_at(theta) for theta in x[grid]])
    spectra = matrices @ total @ matrices.mT
    mean = np.tensordot(weights, spectra, 1)

    def knox(c):
        pairs = c[..., a[:, None], a] * c[..., b[:, None], b]
        return pairs + c[..., a[:, None], b] * c[..., b[:, None], a]

    change = (np.tensordot(weights, knox(spectra), 1) - knox(mean)).T / np.arange(1, 10, 2)
    left, right = (
        np.einsum("rbsl,nls->nrb", w, (spectra - mean)[..., a, b]) for w in (first, second)
    )
    wanted = np.einsum("n,nrb,nqc->rbqc", weights, left, right)
    wanted += np.einsum("rbsl,tsl,qctl->rbqc", first, change, second, optimize=True)

    windows = (
        BlockMatrix.from_dense(w, fields.spectra[: len(w)], fields.spectra) for w in (first, second)
    )
    measured, found = Measured(*windows, (np.ones(48),) * 2, Healpix(2)), 0
    for number, stage in enumerate(stages):
        term = stage.term(sky, stages[number + 1 :], measured)
        found, sky = found + (0 if term is None else term), stage.change(sky)
    scale = np.sqrt(np.einsum("laa,lbb->lab", mean, mean))[2:]
    assert np.abs((sum(sky.spectra.values()) - mean)[2:] / scale).max() < 1e-9
    assert_close(found, wanted, tolerance)


@pytest.mark.parametrize(
    ("errors", "nodes", "tolerance"),
    [
        # A linear error is of second degree in the spectra, so its term is exact.
        ({"gain": (0.05, 0.1, False)}, 3, 1e-10),
        ({"efficiency": (-0.1, 0.1, True), "angle_deg": (5, 0, False)}, 3, 1e-10),
        ({"leakage_e": (0.002, 0.003, False), "leakage_b": (0, 0.003, False)}, 3, 1e-10),
        # The others lack terms that are smaller by about the square of the spectra's scatter.
        ({"angle_deg": (0, 2, False)}, 8, 2e-3),
        ({"angle_deg": (3, 2, True)}, 8, 2e-3),
        ({"fwhm_fraction": (0.05, 0.03, False)}, 8, 2e-3),
        (
            {"gain": (0, 0.01, True), "angle_deg": (0, 1, False), "leakage_b": (0, 3e-3, True)},
            5,
            2e-3,
        ),
    ],
)
def test_the_mean_and_the_term_equal_quadrature(errors, nodes, tolerance):
    keys = {
        kind: dict(zip(["offset", "scatter", "shared"], own, strict=True))
        for kind, own in errors.items()
    }
    effects = experiment_of(two_channels.campaign(2) | {"systematics": keys}).effects
    deviates = {
        (kind, name): (kind, shared or name)
        for kind, (_, scatter, shared) in errors.items()
        for name in two_channels.GHZ
        if scatter
    }
    order = list(dict.fromkeys(deviates.values()))

    def matrix(theta, name, ell):
        sizes = {
            kind: offset + (scatter and scatter * theta[order.index(deviates[kind, name])])
            for kind, (offset, scatter, _) in errors.items()
        }
        variance = np.radians(two_channels.WIDTHS[name] / 120) ** 2 / (8 * np.log(2))
        return definition(ell * (ell + 1) * variance, **sizes)

    def matrices_at(theta):
        matrices = np.zeros((5, 6, 6))
        for ell in range(5):
            matrices[ell, :3, :3], matrices[ell, 3:, 3:] = (
                matrix(theta, c, ell) for c in ("lo", "hi")
            )
        return matrices

    assert_equals_quadrature(
        effects.ideal, effects.stages, matrices_at, len(order), nodes, tolerance
    )


def test_beam_modes_of_one_channel_equal_quadrature():
    sky = experiment_of(two_channels.campaign(2)).effects.ideal
    shapes = np.random.default_rng(1).normal(0, 0.1, (3, 5))
    stage = InstrumentError("modes", {"hi": BeamModes(shapes, "of hi")}, np.ones((5, 6)))

    def matrices_at(theta):
        return [block_diag(np.eye(3), factor * np.eye(3)) for factor in 1 + theta @ shapes]

    assert_equals_quadrature(sky, [stage], matrices_at, 3, 3, 1e-10)


@pytest.mark.parametrize(
    "errors",
    [
        {"gain": {"offset": 0.05, "scatter": 0.08}, "efficiency": {"scatter": 0.05}},
        {"angle_deg": {"offset": 1.0, "scatter": 4.0}},
        {"fwhm_fraction": {"scatter": 0.1}},
        {"leakage_e": {"scatter": 0.003}, "leakage_b": {"offset": 0.001, "scatter": 0.002}},
    ],
    ids="+".join,
)
def test_full_holds_on_a_cut_sky(errors):
    flat = FLAT | {"bands": [2, 7, 12, 17]}
    table = ideal_campaign(8, sky={"beam_fwhm_arcmin": 600}, flat=flat)
    table["noise"] |= {"sigma_t_uk": 1.0, "sigma_p_uk": 0.01}
    # BB from an angle or from leakage has long tails, so its sigma needs more skies.
    count = 16_000 if errors.keys() & {"angle_deg", "leakage_b"} else 6000
    assert_full_holds_where_exact_fails(Predicted(table | {"systematics": errors}), count)


def test_full_holds_under_weights_with_narrow_peaks():
    flat = {"kind": "pcl", "bands": [2, 7, 12, 17], "epsilon": 0, "spectra": ["BB", "TB", "EB"]}
    table = ideal_campaign(8, {"hits": "planck", "sigma_t_uk": 1.0, "sigma_p_uk": 0.01}, flat=flat)
    errors = {"angle_deg": {"scatter": 3.0}, "leakage_b": {"scatter": 0.001}}
    assert_full_holds_where_exact_fails(Predicted(table | {"systematics": errors}), 12_000)


def test_each_spectrum_scatters_with_the_power_of_the_dust_that_it_observes():
    # A shared gain g multiplies each mean by (1 + g)², whose variance is 4 sigma² + 2 sigma⁴.
    x = hp.pix2vec(8, np.arange(768))[0]
    table = ideal_campaign(8, None, flat={"kind": "pcl", "bands": [7, 12], "spectra": ["EE"]})
    del table["mask"]
    table["channels"] = {
        name: {"frequency_ghz": 353, "mask": {"source": np.exp(sign * x - 1)}}
        for name, sign in [("near", 1), ("far", -1)]
    }
    table["foregrounds"] = {"dust": {"template": np.exp(x / 2), "beta_rms": 0}}
    ideal = Predicted(table)
    drawn = Predicted(table | {"systematics": {"gain": {"scatter": 0.1, "shared": True}}})
    mean = (ideal.expected + ideal.shift).ravel()
    assert mean.max() > 2 * mean.min()
    # The mean of (1 + g)⁴ multiplies the Gaussian covariance.
    scatter = (drawn.full - 1.0603 * ideal.full)[:, 0, :, 0]
    assert scatter / np.outer(mean, mean) == pytest.approx(0.0402, rel=0.05)


def test_fixed_errors_keep_an_exact_covariance():
    errors = {"gain": {"offset": 0.2}, "angle_deg": {"offset": 10.0}, "leakage_b": {"offset": 0.01}}
    predicted = Predicted(
        ideal_campaign(4, flat={"kind": "qml", "bands": 3}) | {"systematics": errors}
    )
    assert_matches(predicted.samples(4000), predicted.expected + predicted.shift, predicted.full)


def test_channels_share_a_deviate_only_if_asked_and_may_have_their_own_errors():
    table = two_channels.campaign(4, noisy=False)

    def gains(table, index):
        ideal = two_channels.campaign(4, noisy=False)
        return [
            np.median(maps_of(table, index, name) / maps_of(ideal, index, name)) - 1
            for name in ("lo", "hi")
        ]

    lo, hi = gains(table | {"systematics": {"gain": {"scatter": 0.01}}}, 0)
    assert abs(lo - hi) > 1e-4
    table["channels"]["hi"]["systematics"] = {"gain": {"scatter": 0.02}}
    lo, hi = gains(table | {"systematics": {"gain": {"scatter": 0.01, "shared": True}}}, 0)
    assert hi == pytest.approx(2 * lo)
    lo, hi = gains(table, 1)
    assert lo == pytest.approx(0, abs=1e-12)
    assert abs(hi) > 1e-4


@pytest.mark.parametrize(
    ("key", "error"),
    [
        ("gain", {"offset": 1.01}),
        ("gain", {"scatter": 0.5}),
        ("efficiency", {"offset": 0.9}),
        ("angle_deg", {"scatter": 15.0}),
        ("fwhm_fraction", {"offset": float("nan")}),
        ("leakage_b", {"offset": -1.0}),
    ],
)
def test_sizes_in_other_units_are_refused(key, error):
    with refused("implausible size", f"systematics.{key}"):
        file.read(noiseless(**{key: error}))


def test_a_width_error_needs_a_beam_that_has_a_logarithm():
    error = {"fwhm_fraction": {"scatter": 0.1}}
    with refused("missing key", "fwhm_fraction"):
        experiment_of(noiseless({"beam_fwhm_arcmin": 0}, **error))
    ringing = {
        "beam": np.array([1, 1, 0.99, 0.9, 0.7, 0.4, 0.1, -0.1, -0.05]),
        "beam_fwhm_arcmin": None,
    }
    with refused("conflicting keys", "fwhm_fraction", "l = 7"):
        experiment_of(noiseless(ringing, **error))
    warnings = experiment_of(noiseless({"beam_fwhm_arcmin": 2400}, **error)).warnings
    assert "large beam error" in [warning.kind for warning in warnings]


def test_signal_from_maps_is_refused():
    with refused("conflicting keys", "systematics.gain", "sky.maps"):
        experiment_of(noiseless({"maps": np.ones((2, 3, 192))}, gain={"offset": 0.01}))
