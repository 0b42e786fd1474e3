import numpy as np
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


def test_scores_take_any_container_and_skip_what_is_masked():
    assert hd.scores.rmse([[1.0], [2.0]], np.zeros((2, 1))) == 1.5
    truth = np.ma.masked_equal([3.0, -999.0], -999)
    first, second = hd.scores.crps_gaussian([1.0, 1.0], [0.0, 0.0], truth)
    assert first == 2 and second.isnan()
