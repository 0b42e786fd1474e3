"""The linear algebra and the searches under the variational methods."""

import pytest
import torch
from torch.testing import assert_close

from hybrida.numerics.cost import Chain, Cost
from hybrida.numerics.hamiltonian import crossover
from hybrida.numerics.lbfgs import LBFGS
from hybrida.numerics.least_squares import GaussNewton
from hybrida.numerics.tridiagonal import BlockTridiagonal


@pytest.mark.parametrize("count", [1, 2, 3, 6, 11])
def test_cyclic_reduction_equals_the_dense_inverse(count):
    generator, k = torch.Generator().manual_seed(0), torch.arange(count)
    root = torch.randn(count, 2, count, 2, generator=generator, dtype=torch.float64)
    root = (root * (torch.eye(count) + torch.ones(count - 1).diag(1))[:, None, :, None]).flatten(2)
    matrix = root.flatten(0, 1).T @ root.flatten(0, 1) + torch.eye(2 * count)

    def bands(dense):
        blocks = dense.reshape(count, 2, count, 2)
        return blocks[k, :, k], blocks[k[1:], :, k[:-1]]

    factored = BlockTridiagonal(*bands(matrix))
    assert_close(factored.log_det, matrix.logdet())
    assert_close(factored.solve(root).flatten(0, 1), matrix.inverse() @ root.flatten(0, 1))
    assert_close(factored.inverse_blocks(), bands(matrix.inverse()))


@pytest.mark.parametrize("solver", [GaussNewton(), LBFGS(tolerance=1e-12)])
def test_follows_a_curved_valley_from_several_starts(solver):
    def misfit(v):
        a, b = v.unbind(-1)
        return torch.stack([100 * (b - a**2), 10 * (1 - a)], dim=-1)

    starts = torch.tensor([[-1.2, 1], [0, 0], [3, -2]], dtype=torch.float64)
    control, converged = solver.minimise(Cost(misfit), starts)
    assert converged.all()
    assert Cost(misfit).value_and_gradient(control)[1].abs().max() < 1e-4
    assert_close(control, control[:1].expand(3, 2), atol=1e-6, rtol=0)


def test_crossover_takes_the_better_stretches_of_each():
    cost = Cost(lambda v: torch.cat([v, v.diff()], dim=-1), Chain(200, 1, 1))
    a, b = torch.zeros(2, 201, dtype=torch.float64)
    a[:20] = a[90:120] = b[40:60] = b[180:] = 3
    assert not crossover(cost, a, b).any()


def test_a_large_problem_tries_one_step_length_at_a_time():
    widths, starts = [], torch.tensor([3.0, -2.0], dtype=torch.float64)

    def misfit(v):
        widths.append(v.shape[-2])
        return 5 * (v - 1).atan()  # a full step overshoots

    solver = GaussNewton(iterations=2, dense=False)
    small = solver.minimise(Cost(misfit), starts).control
    widths.clear()
    large = solver.minimise(Cost(misfit), starts.repeat(2**17)).control
    assert set(widths) == {1}
    assert_close(large[-2:], small)
