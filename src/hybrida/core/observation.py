"""One row of observations, in the form that every analysis step takes."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hybrida.core.covariance import Whitener, as_covariance


@dataclass(frozen=True)
class Observation:
    """Observed `values` (..., m), zero where not `present` (..., m), at row `time`.

    Whitening turns the missing entries into zeros that carry no information, so a step written
    for complete rows gives the result of deleting them.
    """

    values: Tensor
    present: Tensor
    whitener: Whitener
    time: int = 0

    @classmethod
    def of(cls, y: Tensor, noise: Any, time: int = 0) -> "Observation":
        """From a row `y` (..., m) with NaN where nothing was observed, and its error covariance."""
        present = ~y.isnan()
        whitener = as_covariance(noise, "obs_noise").at(time).whitener(present, y)
        # Replaced before any arithmetic: a NaN that is masked later still poisons the gradient.
        return cls(torch.where(present, y, 0), present, whitener, time)

    @property
    def any(self) -> Tensor:
        """Whether (...) anything was observed."""
        return self.present.any(-1)

    def whiten(self, rows: Tensor) -> Tensor:
        """Scale differences `rows` (..., k, m) to unit observation error."""
        return self.whitener.apply(rows)

    def departures(self, predicted: Tensor) -> Tensor:
        """The whitened observations minus each row of `predicted` (..., k, m)."""
        return self.whiten(self.values.unsqueeze(-2) - predicted)

    def log_density(self, squares: Tensor, log_det: Tensor | float = 0.0) -> Tensor:
        """The normal log-density (...) of this row, constants included.

        `squares` (...) is the departure's squared Mahalanobis length, and `log_det` (...) the
        log-determinant of its covariance after whitening.
        """
        count = self.present.sum(-1).to(squares.dtype)
        total = count * math.log(2 * math.pi) + self.whitener.log_det + log_det + squares
        return (-total / 2).to(self.values.dtype)
