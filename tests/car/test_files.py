"""CAR files and arrays, read and written, against pixell."""

import tracemalloc
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap, wcsutils
from refusals import refused
from scipy import sparse

import mcsim
from mcsim.assembly.maps.given import GivenMaps
from mcsim.grids.healpix import Healpix
from mcsim.grids.matching import on_grid
from mcsim.io.beams import holds_pixel_window
from mcsim.io.car_geometry import geometry_of_file, geometry_of_object
from mcsim.io.foregrounds import read_amplitude_template, read_index_map
from mcsim.io.maps import maps_in, read_sky_map, read_template, write_sky_map
from mcsim.io.matrices import read_dense_covariance, read_filter_matrix
from mcsim.io.objects import Marks, PythonObject, with_marks
from mcsim.io.pixel_noise import read_ivar, read_noise_matrix
from mcsim.io.source import Source, checksum
from mcsim.io.weights import read_weight_map
from mcsim.sphere import transforms

SHAPE, WCS = enmap.fullsky_geometry(res=np.radians(10))
SKY = enmap.ndmap(30 * np.random.default_rng(1).normal(size=(3, *SHAPE)), WCS)
POSITIVE = 1 + SKY**2 / 900
BOX = np.s_[..., 3:11, 14:24]
STOKES_AXIS = {"CTYPE3": "STOKES", "BUNIT": "uK"}


def grid_of(image):
    return geometry_of_object(image).grid()


SPHERE, PATCH = grid_of(SKY), grid_of(SKY[BOX])


def array(values, **facts):
    return Source(PythonObject.of_array(values), **facts)


def shaped(sky):
    return sky.grid.shaped(sky.values)


@pytest.fixture
def save(tmp_path):
    """Write a map with pixell, and return its `Source`. Keywords in capitals are header cards."""

    def save(image, name="map.fits", **keywords):
        cards = {key: keywords.pop(key) for key in list(keywords) if key.isupper()}
        enmap.write_fits(str(tmp_path / name), image, extra=cards)
        return Source(str(tmp_path / name), **keywords)

    return save


@pytest.mark.parametrize("flip", [np.s_[...], np.s_[..., ::-1, :], np.s_[..., ::-1]])
def test_the_order_of_the_axes_does_not_change_the_sky(save, flip):
    for source in save(SKY[flip], "map.fits.gz", BUNIT="uK"), array(SKY[flip]):
        sky = read_sky_map(source)
        assert_array_equal(sky.values, SPHERE.flattened(SKY))
        assert_array_equal(shaped(sky), SKY[flip])
        assert sky.frame == "equatorial"


@pytest.mark.parametrize(
    ("keywords", "sign"),
    [
        (STOKES_AXIS | {"POLCCONV": "IAU"}, -1),
        (STOKES_AXIS | {"POLCCONV": "COSMO"}, 1),
        (STOKES_AXIS | {"convention": "IAU"}, -1),
        ({"BUNIT": "uK", "POLCCONV": "IAU"}, -1),  # pixell ignores this card without a STOKES axis.
        ({"BUNIT": "uK"}, 1),
    ],
)
def test_the_sign_of_u(save, keywords, sign):
    assert_array_equal(shaped(read_sky_map(save(SKY, **keywords))), SKY * [[[1]], [[1]], [[sign]]])


@pytest.mark.parametrize(
    ("image", "keywords", "kind"),
    [
        (SKY, STOKES_AXIS, "unknown convention"),
        (SKY, {}, "unknown unit"),
        (SKY, {"ordering": "ring"}, "inapplicable fact"),
        (SKY[1:], {"BUNIT": "uK"}, "unknown columns"),
        (enmap.enmap([SKY[0]] * 4), {"BUNIT": "uK"}, "unknown columns"),
        (SKY, STOKES_AXIS | {"CRVAL3": -5.0}, "unknown columns"),
        (SKY * np.nan, {"BUNIT": "uK"}, "empty map"),
    ],
)
def test_an_unclear_map_is_refused(save, image, keywords, kind):
    with refused(kind):
        read_sky_map(save(image, **keywords))


def test_two_planes_are_q_and_u_in_an_array_but_a_file_must_say_so(save):
    with refused("unknown columns", "field = [0, 1]"):
        read_sky_map(save(SKY[1:], units="uK"))
    for source in array(SKY[1:]), save(SKY[1:], units="uK", field=(0, 1)):
        assert_array_equal(shaped(read_sky_map(source))[1:], SKY[1:])


