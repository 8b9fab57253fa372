import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcsim.inference.moments import Moments


@given(st.lists(st.integers(0, 200), max_size=6), st.sampled_from([0.0, 1e7]))
def test_any_division_of_the_rows_gives_the_two_pass_moments(cuts, offset):
    rows = np.random.default_rng(0).gamma(2, size=(200, 3))
    total = Moments.empty(3, covariance=True)
    for part in np.split(rows + offset, sorted(cuts)):
        moments = Moments.empty(3, covariance=True)
        for half in np.array_split(part, 2):
            moments.add(half)
        total.merge(moments)
    np.testing.assert_allclose(total.mean, rows.mean(axis=0) + offset, rtol=1e-14)
    np.testing.assert_allclose(total.skewness, stats.skew(rows), atol=1e-7)
    np.testing.assert_allclose(total.excess_kurtosis, stats.kurtosis(rows), atol=1e-6)
    np.testing.assert_allclose(total.take_covariance(), np.cov(rows.T), atol=1e-7)
