"""Inverse powers of many small matrices I + G, for a positive semi-definite G, by Chebyshev series.

LAPACK decomposes a batch one matrix at a time. Where the matrices are well conditioned, a series
needs only batched products, and reaches rounding error several times sooner. Its length is read
from the data, so it is for the CPU.
"""

import math
import operator
from functools import lru_cache, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida.numerics.transforms import differentiable_backward

WIDEST, USUAL = 3.1, 1.3
"""Bounds on the eigenvalues: beyond the first, a sum of powers loses digits to cancellation."""

_CHUNK = 12_800
"""The numbers in one power, such that all the powers stay in a core's own cache."""


def eigenvalue_bound(gram: Tensor) -> float:
    """A bound on every eigenvalue of `gram` (..., k, k); infinite where no series would do."""
    largest = float(torch.linalg.matrix_norm(gram.detach()).max())
    # Rounded up to a power of 1.25, so that the coefficients can be reused.
    return 1.25 ** math.ceil(math.log(max(largest, 0.01), 1.25)) if largest < 1e3 else math.inf


def count_terms(bound: float, tolerance: float) -> float:
    """The length of the series that reaches the relative error `tolerance` on [0, bound]."""
    if bound == math.inf:
        return math.inf
    root = math.sqrt(1 + bound)
    return 2 + math.ceil(math.log(tolerance) / math.log((root - 1) / (root + 1)))


def applied_series(
    gram: Tensor, rows: Tensor, bound: float, tolerance: float
) -> tuple[Tensor, Tensor]:
    """`rows` (..., r, k) times (I + `gram`)^(-1/2) and times its inverse; a product a term."""
    coefficients = rows.new_tensor(_coefficients(bound, tolerance))
    k = gram.shape[-1]
    doubled = (-2 * torch.eye(k).to(gram)).add(gram, alpha=4 / bound).reshape(-1, k, k)
    sums = _Applied.apply(doubled, rows.reshape(len(doubled), -1, k), coefficients)
    half, full = sums.unflatten(1, rows.shape)
    return half, full


def _terms(doubled: Tensor, rows: Tensor, count: int) -> Tensor:
    """`rows` times each of the first `count` Chebyshev polynomials of `doubled` / 2, stacked."""
    terms = [rows, rows @ doubled / 2]
    for _ in range(count - 2):
        terms.append(torch.baddbmm(terms[-2], terms[-1], doubled, beta=-1))
    return torch.stack(terms)


class _Applied(torch.autograd.Function):
    """Sums of `rows` times Chebyshev polynomials of `doubled` / 2, one for each set of factors.

    Autograd would take an outer product for each term; here all of them are one product.
    """

    @staticmethod
    def forward(ctx: Any, doubled: Tensor, rows: Tensor, coefficients: Tensor) -> Tensor:
        terms = _terms(doubled, rows, coefficients.shape[-1])
        ctx.save_for_backward(doubled, rows, terms, coefficients)
        return coefficients @ terms.flatten(1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        doubled, rows, terms, coefficients = ctx.saved_tensors
        if torch.is_grad_enabled():
            pulled = (coefficients.mT @ grad).view(terms.shape)
            series = partial(_terms, count=len(terms))
            return *differentiable_backward(series, [doubled, rows], pulled), None
        adjoints, back = (coefficients.mT @ grad).view(terms.shape), doubled.mT.contiguous()
        each = adjoints.unbind()
        for j in range(len(each) - 1, 1, -1):
            each[j - 1].baddbmm_(each[j], back)
            each[j - 2].sub_(each[j])
        each[0].baddbmm_(each[1].div_(2), back)
        left, right = (x.movedim(0, 1).flatten(1, 2) for x in (terms[:-1], adjoints[1:]))
        return left.mT @ right, each[0], None


def inverse_root_series(gram: Tensor, bound: float) -> Tensor:
    """(I + `gram`)^(-1/2), (..., k, k), to float64's precision, for a `bound` up to `WIDEST`.

    After Paterson and Stockmeyer: a polynomial in the s-th power, whose coefficients are of
    degree s, so that degree 20 takes 7 products. No gradient.
    """
    table, k = gram.new_tensor(_in_powers(bound)), gram.shape[-1]
    chunks = gram.reshape(-1, k, k).split(max(1, _CHUNK // k**2))
    s, eye = table.shape[-1] - 1, torch.eye(k, dtype=gram.dtype)
    roots = []
    for chunk in chunks:
        powers = chunk.new_empty(s + 1, *chunk.shape)
        powers[0], (_, first, *higher) = eye, powers.unbind()
        torch.add(-eye, chunk, alpha=2 / bound, out=first)
        for power, following in pairwise([first, *higher]):
            torch.bmm(power, first, out=following)
        parts = (table @ powers.flatten(1)).view(len(table), -1, k, k).unbind()
        for later, part in pairwise(reversed(parts)):
            part.baddbmm_(later, higher[-1])
        roots.append(parts[0])
    return torch.cat(roots).view(gram.shape)


def compilable_series(gram: Tensor) -> Tensor:
    """The same for the fixed bound `USUAL`, with nothing read from the data or written in place."""
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype)
    powers = [eye, gram * (2 / USUAL) - eye]
    for _ in _USUAL_TABLE[0][2:]:
        powers.append(powers[-1] @ powers[1])
    parts = [sum(map(operator.mul, row, powers)) for row in _USUAL_TABLE]
    return reduce(lambda later, part: part + later @ powers[-1], reversed(parts))


@lru_cache(maxsize=256)
def _coefficients(bound: float, tolerance: float) -> np.ndarray:
    """The series (2, terms) of (1 + x)^(-1/2) and (1 + x)^(-1) on [0, bound]."""
    terms = int(count_terms(bound, tolerance))
    angles = (np.arange(terms) + 0.5) * math.pi / terms
    values = (1 + bound * (1 + np.cos(angles)) / 2) ** np.array([[-0.5], [-1.0]])
    coefficients = values @ np.cos(np.outer(angles, np.arange(terms))) * 2 / terms
    coefficients[:, 0] /= 2
    return coefficients


@lru_cache(maxsize=256)
def _in_powers(bound: float) -> np.ndarray:
    """The inverse root's series as the factors (r, s + 1) of the powers j s + i, at [j, i]."""
    series = _coefficients(bound, 1e-17)[0]
    degree = int(np.argmax(abs(series) < 2e-15)) - 1
    s = math.isqrt(degree - 1) + 1
    r = math.ceil(degree / s)
    powers = np.polynomial.chebyshev.cheb2poly(np.pad(series, (0, s))[: r * s + 1])
    powers = np.pad(powers, (0, r * s + 1 - len(powers)))
    return np.column_stack([powers[:-1].reshape(r, s), [0] * (r - 1) + [powers[-1]]])


_USUAL_TABLE = _in_powers(USUAL).tolist()
