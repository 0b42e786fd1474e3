"""A direct solver for the five-point stencil of a diffusion operator on a rectangle."""

import torch
from torch import Tensor

from hybrida.numerics.matrices import matvec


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
