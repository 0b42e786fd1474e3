"""Inverse powers of many small matrices I + F^T F, applied to a few rows each.

LAPACK decomposes a batch one matrix at a time. Where the matrices are well conditioned, a
Chebyshev series needs only batched products, and reaches rounding error several times sooner.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from hybrida.numerics.matrices import IdentityPlusGram, identity


def inverse_powers(factor: Tensor, rows: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """`rows` (..., r, k) times A^(-1/2) and times A^(-1), for A = I + F^T F and F (..., j, k).

    `tolerance` is the relative error allowed. The series is used where it is the cheaper way,
    and only on the CPU, because its length has to be read from the data.
    """
    *batch, j, k = factor.shape
    affordable = _break_even(math.prod(batch), j, k, rows.shape[-2])
    if affordable > 8 and factor.is_cpu and not torch.compiler.is_compiling():
        gram = factor.mT @ factor
        largest = float(torch.linalg.matrix_norm(gram.detach()).max())  # bounds every eigenvalue
        if largest < 1e3:
            # Rounded up to a power of 1.25, so that the coefficients can be reused.
            bound = 1.25 ** math.ceil(math.log(max(largest, 0.01), 1.25))
            coefficients = _coefficients(bound, tolerance)
            if coefficients.shape[-1] <= affordable:
                return _series(gram, rows, bound, rows.new_tensor(coefficients))
    precision = IdentityPlusGram(factor.mT)
    half = precision.inverse_root(rows)
    return half, precision.inverse_root(half)


def _break_even(count: int, j: int, k: int, r: int) -> float:
    """How many terms cost as much as decomposing `count` matrices, from timings in microseconds."""
    return 0.1 * count * min(j, k) ** 2 / (6 + count * r * (0.05 + 0.0003 * k**2))


@lru_cache(maxsize=256)
def _coefficients(bound: float, tolerance: float) -> np.ndarray:
    """The series (2, terms) of (1 + x)^(-1/2) and (1 + x)^(-1) on [0, bound]."""
    root = math.sqrt(1 + bound)
    terms = 2 + math.ceil(math.log(tolerance) / math.log((root - 1) / (root + 1)))
    angles = (np.arange(terms) + 0.5) * math.pi / terms
    values = (1 + bound * (1 + np.cos(angles)) / 2) ** np.array([[-0.5], [-1.0]])
    coefficients = values @ np.cos(np.outer(angles, np.arange(terms))) * 2 / terms
    coefficients[:, 0] /= 2
    return coefficients


def _series(
    gram: Tensor, rows: Tensor, bound: float, coefficients: Tensor
) -> tuple[Tensor, Tensor]:
    k = gram.shape[-1]
    doubled = (-2 * identity(k, gram)).add(gram, alpha=4 / bound).reshape(-1, k, k)
    first = rows.reshape(len(doubled), -1, k)
    terms = [first, first @ doubled / 2]
    for _ in range(coefficients.shape[-1] - 2):
        terms.append(torch.baddbmm(terms[-2], terms[-1], doubled, beta=-1))
    half, full = (coefficients @ torch.stack(terms).flatten(1)).unflatten(1, rows.shape)
    return half, full