def test_a_stokes_axis_says_which_planes_it_holds(save):
    sky = read_sky_map(save(SKY[1:] / 1e6, CTYPE3="STOKES", CRVAL3=2.0, POLCCONV="IAU", BUNIT="K"))
    assert_allclose(shaped(sky), [SKY[0] * np.nan, SKY[1], -SKY[2]])


def test_each_map_of_a_stack_can_be_read(save):
    stack = enmap.ndmap(np.arange(1, 9).reshape(2, 4, 1, 1, 1) * SKY, WCS)
    stokes_first = save(np.moveaxis(stack, 2, 0), "b.fits", CTYPE5="STOKES", POLCCONV="COSMO")
    for source in save(stack), array(stack), stokes_first:
        sources = maps_in(source.stating({"units": "uK"}))
        assert sources.shape == (2, 4)
        assert_array_equal(shaped(read_sky_map(sources[1, 2])), stack[1, 2])
    with refused("unknown columns", "field = [0, 1, 2]"):
        read_sky_map(save(stack))
    assert maps_in(save(SKY)).shape == ()
    assert_array_equal(mcsim.read_map(save(stack).file, units="uK"), stack)


def test_stokes_parameters_in_three_hdus_go_by_their_names(tmp_path):
    header = WCS.to_header()
    header.update(BUNIT="uK", POLCCONV="IAU")
    planes = {"U": SKY[2], "IVAR": POSITIVE[0], "I": SKY[0], "Q": SKY[1]}
    hdus = [fits.ImageHDU(plane, header, name) for name, plane in planes.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path := str(tmp_path / "three.fits"))
    assert_array_equal(shaped(read_sky_map(Source(path))), [SKY[0], SKY[1], -SKY[2]])
    assert_array_equal(
        read_ivar(Source(path, hdu="IVAR", units="uK^-2"), PATCH).values[0], flat(POSITIVE[0])
    )
    assert geometry_of_file(path).grid() == SPHERE


def flat(image):
    """The part of a whole-sky image that lies in the patch, in mcsim's order."""
    return PATCH.flattened(np.asarray(image[BOX]))


def test_a_plain_array_must_have_the_shape_of_the_grid(tmp_path):
    np.save(path := str(tmp_path / "map.npy"), np.asarray(SKY[BOX]))
    fits.writeto(image := str(tmp_path / "map.fits"), np.asarray(SKY[BOX]))
    for source in array(np.asarray(SKY[BOX])), Source(path, units="uK"), Source(image, units="uK"):
        sky = read_sky_map(source, PATCH)
        assert_array_equal(sky.values, flat(SKY))
        assert sky.frame is None
        assert sky.is_plain
    for wrong in np.asarray(SKY), flat(SKY):
        with refused("wrong shape", "8, 10"):
            read_sky_map(array(wrong), PATCH)
    with refused("wrong shape"):
        read_sky_map(array([SKY[0], SKY[1, ::-1]]))
    assert checksum(array(SKY[0, :4] * 0).file) != checksum(array(SKY[0, 1:5] * 0).file)


@pytest.mark.parametrize("corners", [[[3, 14], [11, 24]], [[0, 31], [5, 40]], [[2, 7], [9, 43]]])
def test_cropping_and_padding_agree_with_pixell(corners):
    part = enmap.extract_pixbox(SKY, corners)  # The last two wrap round at RA 180°.
    grid = grid_of(part)
    assert_array_equal(grid.shaped(on_grid(np.asarray(SKY), SPHERE, grid)), part)
    assert_array_equal(shaped(read_sky_map(array(SKY), grid)), part)
    assert_array_equal(grid.shaped(read_template(array(SKY), grid).values), part)
    padded = SPHERE.shaped(on_grid(np.asarray(part), grid, SPHERE))
    assert np.isfinite(padded).sum() == part.size
    assert_array_equal(padded[np.isfinite(padded)], SKY[np.isfinite(padded)])


def test_only_the_part_of_a_large_map_within_a_patch_is_held(save):
    large = enmap.ones(*enmap.fullsky_geometry(res=np.radians(0.25)), dtype=np.float32)
    patch, source = grid_of(large[300:310, 500:510]), save(large, units="uK")
    for form in source, large:
        GivenMaps.read(form, patch)  # This imports what is needed.
        tracemalloc.start()
        assert (GivenMaps.read(form, patch).values == 1).all()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < large.nbytes / 2


