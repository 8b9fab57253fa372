import healpy as hp
import msgspec
import numpy as np
import pytest
from refusals import refused

from mcsim.grids.healpix import Healpix
from mcsim.observation.noise.scans import Scan, noise_shape, scan_circles, scan_crossings, scan_hits

FRAMES = {"ecliptic": "E", "galactic": "G"}
UPPER = np.triu_indices(3)


def circle(scan, frame, longitude, phase):
    """Points of one scan circle, by turning a fixed circle about the x axis into place."""
    opening = np.radians(scan.opening_angle_deg)
    latitude = np.radians(scan.precession_deg) * np.sin(2 * longitude)
    x = np.full_like(phase, np.cos(opening))
    y, z = -np.sin(opening) * np.sin(phase), np.sin(opening) * np.cos(phase)
    x, z = x * np.cos(latitude) - z * np.sin(latitude), x * np.sin(latitude) + z * np.cos(latitude)
    turned = (x + 1j * y) * np.exp(1j * longitude)
    return hp.Rotator(coord=["E", FRAMES[frame]]).mat @ np.array([turned.real, turned.imag, z])


def bearing(start, towards):
    """The direction of the great circle from start to towards, from e_theta to e_phi."""
    theta, phi = hp.vec2ang(start.T)
    x, y, z = towards
    along_theta = np.cos(theta) * (x * np.cos(phi) + y * np.sin(phi)) - z * np.sin(theta)
    return np.arctan2(y * np.cos(phi) - x * np.sin(phi), along_theta)


def heading(scan, frame, longitude, phase):
    step = circle(scan, frame, longitude, phase + 1e-4) - circle(
        scan, frame, longitude, phase - 1e-4
    )
    return bearing(circle(scan, frame, longitude, phase), step)


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(("opening", "precession"), [(85, 5), (70, 30)])
def test_maps_equal_a_direct_sum_over_circles(frame, opening, precession):
    scan = Scan(opening, precession, smoothing_deg=3)
    sigma = np.radians(scan.smoothing_deg)
    steps = 2 * np.pi * np.arange(240) / 240
    samples = np.hstack([circle(scan, frame, longitude, steps) for longitude in steps])
    psi = np.hstack([heading(scan, frame, longitude, steps) for longitude in steps])

    sums = []
    for centre in np.transpose(hp.pix2vec(4, np.arange(192))):
        near = centre @ samples > np.cos(6 * sigma)
        points = samples[:, near]
        centres = np.broadcast_to(centre[:, None], points.shape)
        distance = np.arccos(centre @ points)
        # Diffusion on the sphere, to first order in the curvature.
        weight = np.exp(-(distance**2) / (2 * sigma**2)) / np.sqrt(np.sinc(distance / np.pi))
        carried = psi[near] - bearing(points, centres) + bearing(centres, points)
        sums.append([weight @ np.exp(1j * k * carried) for k in (0, 2, 4)])
    hits, second, fourth = np.transpose(sums)
    expected = np.array([second.real, second.imag, fourth.real, fourth.imag]) / hits.real

    np.testing.assert_allclose(
        scan_hits(scan, Healpix(4), frame), hits.real / hits.real.mean(), rtol=1e-5
    )
    # The direct sum leaves out a factor of about 1 - k² sigma⁴/24 on each moment.
    np.testing.assert_allclose(scan_crossings(scan, Healpix(4), frame), expected, atol=1e-4)


@pytest.mark.parametrize("frame", FRAMES)
def test_circles_follow_the_geometry(frame):
    scan, nside, count = Scan(70, 20), 16, 7
    circles = list(scan_circles(scan, Healpix(nside), frame, count))
    assert len(circles) == count
    for index, (pixels, phase, psi) in enumerate(circles):
        longitude = 2 * np.pi * index / count
        np.testing.assert_allclose(np.diff(phase, append=2 * np.pi), 2 * np.pi / phase.size)
        assert phase.size > 3 * np.unique(pixels).size
        distance = hp.rotator.angdist(
            hp.pix2vec(nside, pixels), circle(scan, frame, longitude, phase)
        )
        assert distance.max() < hp.max_pixrad(nside)
        expected = heading(scan, frame, longitude, phase)
        np.testing.assert_allclose(np.exp(1j * psi), np.exp(1j * expected), atol=1e-4)


@pytest.mark.parametrize("nside", [1, 16, 64])
def test_the_default_scan_sees_every_pixel(nside):
    hits = scan_hits(Scan(), Healpix(nside), "galactic")
    assert hits.mean() == pytest.approx(1)
    assert hits.min() > 0.6


def test_unseen_sky_is_exactly_zero():
    scan = Scan(opening_angle_deg=40, precession_deg=0)
    hits, crossings = (
        scan_hits(scan, Healpix(32), "ecliptic"),
        scan_crossings(scan, Healpix(32), "ecliptic"),
    )
    latitude = np.abs(hp.pix2ang(32, np.arange(hits.size), lonlat=True)[1])
    assert hits.mean() == pytest.approx(1)
    assert hits[latitude < 40].min() > 0.5
    assert not hits[latitude > 44].any()
    assert not crossings[:, hits == 0].any()
    assert np.abs(crossings).max() <= 1


def test_a_scan_between_the_pixel_centres_is_refused():
    with refused("no pixels", "smoothing_deg"):
        scan_hits(Scan(1, 0, smoothing_deg=0.5), Healpix(1), "galactic")


@pytest.mark.parametrize("angles", [[0], [0, 90], [10, 55], [0, 60, 120]])
def test_noise_shape_inverts_the_normal_equations(angles):
    psi = np.random.default_rng(1).uniform(0, 2 * np.pi, (20, 9))
    crossings = np.array([f(k * psi).mean(axis=1) for k in (2, 4) for f in (np.cos, np.sin)])
    g = (psi[:, :, None] + np.radians(angles)).reshape(20, -1)
    response = np.array([np.ones_like(g), np.cos(2 * g), np.sin(2 * g)])
    expected = np.linalg.inv(np.einsum("aps,bps->pab", response, response) / g.shape[1])
    np.testing.assert_allclose(noise_shape(crossings, angles).T, expected[:, *UPPER], atol=1e-11)


def test_four_detectors_give_white_noise_and_one_is_refused():
    crossings = scan_crossings(Scan(smoothing_deg=1), Healpix(128), "galactic")
    assert np.all(noise_shape(crossings, [0, 45, 90, 135]).T == [1, 0, 0, 2, 0, 2])
    assert noise_shape(crossings, [0, 90])[3].max() > 100
    for angles, kind in ([0], "too few detectors"), ([], "bad value"), ([np.nan], "bad value"):
        with refused(kind, "[0, 45, 90, 135]"):
            noise_shape(crossings, angles)


@pytest.mark.parametrize(
    "table", [{"opening_angle_deg": 0}, {"precession_deg": -1}, {"smoothing_deg": 0}, {"spin": 1}]
)
def test_bad_settings_are_refused(table):
    with pytest.raises(msgspec.ValidationError):
        msgspec.convert(table, Scan)
