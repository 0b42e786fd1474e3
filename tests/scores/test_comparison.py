import math

import numpy as np
import pytest
from scipy import stats

import hybrida as hd
from hybrida.scores import paired_interval

A, B = np.array([1.2, 2.9, 2.2, 4.6, 3.0]), np.array([1.0, 2.1, 2.3, 3.5, 2.4])


def test_difference_matches_scipy():
    expected = stats.ttest_rel(A, B).confidence_interval(0.9)
    assert paired_interval(A, B, level=0.9) == pytest.approx((A.mean() - B.mean(), *expected))


def test_ratio_ends_where_a_paired_test_would_reject_it():
    value, low, high = paired_interval(A, B, "ratio")
    assert low < value == pytest.approx(A.mean() / B.mean()) and value < high
    for end in (low, high):
        assert stats.ttest_rel(A, end * B).pvalue == pytest.approx(0.05)


def test_ratio_of_proportional_scores_is_exact_and_that_to_noise_unbounded():
    assert paired_interval(3 * B, B, "ratio") == pytest.approx((3, 3, 3))
    assert paired_interval(A, B - 2.2, "ratio")[1:] == (-math.inf, math.inf)


@pytest.mark.parametrize("a, b", [([1], [2]), ([1, 2], [1, 2, 3]), ([1, math.inf], [1, 2])])
def test_unusable_scores_are_refused(a, b):
    with pytest.raises(hd.InputError):
        paired_interval(a, b)
