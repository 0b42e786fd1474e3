"""Observations far sharper than the forecast give the Kalman filter's result, or a warning."""

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import seeded

KINDS = [hd.ETKF, hd.EnKF, hd.DEnKF, hd.SerialEnKF, hd.IEnKS, hd.EnKS, hd.EnsembleSmoother]


def run(method, var, copies):
    prior = hd.Gaussian(torch.zeros(2).double(), 1.0)
    system = hd.StateSpace(lambda x: x, hd.Selection([0, 1] * copies), prior=prior, obs_noise=var)
    estimate = method(system, torch.full((1, 2 * copies), 3.0).double(), generator=seeded())
    return estimate.mean, estimate.log_likelihood


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("copies", [1, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_ten_orders_of_magnitude_leave_the_right_values(kind, copies):
    found = run(kind(8, sampling=hd.Sampling("covariance")), 1e-10, copies)
    assert_close(found, run(hd.KalmanFilter(), 1e-10, copies), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_fourteen_are_right_or_warned_of(kind):
    method = kind(8, sampling=hd.Sampling("covariance"))
    if kind is hd.SerialEnKF:
        assert_close(run(method, 1e-14, 1), run(hd.KalmanFilter(), 1e-14, 1))
    else:
        with pytest.warns(UserWarning, match="1e\\+14 times smaller"):
            run(method, 1e-14, 1)