def test_other_pixels_are_refused_with_a_cure_that_works():
    shifted = enmap.ones(*enmap.fullsky_geometry(res=np.radians(10), variant="cc"))
    with refused("wrong grid", "0.5 of a pixel", "enmap.project(m, shape, wcs, order=1)"):
        read_weight_map(array(shifted), PATCH)
    assert read_weight_map(array(enmap.project(shifted, *SKY[BOX].geometry, order=1)), PATCH)
    finer = enmap.upgrade(POSITIVE[0], 3)
    with refused("wrong grid", "enmap.downgrade(m, 3)"):
        read_weight_map(array(finer), PATCH)
    with refused("wrong grid", "reproject.healpix2map"):
        read_template(array(np.ones(48)), PATCH)
    with refused("wrong grid", "sky.car"):
        read_template(array(SKY), Healpix(2))
    with refused("wrong grid", "noise.hits"):
        read_ivar(array(np.ones(48)), PATCH)
    with refused("no pixels"):
        read_weight_map(array(POSITIVE[0, :, :9]), PATCH)
    with refused("wrong frame", 'frame = "galactic"'):
        read_weight_map(array(POSITIVE[0]), PATCH, "galactic")


@pytest.mark.parametrize(("degrees", "rings"), [(2.5, "cc"), (10, "cc"), (20, "cc"), (5, None)])
@pytest.mark.parametrize("key", ["ivar", "hits", "variance", "inverse"])
def test_the_cure_for_noise_on_other_pixels_keeps_the_depth(key, degrees, rings):
    def noise(shape, wcs):
        """The values for a depth that is the same everywhere."""
        ivar = enmap.ones((3, *shape), wcs) * enmap.pixsizemap(shape, wcs)
        return {"ivar": ivar, "hits": ivar[0], "variance": 1 / ivar, "inverse": ivar}[key]

    def read(image):
        if key == "hits":
            return read_weight_map(array(image), PATCH, hits=True).values
        if key == "ivar":
            return read_ivar(array(image), PATCH).values
        return read_noise_matrix(array(image, inverse=key == "inverse"), PATCH).values

    other = enmap.upgrade(SKY[0], 2).geometry
    if rings:
        other = enmap.fullsky_geometry(res=np.radians(degrees), variant=rings)
    with refused("wrong grid") as caught:
        read(noise(*other))
    call = caught.value.notice.cure.rpartition(": ")[2].rstrip(".")
    shape, wcs = SKY[0][BOX].geometry
    cured = eval(call, {"enmap": enmap, "np": np, "m": noise(*other), "shape": shape, "wcs": wcs})
    assert_allclose(read(cured), read(noise(shape, wcs)), rtol=1e-9)


def test_a_matrix_given_as_ivar_is_not_taken_for_three_splits():
    matrix = enmap.ndmap(np.multiply.outer(np.diag([1, 0.5, 0.5]) + 0.01, POSITIVE[0]), WCS)
    for splits in 1, 3:
        with refused("unknown columns", "matrix", "field = [0, 4, 8]"):
            mcsim.Observation(car=SKY[BOX], noise={"ivar": matrix, "splits": splits})
    diagonal = read_ivar(array(matrix, field=(0, 4, 8)), PATCH).values
    assert_allclose(diagonal, np.outer([1.01, 0.51, 0.51], flat(POSITIVE[0])))
    assert mcsim.Observation(car=SKY[BOX], noise={"ivar": 1 + 0 * matrix, "splits": 3})


def test_a_map_with_no_unit_is_offered_the_unit_of_act(save):
    with refused("unknown unit", "--units uK"):
        read_sky_map(save(SKY))


def test_pixells_delayed_maps_are_refused_by_name_but_give_a_geometry(save):
    sky = enmap.read_map(save(SKY).file, delayed=True)
    for form in sky, {"file": sky}, [sky, sky]:
        with refused("delayed map", "map.fits"):
            GivenMaps.read(form, PATCH)
    for keys in {"mask": sky}, {"noise": {"ivar": [sky, sky], "splits": 2}}, {"maps": sky}:
        with refused("delayed map"):
            mcsim.Observation(car=sky, **keys)
    assert mcsim.Observation(car=sky).shape == SHAPE


