import pytest
import torch

import hybrida as hd


def test_rmse_is_the_time_mean_of_the_spatial_rms_after_burn_in():
    errors = torch.tensor([[99.0, 99.0], [1.0, 7.0], [1.0, 1.0]])
    assert hd.scores.rmse(errors, torch.zeros(3, 2), burn_in=1) == 3


def test_valid_time_ends_where_the_error_passes_half_of_saturation():
    errors = hd.scores.forecast_error(lambda x: x + 1, torch.zeros(4, 6, 2))
    assert errors.tolist() == [0, 1, 2, 3, 4, 5]
    assert hd.scores.valid_time(errors, 2.5 * 2**0.5) == pytest.approx(2.5)
    assert hd.scores.valid_time(errors, 100.0) == 5


def test_a_forecast_that_blows_up_is_no_longer_valid():
    errors = hd.scores.forecast_error(lambda x: x * torch.nan, torch.zeros(1, 3, 1))
    assert hd.scores.valid_time(errors, 1.0) == 0
