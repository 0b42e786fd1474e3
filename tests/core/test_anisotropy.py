import math

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import seeded


@pytest.mark.parametrize("kind", [hd.Kernel, hd.Stationary])
def test_a_turned_field_has_its_long_length_along_the_angle(kind):
    cov = kind(hd.Grid((12, 12)), [3.0, 1.2], angle=math.pi / 4)
    like = torch.zeros(5000, 144, dtype=torch.float64)
    centre, along, across = 5 * 12 + 5, 6 * 12 + 6, 6 * 12 + 4
    expected = torch.tensor([0, -2 / 3.0**2, -2 / 1.2**2]).exp().double()
    assert_close(cov.dense(like)[centre, [centre, along, across]], expected, atol=1e-4, rtol=0)
    sample = cov.sample(like, seeded())[:, [centre, along, across]].T.cov()[0]
    assert_close(sample, expected, atol=0.06, rtol=0)


def test_the_angle_has_a_gradient():
    x = torch.randn(64, generator=seeded(), dtype=torch.float64)

    def product(angle):
        return hd.Stationary(hd.Grid((8, 8), True), [1.5, 0.8], angle=angle).multiply(x)

    assert torch.autograd.gradcheck(product, torch.tensor(0.4).double().requires_grad_())


def test_an_angle_needs_two_axes():
    with pytest.raises(hd.InputError, match="two or more axes"):
        hd.Stationary(hd.Ring(8), 2.0, angle=0.3)