def test_an_hdf_file_is_refused_with_the_call_that_converts_it(tmp_path):
    (path := tmp_path / "map.hdf").write_bytes(b"\x89HDF\r\n\x1a\n")
    with refused("wrong format", "enmap.read_map"):
        mcsim.read_map(path)


def test_hits_become_hits_per_area_and_a_mask_is_left_alone(save):
    source = save(enmap.pixsizemap(SHAPE, WCS) * POSITIVE[0])
    hits = read_weight_map(source, PATCH, hits=True).values
    assert_allclose(hits / flat(POSITIVE[0]), PATCH.mean_area)
    source = save((POSITIVE[0, 2:, ::-1] > 2).astype(np.uint8))
    assert_array_equal(mcsim.read_mask(source.file), POSITIVE[0, 2:, ::-1] > 2)
    assert not SPHERE.shaped(read_weight_map(source, SPHERE).values)[:2].any()


def test_a_healpix_mask_is_sampled_at_the_centres_through_a_change_of_frame():
    mask = 2 + np.array(hp.pix2vec(8, np.arange(768)))[2]
    dec, ra = np.asarray(SKY[BOX].posmap())
    theta, phi = hp.Rotator(coord="CG")(np.pi / 2 - dec.ravel(), ra.ravel())
    read = read_weight_map(array(mask, frame="galactic"), PATCH, "equatorial")
    assert_array_equal(PATCH.shaped(read.values).ravel(), mask[hp.ang2pix(8, theta, phi)])
    assert read.frame == "equatorial"


def test_the_holes_of_a_much_finer_mask_keep_their_area():
    mask = np.random.default_rng(2).random(12 * 64**2) > 0.1
    read = read_weight_map(array(mask), PATCH).values
    # Each pixel holds over 70 fine ones. Sampling would give only 0 and 1.
    assert np.abs(read - 0.9).max() < 4 * np.sqrt(0.09 / 70)


def test_a_car_mask_serves_healpix():
    band = enmap.ones(*enmap.band_geometry(np.radians([-30, 90]), res=np.radians(2), variant="cc"))
    for nside in 4, 32:
        z = hp.pix2vec(nside, np.arange(12 * nside**2))[2]
        is_clear = (np.abs(z + 0.5) > 0.03) & (z < 0.999)
        assert_array_equal(mcsim.read_mask(band, nside)[is_clear], z[is_clear] > -0.5)


def test_ivar_is_never_rescaled_or_negated(save):
    ivar = POSITIVE.copy()
    ivar[1, 5, 15], ivar[0, 6, 16] = 0, np.nan
    wanted = flat(np.where((ivar > 0).all(axis=0), ivar, 0))
    assert_array_equal(read_ivar(save(ivar, CTYPE3="STOKES", POLCCONV="IAU"), PATCH).values, wanted)
    single = read_ivar(save(1e12 * POSITIVE[0], BUNIT="K^-2"), PATCH)
    assert_allclose(single.values, np.outer([1, 0.5, 0.5], flat(POSITIVE[0])))
    assert "half" in single.description
    assert_array_equal(read_ivar(array(np.full(48, 2.0)), Healpix(2)).values[:, 0], [2, 1, 1])


@pytest.mark.parametrize("axes", [(2,), (3, 1), (1, 4, 1), (2, 3), (3, 3)])
def test_one_image_may_hold_the_ivar_of_each_split(save, axes):
    splits = next(length for length in axes if length > 1)
    stack = enmap.ndmap(np.random.default_rng(0).uniform(1, 9, (*axes, *SHAPE)), WCS)

    def simulated(ivar, splits=splits):
        return mcsim.Observation(car=SKY[BOX], noise={"ivar": ivar, "splits": splits}).simulate(0)

    wanted = simulated(list(stack.reshape(splits, -1, *SHAPE)))
    for form in stack, save(stack).file:
        assert_array_equal(simulated(form), wanted)
    with refused("unknown columns", f"splits = {splits}"):
        simulated(stack, 5)


@pytest.mark.parametrize(
    ("image", "keywords", "kind"),
    [
        (SKY, {}, "negative weights"),
        (1e12 * POSITIVE, {}, "implausible size"),
        (POSITIVE, {"BUNIT": "uK^2"}, "unknown unit"),
        (POSITIVE[:2], {}, "unknown columns"),
        (enmap.enmap([POSITIVE] * 3), {}, "unknown columns"),
        (0 * POSITIVE, {}, "empty map"),
    ],
)
def test_an_unclear_ivar_is_refused(save, image, keywords, kind):
    with refused(kind):
        read_ivar(save(image, **keywords), PATCH)


