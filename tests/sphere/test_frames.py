import itertools

import healpy as hp
import numpy as np
import pytest

from mcsim.grids.frames import rotation

LETTERS = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}


@pytest.mark.parametrize(("source", "target"), list(itertools.product(LETTERS, repeat=2)))
def test_rotation_matches_healpy(source, target):
    expected = hp.Rotator(coord=[LETTERS[source], LETTERS[target]]).mat
    np.testing.assert_allclose(rotation(source, target), expected, atol=1e-6)


def test_ecliptic_pole_in_galactic_coordinates():
    longitude, latitude = hp.vec2ang(rotation("ecliptic", "galactic") @ [0, 0, 1], lonlat=True)
    np.testing.assert_allclose([longitude[0], latitude[0]], [96.38, 29.81], atol=0.005)
