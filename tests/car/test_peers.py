"""PCL on CAR against pixell's pseudo-spectra and NaMaster's stored band powers."""

import numpy as np
import pytest
from car_dense import Image
from car_grids import BAND, PATCH, SPHERE
from data import make_namaster_car as stored

import mcsim


def relative(found, wanted):
    """The differences of six spectra ab, over sqrt(C^aa C^bb)."""
    autos = np.sqrt(np.abs(wanted[:3]))
    return np.abs(found - wanted) / (autos[[0, 1, 2, 0, 0, 1]] * autos[[0, 1, 2, 1, 2, 2]])


@pytest.mark.parametrize("name", stored.CASES)
def test_band_powers_are_namasters_on_clenshaw_curtis_rings(name):
    sky, keys, _ = stored.case(name)
    estimator = mcsim.pcl(sky, deconvolve=name not in stored.COUPLED, **keys)
    found = np.asarray(estimator(sky.simulate(stored.INDEX)))
    assert relative(found, np.load(stored.STORED)[name]).max() < 1e-9


@pytest.mark.parametrize("table", [BAND, PATCH, SPHERE], ids=["band", "patch", "sphere"])
def test_pseudo_spectra_are_pixells(table):
    from pixell import curvedsky, enmap

    image, variant = Image(table), table.get("rings", "fejer1")
    shape, wcs = enmap.fullsky_geometry(res=image.step, variant=variant)
    first = np.rint(enmap.sky2pix(shape, wcs, [image.dec[0, 0], image.ra[0, 0]], safe=False))
    wcs.wcs.crpix -= first[::-1]
    weight = 1.5 + image.xyz[0]
    sky = mcsim.Observation(car=table, lmax=12, mask=weight, r=0.5, precision="double")
    maps = sky.simulate(0)
    alm = curvedsky.map2alm(
        enmap.enmap(weight * np.array(maps), wcs), lmax=12, method="cyl", niter=0
    )
    wanted = curvedsky.alm2cl(alm[:, None], alm[None])[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2], 2:]
    found = mcsim.pcl(sky, deconvolve=False, remove_dipole=False)(maps)
    assert relative(np.asarray(found), wanted).max() < 1e-11
