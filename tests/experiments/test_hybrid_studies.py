import pytest

from experiments import hybrids


def test_found_equations_are_compared_term_by_term():
    true = {"x": {"x": -10.0, "y": 10.0}, "y": {"x z": -1.0}}
    near = {"x": {"x": -10.3, "y": 10.1}, "y": {"x z": -1.0, "y": 0.1}}
    assert hybrids.discrepancy(near, true) == pytest.approx((0, 1, 0.03))
    misplaced = {"x": {"x": -10.0, "y": 10.0, "x z": -1.0}, "y": {}}
    assert hybrids.discrepancy(misplaced, true) == (1, 1, 1.0)
