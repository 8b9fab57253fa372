"""Simulated maps state their band limit, and lose it on the safe side."""

import copy
import pickle

import astropy.units as u
import healpy as hp
import numpy as np
import pytest

from mcsim.io.objects import Marks, band_limit_of, with_marks

PLAIN = np.random.default_rng(0).normal(size=(2, 3, 48))


def overwritten(maps):
    maps[0] = PLAIN[0]
    return maps


def added_to_a_view(maps):
    view = maps[0, 1]
    view += PLAIN[0, 0]
    return maps


def scaled_in_place(maps):
    maps /= 1000
    maps[:, 0] += 100
    maps[..., :3] = np.nan
    return maps


def copied_into(maps):
    np.copyto(maps, PLAIN)
    return maps


KEEPING = [
    lambda maps: maps[1, 1:],
    lambda maps: maps[[1, 0]],
    lambda maps: [maps[0], maps[1]],
    lambda maps: np.stack([maps[0], maps[1]]),
    lambda maps: np.concatenate([maps, maps]),
    lambda maps: maps.astype(np.float32),
    lambda maps: np.moveaxis(maps, 0, 1),
    lambda maps: maps.mean(axis=0),
    lambda maps: (maps[0] - maps[1]) / 2,
    lambda maps: maps * [[1], [1], [-1]] + 100,
    lambda maps: 1e-6 * maps * u.K,
    lambda maps: (maps * (1e-3 * u.mK)).to(u.K)[0].copy(),
    lambda maps: u.uK * maps,
    lambda maps: pickle.loads(pickle.dumps(maps * u.uK)),
    lambda maps: pickle.loads(pickle.dumps(maps)),
    copy.copy,
    copy.deepcopy,
    np.copy,
    scaled_in_place,
]
LOSING = [
    lambda maps: maps + PLAIN,
    lambda maps: maps * u.uK + PLAIN * u.uK,
    lambda maps: maps * PLAIN[0, 0],
    lambda maps: maps * maps,
    lambda maps: 1 / maps,
    lambda maps: maps.clip(-1, 1),
    lambda maps: maps.sum(axis=-1),
    lambda maps: [maps[0], PLAIN[1]],
    lambda maps: np.stack([maps[0], PLAIN[1]]),
    lambda maps: np.where(PLAIN > 0, maps, 0),
    lambda maps: hp.ud_grade(maps[0], 1),
    lambda maps: hp.ma(maps[0]) + PLAIN[0],
    np.zeros_like,
    np.array,
    overwritten,
    added_to_a_view,
    copied_into,
]


@pytest.mark.parametrize("change", KEEPING + LOSING)
def test_the_fact_survives_only_what_adds_no_smaller_scales(change):
    changed, wanted = change(with_marks(PLAIN.copy(), Marks(4))), change(PLAIN.copy())
    assert band_limit_of(changed) == (4 if change in KEEPING else None)
    np.testing.assert_array_equal(np.asarray(changed), np.asarray(wanted))
    assert getattr(changed, "unit", None) == getattr(wanted, "unit", None)


def test_a_sum_has_the_higher_limit_and_a_copy_has_its_own():
    maps = with_marks(PLAIN.copy(), Marks(4))
    assert band_limit_of(maps + with_marks(PLAIN, Marks(5))) == 5
    overwritten(maps.copy())
    assert band_limit_of(maps) == 4
    assert type(maps.std()) is np.float64
