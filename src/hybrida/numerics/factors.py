"""Factors and leading directions of covariances, with gradients that survive repeated eigenvalues.

A factor is held as rows F (..., k, n), with C = F^T F. Of an eigenspace only the space is
differentiated, so the gradient is right for any result that is the same for every basis of it.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrida.numerics.matrices import cholesky, eigh, identity, matvec, root_change, symmetrise
from hybrida.numerics.random import normal
from hybrida.numerics.transforms import composite, constant, traced, tracked, transformed, variation

FLOOR = 1e-50
"""Stands for a standard deviation of zero where a derivative is wanted: a root has none there."""


@composite
def triangularise(rows: Tensor, leading: int = 0) -> Tensor:
    """The upper triangular factor F (..., c, c) with F^T F = `rows`^T `rows`, for (..., r, c).

    It takes orthogonal steps and forms no product, so it keeps twice the digits of a Cholesky
    factor. The first `leading` columns must be independent. The others need not be, because their
    derivative is not held triangular: use that block only as a factor of its covariance.
    """
    if transformed():
        return _triangularise_plainly(rows, leading)
    if tracked(rows):
        return _Triangularise.apply(rows, leading)[1]
    return _decompose(rows, "r")[1]


def _decompose(rows: Tensor, mode: str, floor: float = 0.0) -> tuple[Tensor, Tensor]:
    """Q (..., r, c), if `mode` is "reduced", and R (..., c, c) of `rows` below `floor` times I."""
    *batch, _, c = rows.shape
    # LAPACK takes one matrix at a time, which is slow for many small ones.
    by_columns = traced() or (c <= 16 and math.prod(batch) >= 24 * c)
    if floor:
        rows = torch.cat([(floor * identity(c, rows)).expand(*batch, c, c), rows], -2)
    elif not by_columns:  # rows of zeros on top keep small rows accurate beside large ones
        rows = pad(rows, (0, 0, c, 0))
    if by_columns:
        basis, factor, _ = _gram_schmidt(rows, c)
        q = torch.stack(basis).movedim((0, 1), (-1, -2)) if mode == "reduced" else rows
    else:
        q, factor = torch.linalg.qr(rows, mode)
        q, factor = (-q if mode == "reduced" else rows), -factor
    return (q[..., c:, :] if floor else q), factor


def _gram_schmidt(rows: Tensor, count: int) -> tuple[list[Tensor], Tensor, Tensor]:
    """The first `count` columns of Q, each (r, ...), those rows of R, and the columns left."""
    columns = rows.movedim((-1, -2), (0, 1)).contiguous()  # the batch comes last, to vectorise
    basis, parts = [], []
    for j in range(count):
        first, others = columns[0], columns[1:]
        products = (columns * first).sum(1)
        empty = products[0] < 1e-290
        scale = products[0].masked_fill(empty, 1).rsqrt().masked_fill(empty, 0)
        unit, shares = first * scale, products * scale
        columns = others.addcmul(shares[1:].unsqueeze(1), unit, value=-1)
        basis.append(unit)
        parts += [shares.new_zeros(j, *shares.shape[1:]), shares]
    factor = torch.cat(parts).movedim(0, -1).contiguous().unflatten(-1, (count, -1))
    return basis, factor, columns.movedim((0, 1), (-1, -2))


class _Triangularise(torch.autograd.Function):
    """Q and R, where Q turns only as far as keeps the `leading` columns of R triangular.

    The first derivative then needs no inverse of the rest of R. Q is an output so that the
    backward pass can be differentiated again.
    """

    @staticmethod
    def forward(ctx: Any, rows: Tensor, leading: int) -> tuple[Tensor, Tensor]:
        q, r = _decompose(rows, "reduced", FLOOR)
        q, ctx.leading = q.contiguous(), leading
        ctx.save_for_backward(q, r)
        ctx.set_materialize_grads(False)
        return q, r

    @staticmethod
    def backward(ctx: Any, grad_q: Tensor | None, grad: Tensor | None) -> tuple[Tensor, None]:
        (q, r), m = ctx.saved_tensors, ctx.leading
        grad = torch.zeros_like(r) if grad is None else grad
        if m:
            turn = r @ grad.mT if grad_q is None else r @ grad.mT + q.mT @ grad_q
            turn = (turn[..., :m] - turn.mT[..., :m]).tril(-1)
            grad = grad + pad(divide(turn, r[..., :m, :m].mT, upper=False), (0, r.shape[-1] - m))
        if grad_q is None:
            return q @ grad, None
        return q @ grad + divide(grad_q - q @ (q.mT @ grad_q), r.mT, upper=False), None


def _triangularise_plainly(rows: Tensor, leading: int) -> Tensor:
    """The same in plain operations, with exact first and second derivatives."""
    if leading:
        _, top, rows = _gram_schmidt(rows, leading)
        if not rows.shape[-1]:
            return top
    q, r = _decompose(constant(rows), "reduced", 0.0 if traced() else FLOOR)
    change = variation(rows)
    inside = q.mT @ change
    factor = r + inside
    if not traced():
        factor = factor + divide(change.mT @ change - inside.mT @ inside, r).mT / 2
    return torch.cat([top, pad(factor, (leading, 0))], -2) if leading else factor


def divide(rows: Tensor, triangle: Tensor, upper: bool = True) -> Tensor:
    """`rows` (..., r, k) times the inverse of the triangular matrix `triangle` (..., k, k)."""
    return torch.linalg.solve_triangular(triangle, rows, upper=upper, left=False)


def variance_root(var: Tensor) -> Tensor:
    """The square root of `var`, such that a gradient through its square is right at zero too."""
    return (var + FLOOR**2 if tracked(var) else var).sqrt()


def covariance_root(cov: Tensor) -> Tensor:
    """A triangular factor (..., n, n) of the semi-definite float64 `cov`, in any units."""
    eye = identity(cov.shape[-1], cov)
    if tracked(cov):
        cov = cov + FLOOR**2 * eye
    var = constant(cov).diagonal(0, -2, -1).unsqueeze(-2)
    std = var.masked_fill(var <= 0, 1).sqrt()
    correlation = symmetrise(cov / std / std.mT) + eye * (var <= 0)
    # A singular matrix is lifted by no more than the rounding that it already holds.
    least = eigh(constant(correlation))[0][..., :1, None]
    lift = (4 * len(eye) * torch.finfo(cov.dtype).eps - 2 * least).clamp_min(0)
    return cholesky(correlation + lift * eye).mT * std * (var > 0)


@composite
def symmetric_factor(rows: Tensor) -> Tensor:
    """The symmetric root (..., n, n) of `rows`^T `rows`, accurate in its small directions too."""
    vectors = eigh(constant(rows.mT @ rows))[1].flip(-1)
    turned = rows @ vectors
    root = _decompose(constant(turned), "r")[1]  # diagonal, but for the eigenvectors' rounding
    if tracked(rows):
        root = root + root_change(root.diagonal(0, -2, -1), variation(turned.mT @ turned))
    return vectors @ root @ vectors.mT


def covariance_factor(rows: Tensor) -> Tensor:
    """The factor (..., n, n) of `rows`^T `rows` that ignores the variables' order and units."""
    var = rows.double().square().sum(-2, keepdim=True)
    std = var.masked_fill(var == 0, 1).sqrt()
    return (symmetric_factor(rows / std) * std).to(rows.dtype)


