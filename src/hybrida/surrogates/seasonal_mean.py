"""A season and a trend, as a part that any system can have."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.geometry import Points
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.core.timeline import Arguments
from hybrida.surrogates.season import Season

_CLOCK = Arguments(frozenset({"t"}), frozenset({"t"}))


class SeasonalMean(nn.Module):
    """How far the mean of each of `m` columns lies from its overall level, at time t.

    It is a learned sum of the sines and cosines of `season`, and of powers of the time. Call
    `start_from` first; `with_season` then joins it to a system.

    Args:
        m: The number of columns.
        season: The cycles; None for none. `season.start_at` moves the trend to new dates too.
        trend: The trend's degree: 0 for none, 1 for a line, 2 for a parabola.
        interval: With `times`, the length in their unit of one of the season's rows.
    """

    scale: Tensor
    centre: Tensor
    span: Tensor

    def __init__(
        self, m: int, season: Season | None = None, trend: int = 0, interval: float = 1.0
    ) -> None:
        super().__init__()
        self.season, self.trend = season or Season(), check_count("trend", trend, 0)
        self.interval, self.origin = check_positive("interval", interval), self.season.origin
        self.weight = nn.Parameter(torch.zeros(self.season.size - 1 + trend, check_count("m", m)))
        self.register_buffer("scale", torch.ones(m))
        self.register_buffer("centre", torch.zeros(()))
        self.register_buffer("span", torch.ones(()))

    def forward(self, t: Tensor) -> Tensor:
        """The departures (..., m) at the times, or row numbers, `t` (..., 1)."""
        return self.features(t)[..., 1:].to(self.weight) @ self.weight * self.scale

    def _rows(self, t: Tensor) -> Tensor:
        """The rows since the season's first time, as it was when this part was made."""
        return t.double() / self.interval + (self.season.origin - self.origin)

    def features(self, t: Tensor) -> Tensor:
        """A one, the cosines and sines, and the trend's powers (..., k) at `t` (..., 1)."""
        z = (self._rows(t) - self.centre) / self.span
        powers = [z**degree - (degree + 1) % 2 for degree in range(1, self.trend + 1)]
        return torch.cat([self.season(t[..., 0].double() / self.interval), *powers], -1)

    @torch.no_grad()
    def start_from(self, y: Any, times: Any = None) -> Self:
        """Fit to the gappy rows `y` (..., T, m) at `times` (..., T), by least squares."""
        rows = Rows.of(y, times=times).numbered().to(self.weight.device)
        if rows.y.shape[-1:] != self.scale.shape or rows.y.isnan().all():
            raise InputError(f"y must hold observations, and be (..., T, {len(self.scale)}).")
        t = rows.numbers if rows.times is None else rows.times
        assert t is not None
        t, y = t.reshape(-1, 1), rows.y.flatten(0, -2).double()
        seen = ~y.isnan()
        when = self._rows(t[seen.any(-1)])
        self.centre.copy_(when.mean())
        self.span.copy_(when.std(correction=0).clamp(min=1))
        features, level = self.features(t), y.nanmean(0).nan_to_num()
        grams = torch.einsum("tc,tf,tg->cfg", seen.double(), features, features)
        # A slight ridge, for a column that was seen in only part of a cycle.
        grams = grams + 0.1 * torch.eye(features.shape[-1]).to(grams)
        weights = torch.linalg.solve(grams, (y - level).nan_to_num().mT @ features).mT
        left = (y - level - features @ weights).square().nanmean(0).sqrt()
        self.scale.copy_(torch.where(left > 0, left, 1))
        self.weight.copy_(weights[1:] / self.scale)
        return self


def with_season(system: StateSpace, mean: SeasonalMean) -> StateSpace:
    """`system` as a model of the anomalies: y[k] = observe(x[k]) + mean(t[k]) + noise.

    The state holds no season and no trend, so a record may begin at any time. `measure`, and an
    estimate's `predicted_mean`, include both.
    """
    if not isinstance(mean, SeasonalMean):
        raise InputError("mean must be a SeasonalMean, as in SeasonalMean(m, Season([12])).")
    return system.replace(observe=_Seasonal(system, mean))


class _Seasonal(nn.Module):
    def __init__(self, system: StateSpace, mean: SeasonalMean) -> None:
        super().__init__()
        self.observe, self.mean, self.takes = system.observe, mean, system.observe_takes
        self.row_arguments = (self.takes | _CLOCK).passed_on()
        self.is_linear = getattr(system.observe, "is_linear", False)
        if hasattr(system.observe, "locations"):
            self.locations = self._locations

    def forward(self, x: Tensor, time: int) -> Tensor:
        anomalies = self.takes.call(self.observe, x, time)
        if anomalies.shape[-1] != len(self.mean.scale):
            raise InputError(
                f"The seasonal mean has {len(self.mean.scale)} columns, but the system observes "
                f"{anomalies.shape[-1]}."
            )
        like = x.new_empty((1,) * x.ndim, dtype=torch.float64)  # times need all their digits
        return anomalies + self.mean(_CLOCK.values(like, time)["t"]).to(anomalies)

    def _locations(self, geometry: Points, time: int) -> Tensor:
        return self.observe.locations(geometry, time)  # type: ignore[attr-defined]
