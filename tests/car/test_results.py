"""What the user of a CAR campaign keeps and sees: the folder, the maps, the words and exports."""

import numpy as np
import pytest
from bs4 import BeautifulSoup
from campaigns import run
from car_grids import BAND, PATCH
from pixell import enmap

import mcsim
from mcsim.grids.car import Car
from mcsim.report import description, figures
from mcsim.store import previews

DEC, RA = np.arange(-66, 1, 6.0), np.arange(60, -61, -6.0)  # the rows and columns of PATCH
AREA = np.radians(126) * (np.sin(np.radians(3)) + np.sin(np.radians(69)))
ESTIMATOR = {"kind": "pcl", "bands": [6, 10, 14], "spectra": ["TT", "EE", "BB"]}
CAMPAIGN = {
    "run": {"realisations": 32},
    "sky": {"car": PATCH, "lmax": 13, "beam_fwhm_arcmin": 300},
    "noise": {"hits": "ground", "depth_t_uk_arcmin": 30},
    "filter": {"fourier": {"lx": 3, "ly": 2, "undo_pixel_window": True}},
    "estimators": {"flat": ESTIMATOR | {"models": ["exact"]}},
}


@pytest.fixture(scope="module")
def patch(tmp_path_factory):
    return run(CAMPAIGN, tmp_path_factory.mktemp("patch"))


def test_the_stored_maps_are_images_that_pixell_places_on_the_sky(patch):
    sky = patch.sky
    assert sky.nside is None and sky.example.shape == (3, len(DEC), len(RA))
    assert patch["flat"].weight.shape == sky.mask.shape == sky.hits.shape
    hits = enmap.ndmap(sky.hits, sky.wcs)
    dec, ra = map(np.degrees, hits.posaxes())
    np.testing.assert_allclose([*dec, *(ra + 180) % 360 - 180], [*DEC, *RA], atol=1e-9)
    # The built-in hits per area peak at RA 20° and dec -45°.
    row, column = np.unravel_index(np.argmax(np.array(hits / hits.pixsizemap())), hits.shape)
    assert abs(DEC[row] + 45) <= 3 and abs(RA[column] - 20) <= 3


def test_sky_fractions_and_modes_are_shares_of_the_sphere(tmp_path):
    table = {"sky": CAMPAIGN["sky"], "estimators": {"flat": ESTIMATOR | {"models": ["scalar"]}}}
    results = mcsim.predict(table, tmp_path, quiet=True)
    record, share = results._stored.record("flat"), AREA / (4 * np.pi)
    assert results.sky.sky_fraction == pytest.approx(share, rel=2e-3)
    assert [*record.sky_fractions.values()] == pytest.approx([share] * 3, rel=2e-3)
    assert record.modes == pytest.approx(share * np.array([64, 96]), rel=2e-3)
    assert description.extent(results._stored).endswith("(CAR patch), on 17% of the sky")


def test_a_map_is_drawn_and_saved_with_each_pixel_at_its_place_across_ra_0(patch):
    figure, numbers = figures.sky_map(patch._stored, "hits")
    axes = figure.axes[0]
    (image,), (left, right) = axes.images, axes.get_xlim()
    assert left > right and axes.xaxis.get_major_formatter()(370, 0) == "10°"
    np.testing.assert_allclose(image.get_extent(), [297, 423, -69, 3])
    assert image.origin == "upper"
    np.testing.assert_array_equal(image.get_array().filled(0), patch.sky.hits[::-1, ::-1])
    header, *rows = numbers
    assert header[:2] == ["RA (degrees)", "dec (degrees)"] and len(rows) == patch.sky.hits.size
    for ra, dec, value in rows:
        pixel = [*DEC].index(dec), [*RA % 360].index(ra % 360)
        assert value == pytest.approx(patch.sky.hits[pixel] or np.nan, rel=1e-3, nan_ok=True)


def test_the_preview_of_a_fine_map_keeps_its_values_up_to_the_edges():
    grid = Car(501, 999, 4320, 2160.0, 1200.5, 4001.0, dec_rises=False)
    z = grid.directions(np.arange(grid.pixels))[:, 2]
    coarse = previews.preview_grid(grid)
    preview = previews.previews([z], grid)
    assert preview.shape == coarse.shape and coarse.pixels < 200_000
    expected = np.broadcast_to(np.cos(coarse.theta)[:, None], coarse.shape)
    np.testing.assert_allclose(preview, expected, atol=grid.height)


