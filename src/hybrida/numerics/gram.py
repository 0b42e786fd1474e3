"""Inverse roots of the identity plus a Gram matrix: the algebra of every square-root analysis."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrida.numerics import chebyshev
from hybrida.numerics.matrices import cholesky_log_det, compose, eigh, identity, inverse_root


def _plain_gram_root(gram: Tensor, log_det: bool) -> list[Tensor]:
    k = gram.shape[-1]
    # From timings on one core: the series wins for a batch of matrices of ten rows or more.
    if gram.is_cpu and k >= 10 and gram.numel() >= max(2000, 2 * k * k):
        bound = chebyshev.eigenvalue_bound(gram)
        if bound <= chebyshev.WIDEST:
            return [chebyshev.inverse_root_series(gram, bound), *_log_dets(gram, log_det)]
    finite = gram.is_cpu and math.isfinite(gram.sum())  # there, asking is cheaper than guarding
    values, vectors = torch.linalg.eigh(gram) if finite else eigh(gram)
    root = compose(vectors, values.add_(1).rsqrt())
    return [root, values.log().sum(-1)] if log_det else [root]


def _log_dets(gram: Tensor, wanted: bool) -> list[Tensor]:
    if not wanted:
        return []
    return [cholesky_log_det(torch.linalg.cholesky_ex(gram + identity(gram.shape[-1], gram))[0])]


# An operator, so that a compiled cycle may contain its choices by the data.
@torch.library.custom_op("hybrida::gram_root", mutates_args=())
def _opaque_gram_root(gram: Tensor, log_det: bool) -> list[Tensor]:
    return [part.contiguous() for part in _plain_gram_root(gram, log_det)]


@_opaque_gram_root.register_fake
def _(gram: Tensor, log_det: bool) -> list[Tensor]:
    return [gram.new_empty(gram.shape), gram.new_empty(gram.shape[:-2])][: 1 + log_det]


def gram_root(gram: Tensor, log_det: bool = True) -> tuple[Tensor, Tensor | None]:
    """`inverse_root` of I + `gram`, for a positive semi-definite float64 `gram` (..., k, k).

    The log-determinant may be None if it is not asked for.
    """
    if gram.requires_grad:
        return inverse_root(gram + identity(gram.shape[-1], gram))
    if not torch.compiler.is_compiling():
        parts = _plain_gram_root(gram, log_det)
    elif not gram.is_cpu or gram.shape[-1] > 32:
        parts = _opaque_gram_root(gram, log_det)
    else:
        parts = torch.cond(
            gram.square().sum((-2, -1)).amax() <= chebyshev.USUAL**2,
            lambda gram: [chebyshev.compilable_series(gram), *_log_dets(gram, log_det)],
            lambda gram: _opaque_gram_root(gram, log_det),
            (gram,),
        )
    return parts[0], parts[1] if log_det else None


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


def inverse_powers(factor: Tensor, rows: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """`rows` (..., r, k) times A^(-1/2) and times A^(-1), for A = I + F^T F and F (..., j, k).

    `tolerance` is the relative error allowed, if a series is the cheaper way.
    """
    *batch, j, k = factor.shape
    count, r = math.prod(batch), rows.shape[-2]
    # How many terms cost as much as the decompositions, from timings in microseconds.
    affordable = 0.1 * count * min(j, k) ** 2 / (6 + count * r * (0.05 + 0.0003 * k**2))
    if affordable > 12 and factor.is_cpu and not torch.compiler.is_compiling():
        gram = factor.mT @ factor
        bound = chebyshev.eigenvalue_bound(gram)
        if chebyshev.count_terms(bound, tolerance) <= affordable:
            return chebyshev.applied_series(gram, rows, bound, tolerance)
    precision = IdentityPlusGram.of(factor.mT, log_det=False)
    half = precision.inverse_root(rows)
    return half, precision.inverse_root(half)
