"""Error bars of forecasts, sized on the errors that were made on held-out rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

NINETY = 1.6449
"""The standard deviations on each side of a normal 90% interval."""

_POOLED = 1.5
"""Each lead is pooled with those that are up to this many times longer or shorter."""
_DOUBT = 4.0
"""How many independent errors it takes to narrow the bars halfway to what they suggest."""
_OUTLIER = 30.0
"""No squared error counts for more than this many typical ones."""


@dataclass(frozen=True)
class ErrorBars:
    """Turns a method's variance of a forecast into that of the observation which it foresees.

        variance = factors[lead] * (the method's variance + noise)

    A model's own variances come from its training errors, and take its equations to be right, so
    they are usually too small, and the more so the longer the lead.

    Attributes:
        factors: (H, variables), for the leads 1 to H. The last holds for longer ones too.
        noise: (m,) the variance of the observation error.
    """

    factors: Tensor
    noise: Tensor

    @classmethod
    def fit(
        cls, errors: Tensor, var: Tensor, noise: Tensor, variables: int, stride: float = 1.0
    ) -> "ErrorBars":
        """From held-out forecasts (starts, H, m): their `errors`, NaN if unknown, and `var`.

        The starts lie `stride` rows apart. The cells of each of the `variables` are pooled.
        """
        noise = noise.detach().double().cpu()
        squares = errors.detach().double().cpu().square() / (var.detach().cpu() + noise)
        squares = squares.unflatten(-1, (variables, -1))
        seen, horizon = ~squares.isnan(), squares.shape[1]
        typical = squares.movedim(0, -1).flatten(-2).nanmedian(-1).values.nan_to_num()
        squares = squares.minimum(_OUTLIER * (typical / 0.455).clamp(min=1).unsqueeze(-1))
        leads = torch.arange(1, horizon + 1)
        low, high = (leads / _POOLED).ceil().long() - 1, (leads * _POOLED).long().clamp(max=horizon)

        def pooled(values: Tensor) -> Tensor:
            sums = torch.nn.functional.pad(values.double().cumsum(0), (0, 0, 1, 0))
            return sums[high] - sums[low]

        counts = pooled(seen.sum((0, 3)))
        factors = pooled(squares.nansum((0, 3))) / counts
        # Forecasts that overlap err alike. Few errors may widen the bars, but barely narrow them.
        starts = pooled(seen.any(3).sum(0)) / (high - low).unsqueeze(-1)
        evidence = starts * (stride / leads).clamp(max=1).unsqueeze(-1)
        factors = factors.maximum((evidence * factors + _DOUBT) / (evidence + _DOUBT))
        known = torch.where(counts > 0, leads.unsqueeze(-1) - 1, -1)
        latest, first = known.cummax(0).values, (counts > 0).long().argmax(0)
        factors = factors.gather(0, torch.where(latest < 0, first, latest))
        return cls(factors.nan_to_num(1.0), noise)

    def variance(self, var: Tensor, leads: Tensor) -> Tensor:
        """The variance that goes with a method's `var` (..., m) at `leads` (...), in rows."""
        factors = self.factors[leads.cpu().clamp(1, len(self.factors)) - 1]
        factors = factors.repeat_interleave(len(self.noise) // factors.shape[-1], -1)
        return factors.to(var) * (var + self.noise.to(var))