def test_the_preview_of_an_observed_healpix_map_is_coarse_too():
    grid = previews.Healpix(256)
    assert previews.previews([np.ones((3, grid.pixels))], grid).shape == (3, 12 * 128**2)


def test_the_report_describes_the_grid_and_the_filter_and_never_names_nside(patch):
    page = BeautifulSoup(
        mcsim.write_report(patch._stored.path.parent).read_text(encoding="utf-8"), "html.parser"
    )
    text = page.body.get_text()
    assert "from dec −66° to 0°, and from RA 300° to 60°" in text and "Clenshaw-Curtis" in text
    assert "removes |ℓx| < 3 and |ℓy| < 2, undoes the pixel window" in text
    assert "nside" not in text + patch.summary() + patch.brief()


def test_the_report_gives_the_depth_of_an_ivar_map(tmp_path):
    area_arcmin2 = 360 * np.degrees(np.diff(np.sin(np.radians(np.arange(-69, 4, 6))))) * 60
    ivar = np.outer(area_arcmin2, np.ones(len(RA))) / 25**2
    table = {"sky": CAMPAIGN["sky"], "estimators": {"flat": ESTIMATOR | {"models": ["scalar"]}}}
    results = mcsim.predict(table | {"noise": {"ivar": ivar}}, tmp_path, quiet=True)
    rows = dict(description.instrument(results._stored).rows)
    assert rows["depth in µK arcmin"] == "25 in T, 35.4 in Q, U" and "hits" not in rows
    assert mcsim.plots.sky_map(results, "hits").axes[0].get_title() == "Inverse variance of T"


def test_the_plots_of_an_observed_map_say_what_they_show(patch, tmp_path):
    sky = mcsim.simulate(CAMPAIGN, 40, quiet=True)
    folder = patch._stored.path.parent
    observed = mcsim.estimate(CAMPAIGN, sky, tmp_path, simulations=folder, quiet=True)
    (axes,) = mcsim.plots.sigma_ratio(observed, "flat", "EE").axes
    curves = {line.get_label(): line.get_ydata() for line in axes.lines}
    assert axes.get_ylabel() == "measured σ / model σ" and "simulations" not in curves
    wanted = patch["flat"].sigma()[1] / patch["flat"].sigma("exact")[1]
    np.testing.assert_allclose(curves["exact"], wanted, rtol=1e-5)
    axes = mcsim.plots.sky_map(observed, "T").axes[0]
    assert [text.get_text() for text in axes.texts] == ["after the filter"]
    colours = axes.images[0].cmap
    assert np.abs(colours(np.linspace(0, 1, 50)) - colours.get_bad()).max(axis=1).min() > 0.2


def test_a_folder_resumes_and_reduces_to_the_same_samples(patch, tmp_path):
    run(CAMPAIGN, tmp_path, 16)
    run(CAMPAIGN, tmp_path)
    reduced = mcsim.reduce(tmp_path, quiet=True)
    np.testing.assert_array_equal(reduced["flat"].samples, patch["flat"].samples)
    np.testing.assert_array_equal(reduced.sky.example, patch.sky.example)


def test_a_sweep_over_the_resolution_compares_its_variants(tmp_path):
    table = {
        "sky": {"car": BAND, "lmax": 13},
        "estimators": {"flat": ESTIMATOR | {"models": ["scalar"]}},
        "sweep": {"sky.car.resolution_arcmin": [540, 360]},
    }
    mcsim.sweep(table, tmp_path, predict=True, quiet=True)
    folders = sorted(path.parent for path in tmp_path.rglob("results.h5"))
    assert [mcsim.load(folder).sky.mask.shape[1] for folder in folders] == [40, 60]
    assert "resolution_arcmin" in str(mcsim.compare(folders))


def test_a_sacc_file_has_the_windows_from_ee_to_bb_that_the_filter_makes(patch, tmp_path):
    import sacc

    result = patch["flat"]
    result.write_sacc(tmp_path / "bands.fits", subtract_leakage=True)
    data = sacc.Sacc.load_fits(str(tmp_path / "bands.fits"))
    leak = patch.sky.theory[1] @ data.tracers["cmb"].beam_extra["subtracted_BB_from_EE"]
    np.testing.assert_allclose(leak, result.windows[2, :, 1] @ patch.sky.theory[1])
    assert (np.abs(leak) > 0).all()
    _, values = data.get_ell_cl("cl_bb", "cmb", "cmb")
    others = np.einsum(
        "bxl,xl->b", result.windows[2], patch.sky.theory * (np.arange(6) != 2)[:, None]
    )
    np.testing.assert_allclose(values, result.mean[2] - others)
