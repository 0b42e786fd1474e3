"""One row of observations, in the form that every analysis step takes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from hybrida.core.angles import whole_turns
from hybrida.core.arrays import plain
from hybrida.core.covariance import Diagonal, Whitener, as_covariance, diagonal_scales

_BLOCK = 2**16
"""The observations that are prepared at a time."""


@dataclass(frozen=True)
class Observation:
    """Observed `values` (..., m), zero where not `present` (..., m), at row `time`.

    Whitening turns the missing entries into zeros that carry no information, so a step written
    for complete rows gives the result of deleting them. `periods` (m,) is above zero for angles.
    """

    values: Tensor
    present: Tensor
    whitener: Whitener
    time: int = 0
    periods: Tensor | None = field(default=None, kw_only=True)
    _known: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, y: Tensor, noise: Any, time: int = 0, periods: Tensor | None = None, lazy: bool = False
    ) -> "Observation":
        """From a row `y` (..., m) with NaN where nothing was observed, and its error covariance.

        If `lazy`, the whitener is worked out only once it is asked for.
        """
        present, noise = ~y.isnan(), as_covariance(noise, "obs_noise").at(time)
        whitener: Any = _Lazy(noise.whitener, present, y) if lazy else noise.whitener(present, y)
        # Replaced before any arithmetic: a NaN that is masked later still poisons the gradient.
        return cls(torch.where(present, y, 0), present, whitener, time, periods=periods)

    @staticmethod
    def rows(
        y: Tensor, noise: Any, start: int = 0, periods: Tensor | None = None
    ) -> Iterator["Observation"]:
        """`Observation.of` each row of `y` (..., T, m), the first at time `start`."""
        noise = as_covariance(noise, "obs_noise")
        if type(noise) is not Diagonal:
            rows = enumerate(y.unbind(-2), start)
            yield from (Observation.of(row, noise, time, periods) for time, row in rows)
            return
        # Independent errors are prepared for many rows at once, which saves a tenth of a cycle.
        for block in y.split(max(1, _BLOCK // max(1, y[..., :1, :].numel())), -2):
            block = block.movedim(-2, 0)
            present = ~block.isnan()
            scales, log_dets = diagonal_scales(noise.diagonal(y), present)
            series = torch.where(present, block, 0), present, scales, log_dets
            some = present.any(-1).reshape(len(block), -1).all(-1)
            filled = (
                some.tolist() if y.is_cpu and plain(some) is some else [False] * len(block)
            )  # only there is it free
            extra = filled, _normalisation(present, log_dets)
            for values, seen, scale, log_det, full, constant in zip(*series, *extra, strict=True):
                observation = Observation(
                    values, seen, Whitener(scale.mul, log_det, True), start, periods=periods
                )
                observation._known.update(filled=full, normalisation=constant)
                yield observation
                start += 1

    @property
    def any(self) -> Tensor:
        """Whether (...) anything was observed."""
        return self.present.any(-1)

    def where_any(self, observed: Tensor, otherwise: Tensor | float) -> Tensor:
        """`observed` (..., j, k) in the problems where anything was observed, else `otherwise`."""
        if self._known.get("filled"):
            return observed
        return torch.where(self.any[..., None, None], observed, otherwise)

    def whiten(self, rows: Tensor) -> Tensor:
        """Scale differences `rows` (..., k, m) to unit observation error."""
        return self.whitener.apply(rows)

    def residuals(self, predicted: Tensor, apart: bool = False) -> Tensor:
        """The observations minus each row of `predicted` (..., k, m). An angle's is the short way.

        The rows are members, which go the way of their mean and so keep their spread. With `apart`
        each goes its own shortest way.
        """
        residuals = self.values.unsqueeze(-2) - predicted
        if self.periods is None:
            return residuals
        guide = residuals if apart else residuals.mean(-2, keepdim=True)
        return residuals - whole_turns(guide, self.periods)

    def departures(self, predicted: Tensor, apart: bool = False) -> Tensor:
        """The `residuals`, whitened."""
        return self.whiten(self.residuals(predicted, apart))

    def log_density(self, squares: Tensor, log_det: Tensor | float = 0.0) -> Tensor:
        """The normal log-density (...) of this row, constants included.

        `squares` (...) is the departure's squared Mahalanobis length, and `log_det` (...) the
        log-determinant of its covariance after whitening.
        """
        known = self._known.get("normalisation")
        constant = _normalisation(self.present, self.whitener.log_det) if known is None else known
        return constant.sub(squares + log_det, alpha=0.5).type_as(self.values)


class _Lazy:
    """Stands for `make(*arguments)`, which is called at first use, in the present grad mode."""

    def __init__(self, make: Callable[..., Any], *arguments: Any) -> None:
        self._call, self._grad = partial(make, *arguments), torch.is_grad_enabled()

    @cached_property
    def _made(self) -> Any:
        with torch.set_grad_enabled(self._grad):
            return self._call()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._made, name)


def _normalisation(present: Tensor, log_det: Tensor) -> Tensor:
    """The log-density (...) of no departure under the observation errors alone, in float64."""
    return (present.sum(-1).double() * math.log(2 * math.pi) + log_det) / -2
