import math

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import hybrida as hd
from hybrida import scores
from tests.methods.linear import seeded


def draw(*shape):
    return torch.randn(shape, generator=seeded(), dtype=torch.float64)


def test_exponents_of_a_linear_map_are_those_of_its_eigenvalues():
    matrix = torch.tensor([[0.2, 1, 5], [0, -1.5, 2], [0, 0, 0.7]], dtype=torch.float64)
    found = scores.lyapunov_spectrum(
        lambda x: x @ matrix.T, 0 * draw(2, 3), 20, dt=0.5, count=2, spin_up=40
    )
    assert_close(found, 2 * matrix.new_tensor([[1.5, 0.7]] * 2).log())


def test_lorenz63_has_its_published_exponents_which_sum_to_its_divergence():
    model = hd.models.Lorenz63(0.02, 2)
    starts = hd.rollout(lambda x, time: model(x), 10 * draw(128, 3), 1000)[:, -1]
    found = scores.lyapunov_spectrum(model, starts, 250, dt=0.04, spin_up=60)
    assert_close(found.mean(0).tolist(), [0.906, 0.0, -14.572], atol=0.06, rtol=0)
    assert (found.sum(-1) + 10 + 1 + 8 / 3).abs().max() < 0.01


def test_exponents_of_a_run_that_blows_up_are_refused():
    with pytest.raises(hd.DivergenceError, match=r"batch entry \(1,\)"):
        scores.lyapunov_spectrum(torch.square, torch.tensor([[0.5], [9.0]]), 20)


def test_waves_put_their_power_at_their_wavenumbers():
    angle = torch.arange(16, dtype=torch.float64) * 2 * math.pi / 16
    line = scores.power_spectrum(2 + 3 * (5 * angle).sin() + (8 * angle).cos())
    assert_close(line.tolist(), [4.0, 0.0, 0.0, 0.0, 0.0, 4.5, 0.0, 0.0, 1.0])
    plane = scores.power_spectrum((3 * angle + 4 * angle[:8, None]).sin().flatten(), (8, 16))
    assert plane[5].item() == pytest.approx(0.5) == plane.sum().item()
    odd = draw(3, 15)
    assert_close(scores.power_spectrum(odd).sum(-1), odd.square().mean(-1))


def test_wasserstein_distance_matches_scipy():
    a, b = draw(30, 2), draw(2, 42, 2).exp()
    b[1, 3, 0] = torch.nan
    found = scores.wasserstein_distance(a, b)
    expected = [stats.wasserstein_distance(a[:, i], b[0, :, i]) for i in range(2)]
    assert found[0].tolist() == pytest.approx(expected)
    assert found[1].isinf().tolist() == [True, False]


def test_blow_up_share_counts_the_starts_outside_the_basin():
    starts = torch.tensor([[0.5], [-0.9], [1.0], [1.1], [-3.0]])
    assert scores.blow_up_share(torch.square, starts, 50).item() == pytest.approx(0.4)
    assert scores.blow_up_share(torch.square, starts, 1, bound=5).item() == pytest.approx(0.2)
    assert scores.blow_up_share(torch.sqrt, starts, 3).item() == pytest.approx(0.4)
