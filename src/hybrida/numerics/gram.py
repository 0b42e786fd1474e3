"""Inverse roots of the identity plus a Gram matrix: the algebra of every square-root analysis."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrida.numerics import chebyshev
from hybrida.numerics.factors import divide, triangularise
from hybrida.numerics.matrices import cholesky_log_det, compose, eigh, identity, inverse_root
from hybrida.numerics.transforms import readable, tracked


def gram_root(gram: Tensor, log_det: bool = True) -> tuple[Tensor, Tensor | None]:
    """`inverse_root` of I + `gram`, for a positive semi-definite float64 `gram` (..., k, k).

    The log-determinant may be None if it is not asked for.
    """
    k = gram.shape[-1]
    if tracked(gram):
        return inverse_root(gram + identity(k, gram))
    values = None
    if not torch.compiler.is_compiling():
        root, values = _plain_root(gram)
    elif not gram.is_cpu or k > 32:
        root = _opaque_root(gram)
    else:
        usual = gram.square().sum((-2, -1)).amax() <= chebyshev.USUAL**2
        root = torch.cond(usual, chebyshev.compilable_series, lambda g: _opaque_root(g), (gram,))
    if not log_det:
        return root, None
    if values is not None:
        return root, values.log().sum(-1)
    return root, cholesky_log_det(torch.linalg.cholesky_ex(gram + identity(k, gram))[0])


def _plain_root(gram: Tensor) -> tuple[Tensor, Tensor | None]:
    """The root, and the eigenvalues of I + `gram` if it took them."""
    k = gram.shape[-1]
    # From timings on one core: the series wins for a batch of matrices of ten rows or more.
    if gram.is_cpu and k >= 10 and gram.numel() >= max(2000, 2 * k * k):
        bound = chebyshev.eigenvalue_bound(gram)
        if bound <= chebyshev.WIDEST:
            return chebyshev.inverse_root_series(gram, bound), None
    finite = gram.is_cpu and math.isfinite(gram.sum())  # there, asking is cheaper than guarding
    values, vectors = torch.linalg.eigh(gram) if finite else eigh(gram)
    return compose(vectors, values.add_(1).rsqrt()), values


# An operator, so that a compiled cycle may contain its choices by the data. It returns a bare
# tensor: a list of one crashes the C++ wrapper of torch 2.13.
@torch.library.custom_op("hybrida::gram_root", mutates_args=())
def _opaque_root(gram: Tensor) -> Tensor:
    return _plain_root(gram)[0].contiguous()


@_opaque_root.register_fake
def _(gram: Tensor) -> Tensor:
    return gram.new_empty(gram.shape)


class IdentityPlusGram(NamedTuple):
    """The inverse square root of I + F F^T, for a `factor` F of shape (..., k, j).

    Costs O(k j min(k, j)): only the smaller Gram matrix is formed. It is held in float64, because
    squaring F would leave float32 with no digits for the identity.
    """

    factor: Tensor | None
    """None where k <= j, and `core` is the root itself."""
    core: Tensor
    log_det: Any

    @staticmethod
    def of(factor: Tensor, log_det: bool = True) -> "IdentityPlusGram":
        """From F. The `log_det` (...) of I + F F^T is left out on request."""
        factor = factor.double()
        k, j = factor.shape[-2:]
        if k <= j:
            return IdentityPlusGram(None, *gram_root(factor @ factor.mT, log_det))
        root, logs = gram_root(factor.mT @ factor, log_det)
        core = torch.linalg.solve_ex(identity(j, root) + root, root @ root)[0]
        return IdentityPlusGram(factor, core, logs)

    def inverse_root(self, rows: Tensor) -> Tensor:
        """Multiply `rows` (..., r, k) by (I + F F^T)^(-1/2)."""
        if self.factor is None:
            return rows @ self.core.type_as(rows)
        wide = rows.double()
        return (wide - wide @ self.factor @ self.core @ self.factor.mT).type_as(rows)

    def transform(self, shift: Tensor, columns: Tensor, scale: float = 1.0) -> Tensor:
        """That root, plus `scale` times `shift` (..., 1, k) in each row, times `columns`."""
        if self.factor is None:
            return self.core.add(shift, alpha=scale).type_as(columns) @ columns
        return self.inverse_root(columns.mT).mT.add(shift.type_as(columns) @ columns, alpha=scale)


def least_cost(weights: Tensor, spread: Tensor, departure: Tensor) -> Tensor:
    """|w|^2 + |d - w S|^2 (...) for the rows w (..., 1, k) and d (..., 1, m), and S (..., k, m).

    At the best w this is d (I + S^T S)^-1 d^T. It subtracts no large squares, and an error in w
    changes it only to second order, so it keeps its digits where S is large.
    """
    terms = torch.cat([weights, departure - weights @ spread], -1).squeeze(-2)
    return torch.linalg.vecdot(terms, terms)


class Ridge(NamedTuple):
    """The `weights` (..., r, k) that minimise |w|^2 + |d - w S|^2 for each row d.

    `squares` (...) is that minimum for the mean row. `factor` (..., k, k) is the triangular root
    of I + S S^T, and `log_det` (...) that matrix's log-determinant.
    """

    weights: Tensor
    squares: Tensor
    factor: Tensor
    log_det: Tensor


def ridge(spread: Tensor, departures: Tensor) -> Ridge:
    """Regress `departures` (..., r, m) on S = `spread` (..., k, m), forming no Gram matrix."""
    k, r = spread.shape[-2], departures.shape[-2]
    top = torch.cat([spread, departures], -2).mT
    prior = identity(k + r, top)[:k].expand(*top.shape[:-2], k, k + r)
    top, rest = triangularise(torch.cat([top, prior], -2), k).split_with_sizes([k, r], -2)
    factor, pull = top.split_with_sizes([k, r], -1)
    squares = rest[..., k:].mean(-1).square().sum(-1)
    weights = divide(pull.mT, factor.mT, upper=False)
    return Ridge(weights, squares, factor, cholesky_log_det(factor))


def inverse_powers(factor: Tensor, rows: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """`rows` (..., r, k) times A^(-1/2) and times A^(-1), for A = I + F^T F and F (..., j, k).

    `tolerance` is the relative error allowed, if a series is the cheaper way.
    """
    *batch, j, k = factor.shape
    count, r = math.prod(batch), rows.shape[-2]
    # How many terms cost as much as the decompositions, from timings in microseconds.
    affordable = 0.1 * count * min(j, k) ** 2 / (6 + count * r * (0.05 + 0.0003 * k**2))
    if affordable > 12 and readable(factor):
        gram = factor.mT @ factor
        bound = chebyshev.eigenvalue_bound(gram)
        if chebyshev.count_terms(bound, tolerance) <= affordable:
            return chebyshev.applied_series(gram, rows, bound, tolerance)
    precision = IdentityPlusGram.of(factor.mT, log_det=False)
    half = precision.inverse_root(rows)
    return half, precision.inverse_root(half)
