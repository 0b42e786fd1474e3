"""The rungs of the ladder and the baselines: what each needs, and how it is fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch

from hybrida.learning.ladder import nonlinear
from hybrida.learning.ladder.blueprint import Model
from hybrida.learning.ladder.filter_error import noises_of
from hybrida.learning.ladder.gated import fit_gated
from hybrida.learning.ladder.regression import fit_linear
from hybrida.learning.ladder.structural import fit_climatology, fit_level, fit_persistence
from hybrida.learning.ladder.table import Table

_MOST_WEIGHTS, _NEAR = 500, 0.1


class Tried(NamedTuple):
    """A rung's latest `models`, one for each repeat, and the mean of their held-out `forecasts`."""

    models: list[Model]
    forecasts: torch.Tensor
    score: float


@dataclass(frozen=True)
class Climb:
    """What a rung may know: the `table`, its season's `harmonics`, and the rungs `tried` so far."""

    table: Table
    harmonics: int
    tried: Mapping[str, Tried]

    def is_near_best(self, name: str) -> bool:
        """Whether the rung `name` was tried, and did about as well as any."""
        best = min((each.score for each in self.tried.values()), default=0)
        return name in self.tried and self.tried[name].score < best + _NEAR

    def leads(self, *names: str) -> bool:
        """Whether one of the rungs `names` is the best so far."""
        return min(self.tried, key=lambda name: self.tried[name].score, default=None) in names

    def is_solved(self) -> bool:
        """Whether the best rung is an equation that leaves little but observation error."""
        best = min(self.tried.values(), key=lambda each: each.score, default=None)
        if best is None or "degree" not in best.models[0].blueprint.options:
            return False
        noises = noises_of(best.models[0], self.table)
        return bool(noises[: -self.table.m].max() < 0.02**2 * noises[-self.table.m :].mean())

    def affords(self, order: int, degree: int, units: int = 0) -> bool:
        """Whether there are values enough for such an equation, and it is small enough to fit."""
        values = int((~self.table.rows.y.isnan()).sum())
        return nonlinear.count_weights(self.table, order, degree, units) <= min(
            _MOST_WEIGHTS, values / 8
        )

    @property
    def order(self) -> int:
        """That of a differential equation: one column alone cannot oscillate."""
        return 2 if self.table.m == 1 else 1

    @property
    def units(self) -> int:
        """The neurons that join a polynomial."""
        return 8 * min(self.order * self.table.m + self.table.k, 4)

    @property
    def delays(self) -> tuple[int, int]:
        """The lags and the neurons of a network of delays, as far as the record affords them."""
        order = max(1 + (self.table.m < 5), (8 if self.table.count >= 2000 else 4) // self.table.m)
        return order, max(
            (u for u in (3, 6, 12, 24) if self.affords(order, 1, u + u // 2)), default=0
        )


@dataclass(frozen=True)
class Rung:
    """One kind of model.

    Attributes:
        rows: The observed rows that it needs.
        fit: Fits it to a table, starting from its fit to fewer rows if there is one.
        suits: Whether it can describe this record.
        promises: Whether the rungs below leave it anything to gain.
        quick: Whether it is fitted anew for each fold. The others see only the first fold's rows.
        repeats: If it does well, it is fitted so many times from random weights, and averaged.
        family: Of the rungs that share one, and so err alike, only the best joins the average.
        cautious: It follows a shift of the level. Held-out rows seldom hold one, so it is favoured.
    """

    rows: int
    fit: Callable[[Climb, Table, Model | None], Model]
    suits: Callable[[Climb], object] = lambda climb: True
    promises: Callable[[Climb], object] = lambda climb: True
    quick: bool = True
    repeats: int = 1
    family: str | None = None
    cautious: bool = False


def _equation(extra_order: int, highest: int) -> Callable[[Climb, Table, Model | None], Model]:
    def fit(climb: Climb, table: Table, start: Model | None) -> Model:
        if start is not None:
            return nonlinear.refit(start, table)
        order = climb.order + extra_order if highest > 1 else 2 if table.m <= 3 else 1
        degree = highest if highest == 1 or climb.affords(order, highest) else 2
        return nonlinear.fit_polynomial(table, order, degree, climb.harmonics)

    return fit


def _neural(climb: Climb, table: Table, start: Model | None) -> Model:
    if start is not None:
        return nonlinear.refit(start, table)
    below = climb.tried.get("polynomial")
    polynomial = below.models[0] if below else _equation(0, 3)(climb, table, None)
    return nonlinear.add_neurons(polynomial, table, climb.units)


def _delays(climb: Climb, table: Table, start: Model | None) -> Model:
    if start is not None:
        return nonlinear.refit(start, table)
    return nonlinear.fit_delay_network(table, *climb.delays, climb.harmonics)


def _even(climb: Climb) -> bool:
    return climb.table.even


def _level(trend: bool) -> Callable[[Climb, Table, Model | None], Model]:
    return lambda c, table, start: fit_level(table, c.harmonics, trend, start, table is c.table)


def _linear(
    rows: int, fit: Callable[[Climb, Table], Model], suits: Callable[[Climb], object] = _even
) -> Rung:
    return Rung(rows, lambda climb, table, start: fit(climb, table), suits, family="linear")


BASELINES = {
    "persistence": Rung(2, lambda c, table, _: fit_persistence(table), family="level"),
    "climatology": Rung(2, lambda c, table, _: fit_climatology(table)),
    "vector_autoregression": _linear(
        8, lambda c, table: fit_linear(table, c.harmonics, table.count >= 20, shrink=False)
    ),
}
"""What one would do without hybrida. They compete too, so that one which wins is used."""

RUNGS = {
    "level": Rung(8, _level(False), family="level", cautious=True),
    "trend": Rung(20, _level(True), cautious=True),
    "linear": _linear(8, lambda c, table: fit_linear(table, c.harmonics, False)),
    "linear_trend": _linear(30, lambda c, table: fit_linear(table, c.harmonics, True)),
    "seasonal": _linear(
        60,
        lambda c, table: fit_linear(table, max(c.harmonics, 1), False, modulated=True),
        lambda c: c.table.even and c.table.periods and c.table.count >= 5 * c.table.periods[0],
    ),
    "continuous": Rung(
        40,
        _equation(0, 1),
        lambda c: c.affords(1, 1),
        lambda c: not c.table.even or c.table.filled < 0.9,
        quick=False,
        family="linear",
    ),
    "polynomial": Rung(100, _equation(0, 3), lambda c: c.affords(c.order, 2), quick=False),
    "gated": Rung(
        100,
        lambda c, table, start: fit_gated(table, start),
        lambda c: c.table.k,
        lambda c: not c.is_solved(),
        quick=False,
        repeats=3,
    ),
    "delays": Rung(
        150,
        _delays,
        lambda c: c.table.even and c.delays[1],
        lambda c: c.table.filled > 0.9 and not (c.is_solved() or c.is_near_best("gated")),
        quick=False,
        repeats=3,
    ),
    "neural": Rung(
        400,
        _neural,
        lambda c: c.affords(c.order, 2, c.units),
        lambda c: c.leads("polynomial") and not c.is_solved(),
        quick=False,
    ),
    "hidden": Rung(
        1000,
        _equation(1, 3),
        lambda c: c.table.m <= 2 and c.affords(c.order + 1, 2),
        lambda c: c.leads("polynomial", "neural") and not c.is_solved(),
        quick=False,
    ),
}
