"""The one cost function that every solver and sampler here works on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.numerics.derivatives import Function, Linearisation


class Chain(NamedTuple):
    """The last controls, as `links` groups of `width`, each coupled only to `reach` neighbours.

    That makes their part of the Hessian banded.
    """

    links: int
    width: int
    reach: int


@dataclass(frozen=True)
class Cost:
    """J(v) = |v|^2 / 2 + |misfit(v)|^2 / 2, for controls v in units of their prior's spread.

    `misfit` maps copies of the control (..., copies, p) to (..., copies, q). The axis of copies
    lets one call evaluate a whole line search, or a whole Jacobian. The controls of a `chain` are
    left out of |v|^2: their prior is part of the misfit.
    """

    misfit: Function
    chain: Chain | None = None

    def __call__(self, controls: Tensor) -> Tensor:
        """The cost (..., copies) of `controls` (..., copies, p)."""
        prior = self.penalised(controls)
        return (prior.square().sum(-1) + self.misfit(controls).square().sum(-1)) / 2

    def penalised(self, controls: Tensor) -> Tensor:
        """`controls` (..., p), with zero in place of those of the chain."""
        if self.chain is None:
            return controls
        size = self.chain.links * self.chain.width
        return torch.nn.functional.pad(controls[..., :-size], (0, size))

    def value_and_gradient(self, controls: Tensor) -> tuple[Tensor, Tensor]:
        """The cost (..., copies) and its gradient (..., copies, p), by one adjoint run."""
        linear = Linearisation(self, controls)
        return linear.value, linear.adjoint(torch.ones_like(linear.value))

    def gauss_newton_product(self, linear: Linearisation) -> Function:
        """Multiplication by the Gauss-Newton Hessian, where `linear` linearises the misfit."""
        return lambda v: self.penalised(v) + linear.adjoint(linear.tangent(v))

    def repeated(self) -> "Cost":
        """The same cost with one more batch axis, for several searches on each problem."""

        def misfit(controls: Tensor) -> Tensor:
            return self.misfit(controls.flatten(-3, -2)).unflatten(-2, controls.shape[-3:-1])

        return replace(self, misfit=misfit)


def copies(control: Tensor, count: int) -> Tensor:
    """`control` (..., p) as a view (..., count, p)."""
    return control.unsqueeze(-2).expand(*control.shape[:-1], count, -1)
