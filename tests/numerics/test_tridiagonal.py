import pytest
import torch
from torch.testing import assert_close

from hybrida.numerics.tridiagonal import solve_five_point


@pytest.mark.parametrize(("a", "b"), [(4, 3), (1, 5), (5, 1)])
def test_the_solution_satisfies_the_stencil(a, b):
    generator = torch.Generator().manual_seed(0)
    centre, down, across, rhs = (
        torch.rand(2, *shape, generator=generator, dtype=torch.float64)
        for shape in [(a, b), (a - 1, b), (a, b - 1), (a, b)]
    )
    x = solve_five_point(centre + 4, down, across, rhs)
    image = (centre + 4) * x
    image[:, 1:] -= down * x[:, :-1]
    image[:, :-1] -= down * x[:, 1:]
    image[..., 1:] -= across * x[..., :-1]
    image[..., :-1] -= across * x[..., 1:]
    assert_close(image, rhs)
