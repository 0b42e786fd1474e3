"""A level that wanders, with a trend and a season that may wander too."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count
from hybrida.core.parameters import Positive
from hybrida.core.timeline import Arguments
from hybrida.surrogates.base import Surrogate
from hybrida.surrogates.seasonal_mean import SeasonalMean


class Level(Surrogate):
    """A structural time series model of each of m columns (Harvey, 1989), for gaps of any length.

        column <- column + the change of `calendar` + slope + the change of the waves

    The calendar is the lasting season and trend. The hidden variables are what departs from it: a
    slope that fades, and waves that turn at the season's rates. Model noise makes all of them
    wander. With no calendar and no hidden variables, the forecast is the present level.

    Args:
        n: The state's size: the m columns, then m slopes if it has room, then m cosines and m sines
            for as many of the calendar's waves as fit.
        m: The number of columns.
        calendar: The lasting season and trend.
        forgets: The level goes back to its mean in every step, which leaves a climatology.
        options: Those of `Surrogate`. It takes any inputs, and does not use them.
    """

    is_linear = True
    rates: Tensor

    def __init__(
        self,
        n: int,
        m: int,
        calendar: SeasonalMean | None = None,
        forgets: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(n, **options)
        season = calendar.season if calendar else None
        rates = [2 * math.pi * k / season.rows_in(p) for p, k in season.waves] if season else []
        waves, self.sloped = divmod(n // check_count("m", m) - 1, 2)
        if n % m or not 0 <= waves <= len(rates):
            raise InputError(
                f"Level needs a state of 1 to {2 + 2 * len(rates)} times {m} variables, not {n}."
            )
        self.m, self.calendar = m, calendar if calendar and len(calendar.weight) else None
        self.forgets = forgets
        self.memory = Positive("memory", torch.full((m,), 10.0), learn=True)
        self.register_buffer("rates", torch.tensor(rates[:waves], dtype=torch.float64).view(-1, 1))
        if self.calendar is not None:
            self._tendency_takes |= Arguments(frozenset("t"), frozenset("t"))
        self._advance_takes = None

    def advance(self, x: Tensor, **row: Tensor) -> Tensor:
        interval, waves = self.dt * self.steps, len(self.rates)
        gap = row["dt"] if "dt" in row else x.new_full((1,), interval)
        z, rows = self._standardise(x).unflatten(-1, (-1, self.m)), (gap / interval).unsqueeze(-1)
        level, slope, cos, sin = z.split([1, self.sloped, waves, waves], -2)
        level = level * (not self.forgets)
        if self.sloped:
            faded = -torch.expm1(-rows / self.memory())
            level, slope = level + slope * self.memory() * faded, slope * (1 - faded)
        if waves:
            angle = (rows * self.rates).to(z)
            turned = cos * angle.cos() + sin * angle.sin()
            level = level + (turned - cos).sum(-2, keepdim=True)
            cos, sin = turned, sin * angle.cos() - cos * angle.sin()
        x = self.mean + self.std * torch.cat([level, slope, cos, sin], -2).flatten(-2)
        if self.calendar is None:
            return x
        change = self.calendar(row["t"] + gap) - self.calendar(row["t"]) * (not self.forgets)
        return x + nn.functional.pad(change.to(x), (0, x.shape[-1] - self.m))

    def network(self, z: Tensor) -> Tensor:
        raise InputError("Level has no tendency, so it cannot be the correction of a Hybrid.")
