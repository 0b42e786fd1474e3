import pytest
import torch
from torch.testing import assert_close

from hybrida.numerics.scan import linear_recurrence


@pytest.mark.parametrize("matrix", [False, True])
@pytest.mark.parametrize("rows", [1, 2, 7, 12])
def test_equals_the_loop_with_its_gradient(rows, matrix):
    generator = torch.Generator().manual_seed(rows)
    shapes = [(rows, 3, 3) if matrix else (rows, 3), (2, rows, 3), (4, 1, 3)]
    inputs = [torch.randn(s, generator=generator).double().requires_grad_() for s in shapes]
    gain, drive, x = inputs
    states = []
    for k in range(rows):
        x = (x @ gain[k].T if matrix else x * gain[k]) + drive[:, k]
        states.append(x)
    results = torch.stack(states, -2), linear_recurrence(*inputs, matrix=matrix)
    assert_close(*((x, torch.autograd.grad(x.sin().sum(), inputs)) for x in results))


def test_a_constant_gain_gives_the_geometric_series():
    x = linear_recurrence(torch.tensor([0.5]), torch.ones(5, 1))
    assert_close(x[:, 0], 2 - 0.5 ** torch.arange(5))
