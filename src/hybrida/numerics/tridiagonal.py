"""Direct solvers for positive definite block-tridiagonal matrices."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrida.numerics.matrices import cholesky, cholesky_log_det, identity, matvec


def solve_five_point(centre: Tensor, down: Tensor, across: Tensor, rhs: Tensor) -> Tensor:
    """Solve a positive definite system that couples each cell of a grid to its four neighbours.

    `centre` (..., a, b) is the diagonal. `down` (..., a - 1, b) and `across` (..., a, b - 1) are
    minus the couplings to the next row and column. `rhs` and the result are (..., a, b).
    Block elimination, a row at a time, costs O(a b^3) where a dense solve costs O(a^3 b^3).
    """
    blocks = centre.diag_embed() - across.diag_embed(1) - across.diag_embed(-1)
    first, *others = blocks.unbind(-3)
    sources, links = rhs.unbind(-2), down.unbind(-2)
    inverses = [torch.linalg.inv_ex(first)[0]]
    partial = [matvec(inverses[0], sources[0])]
    for block, link, source in zip(others, links, sources[1:], strict=True):
        reduced = block - link.unsqueeze(-1) * inverses[-1] * link.unsqueeze(-2)
        inverses.append(torch.linalg.inv_ex(reduced)[0])
        partial.append(matvec(inverses[-1], source + link * partial[-1]))
    rows = [partial.pop()]
    for inverse, link, row in reversed(list(zip(inverses[:-1], links, partial, strict=True))):
        rows.append(row + matvec(inverse, link * rows[-1]))
    return torch.stack(rows[::-1], dim=-2)


_EVEN, _ODD, _AFTER = (
    (..., blocks, slice(None), slice(None))
    for blocks in (slice(0, None, 2), slice(1, None, 2), slice(1, None))
)


class BlockTridiagonal:
    """The matrix with blocks `diagonal` (..., K, s, s) and, below them, `lower` (..., K-1, s, s).

    It is factored by cyclic reduction: every second block is eliminated at once, and the rest are
    again block tridiagonal. That costs O(K s^3), in log K batched steps in place of a loop.

    Attributes:
        log_det: (...), NaN where the matrix is not positive definite.
    """

    def __init__(self, diagonal: Tensor, lower: Tensor) -> None:
        self._count = count = diagonal.shape[-3]
        if count == 1:
            self._inverse, self.log_det = _invert(diagonal)
            return
        # With an even count the last odd block has no right neighbour: it is coupled to nothing.
        self._inverse, log_det = _invert(diagonal[_ODD])
        left, right = lower[_EVEN], _fit(lower[_ODD].mT, count // 2)
        self._left, self._right = self._inverse @ left, self._inverse @ right
        kept = self._absorb(diagonal[_EVEN], left.mT @ self._left, right.mT @ self._right)
        self._rest = BlockTridiagonal(kept, _fit(-right.mT @ self._left, (count - 1) // 2))
        self.log_det = log_det + self._rest.log_det

    def solve(self, rhs: Tensor) -> Tensor:
        """The solution for the columns `rhs` (..., K, s, k)."""
        if self._count == 1:
            return self._inverse @ rhs
        odd = rhs[_ODD]
        even = self._rest.solve(self._absorb(rhs[_EVEN], self._left.mT @ odd, self._right.mT @ odd))
        before, after = self._neighbours(even)
        odd = self._inverse @ odd - self._left @ before - self._right @ after
        return _interleave(even, odd, self._count)

    def inverse_blocks(self) -> tuple[Tensor, Tensor]:
        """The blocks of the inverse that stand where `diagonal` and `lower` do."""
        if self._count == 1:
            return self._inverse, self._inverse[_AFTER]
        even, across = self._rest.inverse_blocks()
        (before, after), across = self._neighbours(even), _fit(across, self._count // 2)
        left = -self._left @ before - self._right @ across
        right = -self._left @ across.mT - self._right @ after
        odd = self._inverse - left @ self._left.mT - right @ self._right.mT
        return _interleave(even, odd, self._count), _interleave(left, right.mT, self._count - 1)

    def _neighbours(self, even: Tensor) -> tuple[Tensor, Tensor]:
        return _fit(even, self._count // 2), _fit(even[_AFTER], self._count // 2)

    def _absorb(self, even: Tensor, to_left: Tensor, to_right: Tensor) -> Tensor:
        count = even.shape[-3]
        return even - _fit(to_left, count) - _fit(pad(to_right, (0, 0, 0, 0, 1, 0)), count)


def _invert(blocks: Tensor) -> tuple[Tensor, Tensor]:
    factor = cholesky(blocks)
    root = torch.linalg.solve_triangular(factor, identity(factor.shape[-1], factor), upper=False)
    return root.mT @ root, cholesky_log_det(factor).sum(-1)


def _fit(blocks: Tensor, count: int) -> Tensor:
    """The first `count` of `blocks`, filled up with zeros."""
    missing = count - blocks.shape[-3]
    return pad(blocks, (0, 0, 0, 0, 0, missing)) if missing > 0 else blocks[..., :count, :, :]


def _interleave(even: Tensor, odd: Tensor, count: int) -> Tensor:
    pairs = torch.stack([even, _fit(odd, even.shape[-3])], dim=-3)
    return _fit(pairs.flatten(-4, -3), count)
