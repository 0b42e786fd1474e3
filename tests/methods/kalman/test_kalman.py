import numpy as np
import pytest
import torch

import hybrida as hd
from hybrida.data import sample_path
from tests.methods.contract import Case, Contract, cases


class TestContract(Contract):
    case = cases(
        Case("filter", hd.KalmanFilter, hd.KalmanFilter),
        Case("smoother", hd.KalmanSmoother, hd.KalmanSmoother, smoother=True),
        Case("perfect", hd.KalmanSmoother, hd.KalmanSmoother, smoother=True, model_noise=False),
    )


def test_nile_matches_the_published_figures():
    y = torch.tensor(np.loadtxt(sample_path("nile"), delimiter=",", skiprows=1)[:, 1:])
    prior = hd.Gaussian([1000.0], 1e6)
    system = hd.StateSpace(lambda x: x, prior=prior, obs_noise=15099, model_noise=1469.1)
    filtered, smoothed = hd.KalmanFilter()(system, y), hd.KalmanSmoother()(system, y)
    y[20:40] = y[60:80] = torch.nan
    found = [
        (filtered.log_likelihood, -640.3805408207),
        (hd.KalmanFilter()(system, y).log_likelihood, -388.4219399199),
        (filtered.mean[-1], 798.370293),
        (filtered.var[-1], 4032.157942),
        (smoothed.mean[0], 1111.219863),
        (smoothed.var[0], 4015.964937),
    ]
    for ours, published in found:
        assert ours.item() == pytest.approx(published, rel=1e-8)