def leading_factor(
    multiply: Callable[[Tensor], Tensor], guess: Tensor, iterations: int, var: Tensor
) -> Tensor:
    """A factor (..., k, n) of the part of a covariance that lies along its k leading directions.

    `multiply` applies the covariance to float64 rows. The directions come from subspace iteration
    on the rows of `guess` (..., k, n), and the factor is Nystrom's: it never overstates a variance,
    and is exact if the rank is at most k. No eigenvector is formed, so the gradient is finite at
    repeated eigenvalues. Costs O(n k^2) an iteration. `var` (..., n) is the covariance's diagonal.
    """
    rows = guess.double()
    # Where the rows span fewer than k directions, fixed arbitrary ones complete the basis.
    spare = normal(rows.shape[-2:], rows, torch.Generator().manual_seed(0))
    basis = spare / rows.shape[-1] ** 0.5
    for _ in range(iterations + 1):
        basis = torch.linalg.qr((rows / _size(rows) + 1e-9 * basis).mT)[0].mT
        rows = multiply(basis)
    # A shift by each direction's own rounding, so that one without variance gives a row of zeros.
    rounding = 1e-14 * matvec(constant(basis).abs(), constant(var).double().sqrt()).square()
    rounding = rounding.masked_fill(rounding == 0, 1).diag_embed()
    factor = cholesky(symmetrise(rows @ basis.mT) + rounding)
    return torch.linalg.solve_triangular(factor, rows, upper=False).to(guess.dtype)


def _size(rows: Tensor) -> Tensor:
    norm = torch.linalg.vector_norm(constant(rows), dim=-1, keepdim=True)
    return norm.masked_fill(norm == 0, 1)


def leading_vectors(matrix: Tensor, count: int) -> Tensor:
    """The `count` eigenvectors (..., k, count) of `matrix` (..., k, k) of largest eigenvalue."""
    values, vectors = eigh(constant(matrix))
    k = values.shape[-1]
    kept = torch.arange(k, device=values.device) >= k - count
    return _attach(matrix, values, vectors, kept)[..., k - count :]


def dominant_vectors(matrix: Tensor, share: float, rounding: float) -> tuple[Tensor, Tensor]:
    """The fewest eigenvectors of `matrix` (..., k, k) that hold `share` of its trace.

    Eigenvalues below `rounding` times the largest never count. Returns the vectors (..., k, k),
    zero in the columns left out so that all problems have one shape, and which are `kept` (..., k).
    """
    values, vectors = eigh(constant(matrix))
    tail = values.clamp_min(0).cumsum(-1)
    kept = (tail > (1 - share) * tail[..., -1:]) & (values > rounding * values[..., -1:])
    return _attach(matrix, values, vectors, kept) * kept.unsqueeze(-2), kept


def _attach(matrix: Tensor, values: Tensor, vectors: Tensor, kept: Tensor) -> Tensor:
    """Give the `kept` vectors the derivative of their turn towards the others."""
    if not tracked(matrix):
        return vectors
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    across = kept.unsqueeze(-2) & ~kept.unsqueeze(-1) & (gaps > 0)
    weights = across / gaps.masked_fill(~across, 1)
    change = vectors.mT @ variation(matrix) @ vectors
    turn = change * weights
    for _ in range(2):  # each pass makes one more derivative exact
        moved = change + change @ turn
        turn = (moved - turn @ moved) * weights
    turned = vectors + vectors @ turn
    return turned - turned @ turn.mT @ turn / 2
