"""What a covariance can do, and its plain forms: diagonal, dense, low-rank, and their sums."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor, is_mapped
from hybrida.core.errors import InputError
from hybrida.core.parameters import Positive, hold
from hybrida.numerics.gram import IdentityPlusGram
from hybrida.numerics.matrices import (
    beside,
    cholesky,
    cholesky_log_det,
    identity,
    symmetric_root,
    symmetrise,
)
from hybrida.numerics.random import Randomness, normal
from hybrida.numerics.transforms import tracked


class Whitener(NamedTuple):
    """The inverse square root of a covariance from which some entries were deleted.

    `apply` maps rows (..., k, m) to rows of unit covariance, with zero at the deleted entries.
    `log_det` (...) is that of the entries kept. If they are `independent`, it only scales each.
    """

    apply: Callable[[Tensor], Tensor]
    log_det: Tensor
    independent: bool = False


class Covariance(nn.Module):
    """A covariance C = L L^T over the last axis.

    A subclass gives `colour`, and overrides the rest where its structure allows something cheaper.
    Arguments named `like` are (..., n), and supply the size, dtype and device.
    """

    @property
    def size(self) -> int | None:
        """The number of variables; None if it fits any."""
        raise NotImplementedError

    def colour(self, white: Tensor) -> Tensor:
        """Multiply `white` (..., rank) by L, giving (..., n)."""
        raise NotImplementedError

    def rank(self, n: int) -> int:
        """The number of columns of L."""
        return n

    def at(self, time: int) -> "Covariance":
        """The covariance that holds at row `time`."""
        return self

    @property
    def varies(self) -> bool:
        """Whether it differs from row to row."""
        return self.at(0) is not self

    def over(self, gap: Tensor) -> "Covariance":
        """What this covariance per unit of time adds up to over each `gap` (..., 1) of a batch."""
        return Scaled(self, safe_sqrt(gap))

    def dense(self, like: Tensor) -> Tensor:
        """C as a matrix (n, n)."""
        root = self.colour(identity(self.rank(like.shape[-1]), like))
        return root.mT @ root

    def diagonal(self, like: Tensor) -> Tensor:
        """The variances (n,)."""
        return self.dense(like).diagonal()

    def multiply(self, x: Tensor) -> Tensor:
        """C times `x` (..., n)."""
        return x @ self.dense(x)

    def sample(self, like: Tensor, generator: Randomness = None) -> Tensor:
        """Independent draws from N(0, C), in the shape of `like`."""
        return self.colour(normal((*like.shape[:-1], self.rank(like.shape[-1])), like, generator))

    def whitener(self, present: Tensor, like: Tensor) -> Whitener:
        """Whiten the entries marked in `present` (..., n), as if the others did not exist."""
        kept = present.unsqueeze(-1) & present.unsqueeze(-2)
        matrix = self.dense(like.double())
        factor = cholesky(torch.where(kept, matrix, identity(like.shape[-1], matrix)))

        def apply(rows: Tensor) -> Tensor:
            masked = rows.double() * present.unsqueeze(-2)
            white = torch.linalg.solve_triangular(factor.mT, masked, upper=True, left=False)
            return white.to(rows.dtype)

        return Whitener(apply, cholesky_log_det(factor).to(like.dtype))

    def scaled(self, factor: float) -> "Covariance":
        """An independent copy of the same structure, `factor` times as large."""
        copy = deepcopy(self)
        with torch.no_grad():
            copy._scale(factor)
        return copy

    def _scale(self, factor: float) -> None:
        self.get_submodule("var").scale_(factor)  # type: ignore[operator]

    def __add__(self, other: Any) -> "Sum":
        return Sum([self, other])

    __radd__ = __add__


def safe_sqrt(var: Tensor) -> Tensor:
    """The root of `var`, without the infinite slope at zero that would turn a gradient into NaN."""
    if not tracked(var):
        return var.sqrt()
    return var.masked_fill(var == 0, 1).sqrt() * (var != 0)


def diagonal_scales(var: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """The factors (..., 1, m) that whiten errors of variances `var` (..., m), and their log_det."""
    var = torch.where(present, var, 1)
    return (present * var.rsqrt()).unsqueeze(-2), var.log().sum(-1)


def diagonal_whitener(var: Tensor, present: Tensor) -> Whitener:
    """The whitener of independent errors with variances `var` (..., m)."""
    scale, log_det = diagonal_scales(var, present)
    return Whitener(lambda rows: rows * scale, log_det, independent=True)


class Diagonal(Covariance):
    """Independent errors: `var` is one variance for all, or a vector (n,) of them."""

    def __init__(self, var: Any, learn: bool = False) -> None:
        super().__init__()
        self.var = Positive("A variance", var, learn, zero=True)
        if self.var().ndim > 1:
            raise InputError(f"var must be a number or a vector, not {tuple(self.var().shape)}.")

    @property
    def size(self) -> int | None:
        return len(self.var()) if self.var().ndim else None

    def colour(self, white: Tensor) -> Tensor:
        return white * safe_sqrt(self.var().to(white))

    def dense(self, like: Tensor) -> Tensor:
        return self.diagonal(like).diag_embed()

    def diagonal(self, like: Tensor) -> Tensor:
        return self.var().to(like).expand(like.shape[-1])

    def multiply(self, x: Tensor) -> Tensor:
        return x * self.var().to(x)

    def whitener(self, present: Tensor, like: Tensor) -> Whitener:
        return diagonal_whitener(self.diagonal(like), present)


class Dense(Covariance):
    """A full `matrix` (n, n). If learned, its Cholesky factor is trained, so it stays positive."""

    matrix: Tensor
    lower: Tensor

    def __init__(self, matrix: Any, learn: bool = False) -> None:
        super().__init__()
        matrix = as_tensor(matrix, "matrix")
        if not is_mapped(matrix):
            _check_positive_matrix(matrix.detach())
        self.learn = learn
        if not learn:
            hold(self, "matrix", matrix)
            # Asked once, so that no draw waits for a GPU. The margin allows for a later .float().
            wide = matrix.detach().double()
            pivots = cholesky(wide).diagonal() ** 2
            self._regular = is_mapped(wide) or bool((pivots > 1e-4 * wide.diagonal()).all())
            return
        factor = cholesky(matrix.detach())
        if factor.isnan().any():
            raise InputError("A learned covariance must start positive definite: add a diagonal.")
        self.scale = Positive("scale", factor.diagonal(), learn=True)
        hold(self, "lower", (factor / factor.diagonal().unsqueeze(-1)).tril(-1), learn=True)

    @property
    def size(self) -> int:
        return len(self.lower if self.learn else self.matrix)

    def colour(self, white: Tensor) -> Tensor:
        return white @ self._factor().to(white).mT

    def dense(self, like: Tensor) -> Tensor:
        return super().dense(like) if self.learn else symmetrise(self.matrix.to(like))

    def _scale(self, factor: float) -> None:
        if self.learn:
            self.scale.scale_(factor**0.5)
        else:
            self.matrix.mul_(factor)

    def _factor(self) -> Tensor:
        if self.learn:
            unit = self.lower.tril(-1) + identity(self.size, self.lower)
            return self.scale().unsqueeze(-1) * unit
        matrix = symmetrise(self.matrix.double())
        if self._regular:
            return cholesky(matrix)
        factor, singular = torch.linalg.cholesky_ex(matrix)
        return symmetric_root(matrix) if singular else factor


def _check_positive_matrix(matrix: Tensor) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            "A covariance is a number, a vector (n,), a square matrix (n, n) or a Covariance, "
            f"but this has shape {tuple(matrix.shape)}."
        )
    if not matrix.isfinite().all():
        raise InputError("The covariance holds NaN or infinity; all entries must be finite.")
    # Judged as a correlation matrix, so that a large variable cannot hide a small one's fault.
    scale = matrix.diagonal().abs().sqrt().double()
    scale = scale.masked_fill(scale == 0, 1)
    correlation = matrix / scale / scale.unsqueeze(-1)
    if (correlation - correlation.mT).abs().max() > 1e-3:
        raise InputError("The covariance is not symmetric; use (C + C.T) / 2 if that is rounding.")
    values = torch.linalg.eigvalsh(symmetrise(correlation))
    if values[0] < -10 * len(matrix) ** 0.5 * torch.finfo(matrix.dtype).eps * values[-1].abs():
        raise InputError(
            f"The covariance is not positive: its correlations have the eigenvalue {values[0]:.3g}."
            " Build it as A @ A.T, or add to its diagonal."
        )


class LowRank(Covariance):
    """F F^T for a `factor` F (n, k). Add a diagonal to make it invertible."""

    factor: Tensor

    def __init__(self, factor: Any, learn: bool = False) -> None:
        super().__init__()
        hold(self, "factor", factor, learn)
        if self.factor.ndim != 2 or not self.factor.isfinite().all():
            raise InputError(f"factor must be finite, of shape (n, k): got {self.factor.shape}.")

    @property
    def size(self) -> int:
        return self.factor.shape[0]

    def rank(self, n: int) -> int:
        return self.factor.shape[1]

    def colour(self, white: Tensor) -> Tensor:
        return white @ self.factor.to(white).mT

    def diagonal(self, like: Tensor) -> Tensor:
        return self.factor.to(like).square().sum(-1)

    def multiply(self, x: Tensor) -> Tensor:
        return self.colour(x @ self.factor.to(x))

    def _scale(self, factor: float) -> None:
        self.factor.mul_(factor**0.5)


class Sum(Covariance):
    """The covariance of independent errors added together; also written `a + b`."""

    def __init__(self, parts: Sequence[Any]) -> None:
        super().__init__()
        covariances = [as_covariance(part, "A term of a sum") for part in parts]
        self.parts = [p for c in covariances for p in (c.parts if isinstance(c, Sum) else [c])]
        self.terms = nn.ModuleList(self.parts)
        sizes = {part.size for part in self.parts} - {None}
        if len(sizes) > 1:
            raise InputError(f"Covariances of different sizes cannot be added: {sizes}.")

    parts: list[Covariance]

    @property
    def size(self) -> int | None:
        return next((part.size for part in self.parts if part.size is not None), None)

    def rank(self, n: int) -> int:
        return sum(part.rank(n) for part in self.parts)

    def at(self, time: int) -> Covariance:
        parts = [part.at(time) for part in self.parts]
        return self if parts == self.parts else Sum(parts)

    def colour(self, white: Tensor) -> Tensor:
        n = self.size or white.shape[-1] // len(self.parts)
        pieces = white.split([part.rank(n) for part in self.parts], dim=-1)
        return _total([part.colour(z) for part, z in zip(self.parts, pieces, strict=True)])

    def dense(self, like: Tensor) -> Tensor:
        return _total([part.dense(like) for part in self.parts])

    def diagonal(self, like: Tensor) -> Tensor:
        return _total([part.diagonal(like) for part in self.parts])

    def multiply(self, x: Tensor) -> Tensor:
        return _total([part.multiply(x) for part in self.parts])

    def _scale(self, factor: float) -> None:
        for part in self.parts:
            part._scale(factor)

    def whitener(self, present: Tensor, like: Tensor) -> Whitener:
        """Linear in the number of entries, if the terms are diagonal or of low rank."""
        variances = [part.diagonal(like) for part in self.parts if isinstance(part, Diagonal)]
        factors = [part.factor.to(like) for part in self.parts if isinstance(part, LowRank)]
        if not variances or len(variances) + len(factors) < len(self.parts):
            return super().whitener(present, like)
        base = diagonal_whitener(_total(variances), present)
        if not factors:
            return base
        update = IdentityPlusGram.of(base.apply(torch.cat(factors, dim=-1).mT).mT)
        log_det = base.log_det + update.log_det.to(like.dtype)
        return Whitener(lambda rows: update.inverse_root(base.apply(rows)), log_det)


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


class Derived(Covariance):
    """A covariance with the size and rank of its `base`."""

    base: Covariance

    @property
    def size(self) -> int | None:
        return self.base.size

    def rank(self, n: int) -> int:
        return self.base.rank(n)


class Scaled(Derived):
    """D C D for the covariance C of `base`, with another diagonal D in each batch entry.

    `scale` (*batch, n or 1) holds D. Every argument must have those batch axes first.
    """

    def __init__(self, base: Covariance, scale: Tensor) -> None:
        super().__init__()
        self.base, self.scale = base, scale

    def colour(self, white: Tensor) -> Tensor:
        return beside(self.scale, white) * self.base.colour(white)

    def sample(self, like: Tensor, generator: Randomness = None) -> Tensor:
        return beside(self.scale, like) * self.base.sample(like, generator)

    def dense(self, like: Tensor) -> Tensor:
        scale = beside(self.scale, like)
        return scale.unsqueeze(-1) * self.base.dense(like) * scale.unsqueeze(-2)

    def diagonal(self, like: Tensor) -> Tensor:
        return beside(self.scale, like).square() * self.base.diagonal(like)

    def multiply(self, x: Tensor) -> Tensor:
        scale = beside(self.scale, x)
        return scale * self.base.multiply(scale * x)

    def whitener(self, present: Tensor, like: Tensor) -> Whitener:
        base = self.base.whitener(present, like)
        log_det = base.log_det + 2 * (self.scale.to(like).log() * present).sum(-1)
        return Whitener(lambda rows: base.apply(rows / beside(self.scale, rows)), log_det)


class TimeVarying(Covariance):
    """Errors that differ by row: `var` holds their variances (T, m), or a matrix (T, m, m) each.

    A variance may be NaN where nothing is observed. As model noise, row k is that of the step to
    row k + 1.
    """

    unknown: Tensor
    matrices: Tensor | None

    def __init__(self, var: Any) -> None:
        super().__init__()
        var = as_tensor(var, "var")
        if var.ndim not in (2, 3) or var.shape[2:] not in [(), var.shape[1:2]]:
            raise InputError(f"var must have shape (T, m) or (T, m, m), not {tuple(var.shape)}.")
        variances = var if var.ndim == 2 else var.diagonal(dim1=-2, dim2=-1)
        unknown, matrices = variances.isnan(), None
        self.var = Positive(
            "A variance",
            torch.where(unknown, 1, variances) if unknown.any() else variances,
            zero=True,
        )
        if var.ndim == 3:
            crossed = unknown.unsqueeze(-1) | unknown.unsqueeze(-2)
            matrices = torch.where(crossed, identity(var.shape[-1], var), var)
            for row, matrix in enumerate(matrices.detach()):
                as_covariance(matrix, f"Row {row} of var")
        self.register_buffer("unknown", unknown, persistent=False)
        self.register_buffer("matrices", matrices)

    @property
    def size(self) -> int:
        return self.var().shape[-1]

    def at(self, time: int) -> Covariance:
        if time >= len(self.var()):
            raise InputError(f"var has {len(self.var())} rows, but row {time} is needed.")
        return Diagonal(self.var()[time]) if self.matrices is None else Dense(self.matrices[time])

    def _scale(self, factor: float) -> None:
        self.var.scale_(factor)
        if self.matrices is not None:
            self.matrices.mul_(factor)


def as_covariance(value: Any, name: str) -> Covariance:
    """A number, vector, matrix or `Covariance`, as a `Covariance`. Errors start with `name`."""
    if isinstance(value, Covariance):
        return value
    tensor = as_tensor(value, name)
    try:
        return Diagonal(tensor) if tensor.ndim < 2 else Dense(tensor)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
