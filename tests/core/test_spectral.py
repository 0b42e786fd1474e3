import pytest
import torch
from torch.testing import assert_close

import hybrida as hd


def states(count, n=6):
    return torch.randn(count, n, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("count", [4, 30])
def test_climate_covariance_is_the_scaled_sample_covariance(count):
    x = states(count)
    assert_close(hd.climate_covariance(x.view(2, -1, 6), 0.1).dense(x), 0.1 * x.T.cov())
    leading = torch.linalg.eigvalsh(hd.climate_covariance(x, rank=2).dense(x))
    assert_close(leading[-2:], torch.linalg.eigvalsh(x.T.cov())[-2:])


def test_on_a_grid_it_is_averaged_over_all_shifts():
    x, grid = states(5, 12), hd.Grid((3, 4), periodic=True)
    shifted = [x.view(5, 3, 4).roll((i, j), (1, 2)).flatten(1) for i in range(3) for j in range(4)]
    expected = torch.stack([each.T.cov() for each in shifted]).mean(0)
    cov = hd.climate_covariance(x, grid=grid)
    assert_close((cov.dense(x), cov.multiply(x)), (expected, x @ expected))
    assert_close(cov.diagonal(x), expected.diag())


def test_a_gaussian_spectrum_gives_a_gaussian_correlation():
    ring, like = hd.Ring(64), states(1, 64)
    cov = hd.Spectral(ring, lambda k: torch.exp(-((torch.pi * 4 * k) ** 2)), var=2.0)
    assert_close(cov.dense(like), 2 * torch.exp(-((ring.distances() / 4) ** 2)))


def test_a_spectrum_needs_a_periodic_grid():
    with pytest.raises(hd.InputError, match="periodic"):
        hd.Spectral(hd.Grid([4]), torch.ones(4))
