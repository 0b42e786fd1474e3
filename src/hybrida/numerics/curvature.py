"""The Gauss-Newton Hessian H = I + J^T J of a `Cost`, factored in the space that suits it.

Factors are held in float64, because squaring J leaves float32 no digits for the identity. All
results are differentiable.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from hybrida.numerics.cost import Chain, Cost, copies
from hybrida.numerics.derivatives import Linearisation, value_and_jacobian
from hybrida.numerics.matrices import cholesky, cholesky_log_det, identity, matvec
from hybrida.numerics.tridiagonal import BlockTridiagonal


class Curvature:
    """A factored Hessian (..., p, p)."""

    def solve(self, rows: Tensor) -> Tensor:
        """Multiply `rows` (..., k, p) by the inverse."""
        raise NotImplementedError

    def log_det(self) -> Tensor:
        """The log-determinant (...), in float64."""
        raise NotImplementedError

    def variances(self, slopes: Tensor) -> Tensor:
        """The variances (..., k) of `slopes` (..., k, p) times a draw from N(0, H^-1)."""
        wide = slopes.double()
        return (wide * self.solve(wide)).sum(-1).to(slopes)


class Primal(Curvature):
    """In the space of the controls, from the Cholesky `factor` (..., p, p). Costs O(p^3)."""

    def __init__(self, factor: Tensor) -> None:
        self.factor = factor

    @classmethod
    def of(cls, jacobian: Tensor) -> "Primal":
        """I + J^T J, for `jacobian` (..., q, p)."""
        wide = jacobian.double()
        return cls(cholesky(identity(wide.shape[-1], wide) + wide.mT @ wide))

    def solve(self, rows: Tensor) -> Tensor:
        return torch.cholesky_solve(rows.mT.double(), self.factor).mT.to(rows)

    def log_det(self) -> Tensor:
        return cholesky_log_det(self.factor)

    def variances(self, slopes: Tensor) -> Tensor:
        roots = torch.linalg.solve_triangular(self.factor, slopes.mT.double(), upper=False)
        return roots.square().sum(-2).to(slopes)


class Dual(Curvature):
    """In the space of the observations, through I + J J^T. Costs O(p q^2 + q^3)."""

    def __init__(self, jacobian: Tensor) -> None:
        self._jacobian = jacobian.double()
        self._small = Primal.of(self._jacobian.mT)

    def solve(self, rows: Tensor) -> Tensor:
        wide = rows.double()
        return (wide - self._small.solve(wide @ self._jacobian.mT) @ self._jacobian).to(rows)

    def log_det(self) -> Tensor:
        return self._small.log_det()


class Banded(Curvature):
    """Block tridiagonal along a `chain`, with a dense border for the controls that precede it.

    It is read off `images` (..., probes, p), the Hessian times `Banded.probes`. Their number does
    not depend on the chain's length, and the cost is linear in it.
    """

    def __init__(self, images: Tensor, chain: Chain) -> None:
        self._length = chain.links * chain.width
        self._border = border = images.shape[-1] - self._length
        self._block = block = chain.width * chain.reach
        images = images.double()
        # Probe (c, j) touches entry j of every third block from c on, so no two meet in a row.
        bands = self._blocks(images[..., border:, border:]).unflatten(-1, (3, block))
        colours = one_hot(torch.arange(bands.shape[-4], device=images.device) % 3, 3).to(images)
        diagonal = torch.einsum("...kicj,kc->...kij", bands, colours)
        lower = torch.einsum("...kicj,kc->...kij", bands[..., 1:, :, :, :], colours[:-1])
        padding = 1 - self._blocks(images.new_ones(1, self._length)).squeeze(-1)
        self._band = BlockTridiagonal(diagonal + padding.diag_embed(), lower)
        coupling = images[..., :border, border:]
        self._gain = self._solve_band(coupling)
        self._corner = Primal(cholesky(images[..., :border, :border] - self._gain @ coupling.mT))

    @staticmethod
    def probes(control: Tensor, chain: Chain) -> Tensor:
        """The directions (probes, p) whose images make up the Hessian at `control` (..., p)."""
        length, period = chain.links * chain.width, 3 * chain.width * chain.reach
        combs = one_hot(torch.arange(length, device=control.device) % period, period).mT
        return torch.block_diag(identity(control.shape[-1] - length, control), combs.to(control))

    def solve(self, rows: Tensor) -> Tensor:
        head, tail = rows.double().split([self._border, self._length], dim=-1)
        head = self._corner.solve(head - tail @ self._gain.mT)
        return torch.cat([head, self._solve_band(tail) - head @ self._gain], dim=-1).to(rows)

    def log_det(self) -> Tensor:
        return self._band.log_det + self._corner.log_det()

    def chain_variances(self) -> Tensor:
        """The diagonal (..., links * width) of the inverse along the chain, in float64."""
        own = self._band.inverse_blocks()[0].diagonal(dim1=-2, dim2=-1).flatten(-2)
        return own[..., : self._length] + self._corner.variances(self._gain.mT)

    def _blocks(self, rows: Tensor) -> Tensor:
        """`rows` (..., k, length) as columns (..., K, block, k)."""
        return pad(rows, (0, -self._length % self._block)).mT.unflatten(-2, (-1, self._block))

    def _solve_band(self, rows: Tensor) -> Tensor:
        return self._band.solve(self._blocks(rows)).flatten(-3, -2).mT[..., : self._length]


def expand(cost: Cost, control: Tensor, dual: bool = False) -> tuple[Tensor, Curvature]:
    """The gradient (..., p) of `cost` at `control` (..., p), and its factored curvature."""
    if cost.chain is None:
        residual, jacobian = value_and_jacobian(cost.misfit, control)
        gradient = control + matvec(jacobian.mT, residual)
        return gradient, Dual(jacobian) if dual else Primal.of(jacobian)
    probes = Banded.probes(control, cost.chain)
    points = copies(control, len(probes))
    tracked = torch.is_grad_enabled() and cost.misfit(control.unsqueeze(-2)).requires_grad
    linear = Linearisation(cost.misfit, points, differentiable=tracked)
    images = cost.gauss_newton_product(linear)(probes.expand_as(points))
    gradient = cost.value_and_gradient(control.unsqueeze(-2))[1].squeeze(-2)
    return gradient, Banded(images, cost.chain)