def test_the_noise_matrix_of_pixell(save):
    covariance = np.einsum("ayx,byx->yxab", SKY, SKY) / 900 + np.eye(3)
    inverse = enmap.ndmap(np.linalg.inv(covariance).transpose(2, 3, 0, 1), WCS)
    wanted = flat(covariance.transpose(2, 3, 0, 1)[np.triu_indices(3)])
    for source in save(inverse, BUNIT="uK^-2", inverse=True), array(inverse, inverse=True):
        assert_allclose(read_noise_matrix(source, PATCH).values, wanted)
    with refused("not symmetric"):
        read_noise_matrix(array(enmap.enmap([POSITIVE] * 3)), PATCH)


def test_large_matrices_are_in_the_order_of_the_users_pixels():
    variances, wanted = np.asarray(POSITIVE[BOX]).ravel(), flat(POSITIVE).ravel()
    dense = read_dense_covariance(array(np.diag(variances)), PATCH)
    assert_array_equal(dense.values.diagonal(), wanted)
    filtering = read_filter_matrix(array(sparse.diags_array(variances)), PATCH)
    assert_array_equal(filtering.values.diagonal(), wanted)


def test_a_foregrounds_maps_keep_their_own_pixels():
    template = read_amplitude_template(array(SKY), PATCH)
    assert_array_equal(shaped(template), SKY[1:])
    index, moved = (
        read_index_map(array(1 + 0 * SKY[0, rows])) for rows in ([slice(4), slice(1, 5)])
    )
    assert index.grid.shape == (4, 36)
    assert index.digest != moved.digest


def test_a_beam_with_equal_rows_does_not_hold_the_car_window():
    window = replace(SPHERE, window="top hat").mean_window(12)
    assert holds_pixel_window(window, window)
    assert not holds_pixel_window(window**3, window)


@pytest.mark.parametrize("part", [BOX, np.s_[..., ::-1, ::-1]])
def test_pixell_reads_back_what_is_written(part, tmp_path):
    image, path = SKY[part].copy(), str(tmp_path / "out.fits")
    image[:, 2, 3] = np.nan
    grid = grid_of(image)
    maps = with_marks(grid.flattened(np.asarray(image)), Marks(9))
    write_sky_map(path, maps, grid=grid, frame="equatorial", cards={"FILTERED": True})
    read = enmap.read_map(path)
    assert_array_equal(read, image)
    assert wcsutils.is_compatible(read.wcs, image.wcs)
    assert_allclose(np.exp(1j * read.posmap()), np.exp(1j * image.posmap()), atol=1e-12)
    sky = read_sky_map(Source(path))
    assert (sky.grid, sky.band_limit, sky.filtered) == (grid, 9, True)
    assert_array_equal(mcsim.read_map(path), image)


def test_the_spectra_of_pixells_public_map(public_data):
    sky = read_sky_map(Source(str(public_data / "car/MM_unlensed_071123.fits"), units="uK"))
    t, e, b = transforms.analysis(sky.values[..., None], sky.grid, 89)[:, 50**2 : 51**2, 0]
    pairs = (t, t), (e, e), (b, b), (t, e), (t, b), (e, b)
    spectra = [np.mean(first * second) for first, second in pairs]
    pixells = [3.5851341, 1.1999144e-3, 1.2179663e-3, 9.0324613e-3, 5.9838041e-4, -1.5964195e-5]
    assert_allclose(spectra, pixells, rtol=1e-7)


def test_the_other_public_files(public_data):
    folder = public_data / "car"
    mask = read_weight_map(Source(str(folder / "msk_car_small.fits")))
    assert mask.values @ mask.grid.areas() / (4 * np.pi) == pytest.approx(0.31709, abs=5e-6)
    three = folder / "mps_car_small.fits"
    assert_array_equal(
        shaped(read_sky_map(Source(str(three), units="uK"))),
        [fits.getdata(three, n) for n in range(3)],
    )
    (noise,) = map(str, folder.glob("noise_ST3*"))
    second = maps_in(Source(noise, units="uK"))[1, 0]
    assert_array_equal(shaped(read_sky_map(second)), fits.getdata(noise)[1, 0])
    with refused("wrong projection", "CEA"):
        geometry_of_file(str(folder / "surveyMask.fits.gz"))
