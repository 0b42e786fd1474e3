import pytest
import torch

import hybrida as hd

N = 1_000_000


def huge():
    return hd.StateSpace(lambda x: x, prior=hd.Gaussian(torch.zeros(N), 1.0), obs_noise=1.0)


@pytest.mark.parametrize(
    "method",
    [
        hd.KalmanFilter(),
        hd.OptimalInterpolation(),
        hd.EnKF(4, localization=hd.GaspariCohn(2.0)),
        hd.QualityControl(hd.KalmanSmoother()),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_dense_method_on_a_million_variables_is_refused_with_an_alternative(method):
    with pytest.raises(hd.InputError, match=r"1,000,000 variables.* TB, .*LETKF"):
        method(huge(), torch.zeros(1, N))


def test_an_ensemble_filter_on_as_many_is_not():
    assert hd.ETKF(3)(huge(), torch.zeros(1, N)).mean.shape == (1, N)
