"""Roots of batches of small systems of equations, with the derivatives of the root itself."""

import torch
from torch import Tensor

from hybrida.numerics.derivatives import Function, Linearisation
from hybrida.numerics.matrices import identity, matvec
from hybrida.numerics.transforms import constant, in_torch_func, tracked, variation

_MOST_STEPS = 40


def newton(residual: Function, guess: Tensor) -> Tensor:
    """The x (..., p) near `guess` at which `residual` (..., p) is zero; NaN where none was found.

    Only a root whose Jacobian has a positive determinant counts, as it does for a short implicit
    step. `residual` is only called on the shape of `guess`. The first three derivatives with
    respect to whatever it closes over are exact.
    """
    x, eps = constant(guess), torch.finfo(guess.dtype).eps
    with torch.inference_mode(False), torch.no_grad():
        x = x.clone()
        for _ in range(_MOST_STEPS):
            value, inverse = _linearised(residual, x)
            step = matvec(inverse, value)
            x = x - step
            # Each variable is judged in its own units. The error left is the step's square.
            if not in_torch_func() and not (step.abs() > eps**0.6 * x.abs()).any():
                break
        size = torch.maximum(x.abs(), guess.abs()).amax(-1, keepdim=True)
        settled = (step.abs() <= eps**0.4 * size + 100 * eps).all(-1)
        x = x.where((settled & (torch.linalg.slogdet(inverse)[0] > 0)).unsqueeze(-1), torch.nan)
    if not (torch.is_grad_enabled() or in_torch_func()) or not tracked(value := residual(x)):
        return x
    with torch.no_grad():
        inverse = _linearised(residual, x)[1]
    # Steps of length zero, each of which makes one more derivative that of the root.
    x = x - matvec(inverse, variation(value))
    for _ in range(2):
        x = x - matvec(inverse, variation(residual(x)))
    return x


def _linearised(residual: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """The value (..., p) at `x`, and the inverse (..., p, p) of the Jacobian, as constants."""
    linear = Linearisation(residual, x)
    basis = identity(x.shape[-1], x).expand(*x.shape, -1)
    jacobian = torch.vmap(linear.adjoint, in_dims=-2, out_dims=-2)(basis)
    return constant(linear.value), torch.linalg.inv_ex(constant(jacobian))[0]
