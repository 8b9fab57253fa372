import healpy as hp
import msgspec
import numpy as np
import pytest

from mcsim.filters.apodisation import C1, C2, Apodisation, Iterative
from mcsim.grids.healpix import Healpix
from mcsim.observation.mapmaking.masks import galactic_mask

METHODS = [Iterative(), C1(15), C2(15)]


def separations(nside):
    vectors = np.transpose(hp.pix2vec(nside, np.arange(12 * nside**2)))
    return np.arccos(np.clip(vectors @ vectors.T, -1, 1))


@pytest.mark.parametrize("radius_deg", [3, 20, 90])
@pytest.mark.parametrize("kind", ["galaxy", "speckle", "cap"])
def test_c1_and_c2_equal_a_search_of_all_pixels(kind, radius_deg):
    mask = {
        "galaxy": galactic_mask(Healpix(8), "equatorial"),
        "speckle": 1.0 * (np.random.default_rng(1).random(768) > 0.02),
        "cap": 1.0 * (np.arange(768) < 150),
    }[kind]
    nearest = separations(8)[:, mask == 0].min(axis=1)
    x = np.minimum(1, np.sqrt((1 - np.cos(nearest)) / (1 - np.cos(np.radians(radius_deg)))))
    c1, c2 = x - np.sin(2 * np.pi * x) / (2 * np.pi), (1 - np.cos(np.pi * x)) / 2
    np.testing.assert_allclose(
        C1(radius_deg).apply(mask, Healpix.of_length(len(mask))), mask * c1, atol=1e-13
    )
    np.testing.assert_allclose(
        C2(radius_deg).apply(mask, Healpix.of_length(len(mask))), mask * c2, atol=1e-13
    )


@pytest.mark.parametrize("fwhm_deg", [5, 25])
def test_iterative_equals_repeated_means_over_pixels(fwhm_deg):
    mask = galactic_mask(Healpix(8))
    gamma = np.linspace(0, np.pi, 20001)
    kernel = hp.bl2beam(hp.gauss_beam(np.radians(fwhm_deg), 250), gamma)
    weights = np.interp(separations(8), gamma, kernel)
    expected = mask
    for _ in range(3):
        expected = mask * (weights @ expected) / weights.sum(axis=1)
    np.testing.assert_allclose(
        Iterative(fwhm_deg, 3).apply(mask, Healpix.of_length(len(mask))), expected, atol=1e-6
    )


def test_iterative_keeps_the_galactic_mask_useful_and_suppresses_its_islands():
    mask = galactic_mask(Healpix(64))
    weight = Iterative().apply(mask, Healpix.of_length(len(mask)))
    assert np.mean(weight**2) ** 2 / np.mean(weight**4) > 0.68
    island = hp.ang2pix(64, 328, -8, lonlat=True)
    assert mask[island] == 1
    # Even its middle weighs less than the shore of the main sky typically does.
    latitude = hp.pix2ang(64, np.arange(mask.size), lonlat=True)[1]
    shore = (mask > 0) & (mask[hp.get_all_neighbours(64, np.arange(mask.size))] == 0).any(axis=0)
    assert weight[island] < np.median(weight[shore & (np.abs(latitude) < 15)]) / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("nside", [1, 16])
@pytest.mark.parametrize("value", [0, 1])
def test_a_constant_mask_is_left_alone(method, nside, value):
    assert np.all(method.apply(np.full(12 * nside**2, float(value)), Healpix(nside)) == value)


@pytest.mark.parametrize("method", METHODS)
def test_fractional_values_are_weights(method):
    binary = galactic_mask(Healpix(8))
    weights = np.random.default_rng(1).uniform(0.1, 3, binary.size)
    mask = binary * weights
    np.testing.assert_allclose(
        method.apply(mask, Healpix.of_length(len(mask))),
        weights * method.apply(binary, Healpix.of_length(len(binary))),
        atol=1e-14,
    )
    np.testing.assert_array_equal(mask, binary * weights)


def test_the_method_key_chooses_the_taper():
    assert msgspec.convert({"method": "iterative"}, Apodisation) == Iterative(10, 4)
    assert msgspec.convert({"method": "C1", "radius_deg": 2}, Apodisation) == C1(2)
    assert msgspec.convert({"method": "C2", "radius_deg": 2}, Apodisation) == C2(2)


@pytest.mark.parametrize(
    "table",
    [
        {"method": "C1"},
        {"method": "C2", "radius_deg": 0},
        {"method": "iterative", "iterations": 0},
        {"method": "iterative", "radius_deg": 2},
    ],
)
def test_bad_settings_are_refused(table):
    with pytest.raises(msgspec.ValidationError):
        msgspec.convert(table, Apodisation)
