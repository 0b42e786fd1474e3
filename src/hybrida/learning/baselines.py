"""What one would do with a gappy series without assimilation."""

import numpy as np
import torch
from torch import Tensor

from hybrida.core.errors import check_count


def interpolate_gaps(y: Tensor) -> Tensor:
    """Fill the NaN of `y` (T, m) linearly in time. An empty column gets the overall mean."""
    values = y.detach().cpu().numpy().copy()
    times, overall = np.arange(len(values)), np.nanmean(values)
    for column in values.T:
        seen = ~np.isnan(column)
        column[:] = np.interp(times, times[seen], column[seen]) if seen.any() else overall
    return torch.from_numpy(values).to(y)


def delay_embedding(y: Tensor, n: int) -> Tensor:
    """Extend `y` (T, m) to (T, n) with its own earlier rows, the first of which is repeated."""
    rows = torch.arange(len(y), device=y.device)
    lags = range(-(-n // y.shape[-1]))
    return torch.cat([y[(rows - lag).clamp(min=0)] for lag in lags], dim=-1)[:, :n]


class Autoregression:
    """Each column as `mean` (m,) plus `weights` (m, order) on its last anomalies, oldest first."""

    def __init__(self, mean: Tensor, weights: Tensor) -> None:
        self.mean, self.weights = mean, weights

    @classmethod
    def persistence(cls, y: Tensor) -> "Autoregression":
        """The forecast that repeats the last observed value of each column of `y` (T, m)."""
        return cls(interpolate_gaps(y).mean(0), y.new_ones(y.shape[-1], 1))

    @classmethod
    def fit(cls, y: Tensor, order: int) -> "Autoregression":
        """Least squares on `y` (T, m), with at most one weight for every ten rows.

        Gaps among the predictors are interpolated; a gap is never a target.
        """
        order = min(check_count("order", order), max(1, len(y) // 10))
        filled = interpolate_gaps(y).double().cpu()
        windows = (filled - filled.mean(0)).mT.unfold(-1, order + 1, 1)
        windows = windows * ~y[order:].mT.isnan().unsqueeze(-1).cpu()
        weights = torch.linalg.lstsq(windows[..., :-1], windows[..., -1:], driver="gelsd").solution
        return cls(filled.mean(0).to(y), weights.squeeze(-1).to(y))

    def forecasts(self, y: Tensor, leads: int, starts: Tensor | slice = slice(None)) -> Tensor:
        """From the rows `starts` of `y` (..., T, m), the next `leads`: (..., starts, leads, m).

        Only that row and earlier ones are used: a gap is filled with its own forecast.
        """
        past = y.new_zeros(*y.shape[:-2], *self.weights.shape)
        pasts = []
        for row in (y - self.mean).unbind(-2):
            past = self._push(past, torch.where(row.isnan(), self._next(past), row))
            pasts.append(past)
        past, ahead = torch.stack(pasts, dim=-3)[..., starts, :, :], []
        for _ in range(leads):
            ahead.append(self._next(past))
            past = self._push(past, ahead[-1])
        return torch.stack(ahead, dim=-2) + self.mean

    def _next(self, past: Tensor) -> Tensor:
        return (past * self.weights).sum(-1)

    @staticmethod
    def _push(past: Tensor, row: Tensor) -> Tensor:
        return torch.cat([past[..., 1:], row.unsqueeze(-1)], dim=-1)
