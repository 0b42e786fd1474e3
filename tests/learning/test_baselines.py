import pytest
import torch
from torch.testing import assert_close

from hybrida.learning.baselines import Autoregression, delay_embedding, interpolate_gaps

NAN = torch.nan


def test_gaps_are_filled_linearly_and_the_ends_held():
    y = torch.tensor([NAN, 1, NAN, NAN, 7, NAN]).unsqueeze(-1)
    assert interpolate_gaps(y).flatten().tolist() == [1, 1, 3, 5, 7, 7]


def test_delays_are_earlier_rows():
    y = torch.tensor([[1.0, 10], [2, 20], [3, 30]])
    assert delay_embedding(y, 5)[-1].tolist() == [3, 30, 2, 20, 1]


def test_an_autoregression_continues_a_sine_across_a_gap():
    y = torch.sin(torch.arange(200).double() * torch.pi / 5).unsqueeze(-1)
    model, gappy = Autoregression.fit(y, 2), y.clone()
    gappy[49:51] = NAN
    assert_close(model.forecasts(gappy, 3)[50], y[51:54])


def test_persistence_never_looks_ahead():
    y = torch.tensor([1, NAN, 5]).unsqueeze(-1)
    assert Autoregression.persistence(y).forecasts(y, 1).flatten().tolist() == pytest.approx(
        [1, 1, 5]
    )
