import pytest
import torch

from hybrida.numerics import chebyshev
from hybrida.numerics.gram import gram_root


@pytest.mark.parametrize("bound", [0.01, 0.3, chebyshev.USUAL, chebyshev.WIDEST, 50.0])
def test_the_series_for_the_inverse_root_reaches_rounding_error(bound):
    factor = torch.randn(300, 12, 2, generator=torch.Generator().manual_seed(0)).double()
    gram = factor @ factor.mT
    gram *= 0.98 * bound / torch.linalg.matrix_norm(gram, keepdim=True)
    matrix = gram + torch.eye(12)
    root, log_det = gram_root(gram)
    roots = [root] + [chebyshev.compilable_series(gram)] * (bound <= chebyshev.USUAL)
    for each in roots:
        torch.testing.assert_close(each @ each, matrix.inverse(), rtol=0, atol=1e-13)
    torch.testing.assert_close(log_det, matrix.logdet(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("bound", [0.01, 1.0, 20.0])
def test_the_applied_series_has_the_values_and_gradients_of_a_decomposition(bound):
    generator = torch.Generator().manual_seed(0)
    factor, rows, *weights = (
        torch.randn(2, 3, size, 5, generator=generator).double() for size in (7, 2, 2, 2)
    )
    factor *= bound**0.5 / torch.linalg.matrix_norm(factor, keepdim=True)
    inputs = factor.requires_grad_(), rows.requires_grad_()
    values, vectors = torch.linalg.eigh(factor.mT @ factor + torch.eye(5))
    dense = tuple(rows @ vectors * values.unsqueeze(-2) ** p @ vectors.mT for p in (-0.5, -1))
    series = chebyshev.applied_series(factor.mT @ factor, rows, bound, 1e-16)
    torch.testing.assert_close(series, dense, rtol=0, atol=1e-13)
    gradients = (torch.autograd.grad(each, inputs, weights) for each in (series, dense))
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-10)
