import pytest
import torch

from hybrida.learning.soap import SOAP
from tests.methods.linear import seeded


@pytest.mark.parametrize("shape", [(4,), (4, 20)], ids=["whole", "by axes"])
def test_steps_are_white_however_correlated_the_gradients(shape):
    generator, weight = seeded(), torch.zeros(shape)
    mixing = torch.eye(4) + 2  # its variances span a factor of 81, across the axes
    optimizer, steps = SOAP([weight], lr=1.0, betas=(0.0, 0.99)), []
    for _ in range(1000):
        weight.grad = mixing @ torch.randn(shape, generator=generator)
        optimizer.step()
        steps.append(weight.reshape(4, -1).clone())
        weight.zero_()
    torch.testing.assert_close(torch.cat(steps[500:], 1).cov(), torch.eye(4), atol=0.2, rtol=0)
