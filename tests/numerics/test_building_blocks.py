import math

import pytest
import torch
from torch.testing import assert_close

from hybrida.numerics.cg import conjugate_gradients
from hybrida.numerics.derivatives import value_and_jacobian
from hybrida.numerics.gram import IdentityPlusGram
from hybrida.numerics.integrators import INTEGRATORS
from hybrida.numerics.matrices import inverse_root, matvec, symmetric_root
from tests.methods.linear import seeded


def draw(*shape):
    return torch.randn(shape, generator=seeded(), dtype=torch.float64)


@pytest.mark.parametrize(("name", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_integrator_has_its_order(name, order):
    def error(steps):
        x = torch.ones(1, dtype=torch.float64)
        for _ in range(steps):
            x = INTEGRATORS[name](lambda x: -(x**2), x, 1 / steps)
        return abs(float(x) - 0.5)

    assert math.log2(error(40) / error(80)) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("function", [symmetric_root, inverse_root])
def test_matrix_function_has_a_gradient_at_repeated_eigenvalues(function):
    factor = draw(5, 1).requires_grad_()
    assert torch.autograd.gradcheck(lambda f: function(torch.eye(5) + f @ f.T), factor)


@pytest.mark.parametrize("shape", [(3, 5), (5, 3)])
def test_identity_plus_gram_matches_the_dense_matrix_from_either_side(shape):
    factor, eye = draw(*shape), torch.eye(shape[0]).double()
    gram, matrix = IdentityPlusGram.of(factor), eye + factor @ factor.T
    root = gram.inverse_root(eye)
    assert_close((root, root @ matrix @ root, gram.log_det), (root.T, eye, matrix.logdet()))


@pytest.mark.parametrize("outputs", [2, 6])
def test_jacobian_matches_the_formula_in_both_modes(outputs):
    matrix, x = draw(outputs, 4), draw(3, 4)
    _, jacobian = value_and_jacobian(lambda x: x.sin() @ matrix.T, x)
    assert_close(jacobian, matrix * x.cos().unsqueeze(-2))


def test_conjugate_gradients_solves_a_batch_with_a_zero_right_hand_side_in_it():
    root, rhs = draw(3, 6, 6), draw(3, 6) * torch.tensor([[1], [0], [1]])
    matrix = root @ root.mT + torch.eye(6)
    solution, converged = conjugate_gradients(lambda v: matvec(matrix, v), rhs, 1e-12, 50)[:2]
    assert_close(solution, torch.linalg.solve(matrix, rhs))
    assert converged.all()
