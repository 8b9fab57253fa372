import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcsim.backends import threads
from mcsim.backends.simd import normals
from mcsim.backends.simd.lanes import store
from mcsim.observation.streams import Stream


def plain_philox(counter, key):
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        (hi0, lo0), (hi1, lo1) = divmod(a * 0xD2511F53, 2**32), divmod(c * 0xCD9E8D57, 2**32)
        a, b, c, d = hi1 ^ b ^ k0, lo1, hi0 ^ d ^ k1, lo0
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return a, b, c, d


def plain_box_muller(radial, angular):
    radius = np.sqrt(-2 * np.log(float(np.float32(radial) + np.float32(0.5)) / 2**32))
    angle = np.pi * (((2 * angular + 1 + 2**31) % 2**32) - 2**31) / 2**32
    return radius * np.cos(angle) * (-1) ** (angular >> 31), radius * np.sin(angle)


def test_the_reference_is_the_published_philox():
    assert plain_philox((0, 0, 0, 0), (0, 0)) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)


@given(st.integers(0, 2**63), st.integers(0, 2**40), st.sampled_from([1, 16]), st.integers(0, 70))
def test_a_deviate_is_the_documented_function_of_seed_index_and_position(seed, first, width, at):
    stream = Stream(seed, range(first, first + width)).branch("noise")
    index = first + width - 1
    words = plain_philox((at // 4, 0, index % 2**32, index >> 32), stream.key)
    wanted = [*plain_box_muller(*words[:2]), *plain_box_muller(*words[2:])][at % 4]
    assert stream.normals(71, np.float64)[at, -1] == pytest.approx(wanted, abs=3e-6)


def test_the_extreme_words_give_finite_deviates():
    """A campaign draws 1e10 words or more, so it meets every one."""

    @numba.njit
    def transform(radial, angular, out):
        run = normals._empty_run()
        run[0][::2], run[0][1::2] = radial, angular
        normals._find_radii(*run)
        first, second = normals._two_normals(run, 0)
        store(out, 0, first)
        store(out, 1, second)

    words = [0, 1, 2, 3, 2**23, 2**24, 2**30, 2**31 - 1, 2**31, 3037000499, 3 * 2**30]
    words += [2**32 - k for k in (1, 2, 128, 129, 256)]
    for angular in words:
        out = np.empty((2, 16), np.float32)
        transform(np.array(words, np.uint32), np.full(16, angular, np.uint32), out)
        wanted = [plain_box_muller(radial, angular) for radial in words]
        np.testing.assert_allclose(out.T, wanted, atol=4e-6)


@pytest.mark.parametrize("first", [0, 3])
@pytest.mark.parametrize("noisy", [[0], [28, 29], [31], [32, 99], [64]])
def test_noise_reaches_lone_pixels_among_those_without_any(noisy, first):
    deviates, sigma = np.empty((first + 100, 16), np.float32), np.zeros(100)
    normals.draw(deviates, (1, 2), range(16))
    maps, sigma[noisy] = np.zeros((100, 16), np.float32), 2
    normals.draw(maps, (1, 2), range(16), sigma, first)
    assert np.array_equal(maps, sigma[:, None] * deviates[first:])


def test_deviates_are_normal_and_streams_independent():
    one, other = (Stream(1, range(16)).branch(name).normals(2**16, np.float32) for name in "ab")
    assert stats.kstest(one.ravel(), "norm").pvalue > 1e-3
    for a, b in [(one, other), (one[1:], one[:-1]), (one[:, 1:], one[:, :-1])]:
        assert abs(np.mean(a * b)) < 4 / np.sqrt(a.size)


def test_threads_and_the_band_limit_change_no_mode():
    with threads.using(3):
        more = Stream(5, range(32, 48)).unit_modes(20, np.float32)
    assert np.array_equal(more[:, :121], Stream(5, range(32, 48)).unit_modes(10, np.float32))
