"""A check that a model's derivatives can be trusted by the variational methods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError
from hybrida.numerics.derivatives import Linearisation
from hybrida.numerics.random import Randomness, normal


@dataclass(frozen=True)
class AdjointCheck:
    """The result of `check_adjoint`. It is true if all tests pass, and prints as a report.

    Attributes:
        dot_product: The relative difference of <M dx, dy> and <dx, M^T dy>, with M dx from finite
            differences and the adjoint from autograd.
        tangent: The same for the tangent model that `GaussNewton` derives from the adjoint.
        steps, remainders: The Taylor test: the error of the adjoint's first-order prediction of
            <f(x + step dx), dy>.
        order: The rate at which that error falls: 2 or more if right, 1 if wrong, and infinite if
            it is lost in rounding, as for a linear model.
        tolerance: What the first two are held to.
    """

    dot_product: float
    tangent: float
    steps: Tensor
    remainders: Tensor
    order: float
    tolerance: float

    def __bool__(self) -> bool:
        return all(passed for passed, _, _ in self._verdicts())

    def __str__(self) -> str:
        return "\n".join(
            f"{result}: {'passed' if passed else f'FAILED. {advice}'}"
            for passed, result, advice in self._verdicts()
        )

    def _verdicts(self) -> list[tuple[bool, str, str]]:
        wrong = "Look for detach, no_grad or numpy in the model, or a mistake in its own backward."
        return [
            (self.dot_product <= self.tolerance, f"Dot product {self.dot_product:.1e}", wrong),
            (self.order > 1.5, f"Taylor order {self.order:.2f}", "The slope is wrong, or jumps."),
            (
                self.tangent <= self.tolerance,
                f"Tangent model {self.tangent:.1e}",
                "If the rest passed, backward is not differentiable: use LBFGS(dense=False).",
            ),
        ]


@torch.no_grad()
def check_adjoint(
    function: Callable[[Tensor], Tensor], x: Any, generator: Randomness = None
) -> AdjointCheck:
    """Test the derivatives of `function` at `x`, along one random direction.

    `function` may be a model, an observation operator or a whole cost. Use float64: in float32
    only errors above a few percent show. Costs about 20 calls and 3 adjoint runs.
    """
    x = as_tensor(x, "x")
    generator = torch.Generator().manual_seed(0) if generator is None else generator
    linear = Linearisation(function, x)
    if not linear.value.isfinite().all():
        raise InputError("function is not finite at x. Check it at a state that the model allows.")
    eps = max(torch.finfo(each.dtype).eps for each in (x, linear.value))
    dx = normal(x.shape, x, generator) * (x.square().mean().sqrt() or 1)
    # The best difference step depends on how sharply the function bends, so several are tried.
    widths = [eps ** (1 / 3) * factor for factor in (1, 10, 0.1, 0.01)]
    changes = torch.stack([(function(x + h * dx) - function(x - h * dx)) / (2 * h) for h in widths])
    # Signed like the change, so that the product is not small by chance.
    dy = normal(changes.shape[1:], changes, generator).abs().copysign(changes[0])
    expected = (changes * dy).reshape(len(widths), -1).sum(-1)
    slope = (linear.adjoint(dy) * dx).sum()
    try:
        tangent = _relative((linear.tangent(dx) * dy).sum(), expected)
    except RuntimeError:  # an operation has no second derivative
        tangent = torch.inf
    steps = 0.01 * 0.25 ** torch.arange(10, dtype=x.dtype, device=x.device)
    rises = torch.stack([((function(x + step * dx) - linear.value) * dy).sum() for step in steps])
    remainders = (rises - steps * slope).abs()
    rounding = 100 * eps * ((linear.value * dy).abs().sum() + expected[0])
    resolved = remainders[remainders > rounding][-3:]
    rates = (resolved[:-1] / resolved[1:]).log2() / 2
    order = float(rates.mean()) if len(rates) else torch.inf
    return AdjointCheck(
        _relative(slope, expected), tangent, steps, remainders, order, 1000 * eps ** (2 / 3)
    )


def _relative(found: Tensor, expected: Tensor) -> float:
    """The relative difference of `found` from the nearest of `expected` (k,)."""
    differences = (found - expected).abs() / torch.maximum(found.abs(), expected.abs())
    return float(differences.masked_fill(found == expected, 0).nan_to_num(torch.inf).min())
