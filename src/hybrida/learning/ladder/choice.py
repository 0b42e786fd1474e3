"""Climbing the ladder: fit each rung, judge it on held-out forecasts, and keep the near-best."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.core.errors import DivergenceError, InputError, check_choice, check_count
from hybrida.learning.error_bars import NINETY, ErrorBars
from hybrida.learning.ladder.blueprint import Model
from hybrida.learning.ladder.calendar import count_harmonics, with_evident_periods
from hybrida.learning.ladder.held_out import HeldOut
from hybrida.learning.ladder.rungs import BASELINES, RUNGS, Climb, Rung, Tried
from hybrida.learning.ladder.table import Table
from hybrida.numerics.random import seeded

LEAST_ROWS = 8
_SHARPNESS, _LEAST_WEIGHT = 2.0, 0.1
_LADDER = BASELINES | RUNGS


class Member(NamedTuple):
    """One of the models that are averaged: its `rung`, its `weight`, and its fit to all rows."""

    rung: str
    weight: float
    model: Model


@dataclass(frozen=True)
class Choice:
    """What the ladder found.

    Attributes:
        members: The best first.
        tried: Each rung and baseline, as it was fitted without the rows that are `held_out`.
        forecasts: (S, horizon, m), the members' average on those rows.
        coverage: The share of the later half of those forecasts' targets that lay within 90%
            intervals sized on the earlier half; None if there are too few.
    """

    members: list[Member]
    held_out: HeldOut
    tried: dict[str, Tried]
    forecasts: Tensor
    error_bars: ErrorBars
    coverage: float | None


@torch.no_grad()
def choose(
    table: Table,
    horizon: int | None = None,
    rungs: Collection[str] | None = None,
    average: int = 4,
    seed: int = 0,
    progress: Callable[[str], object] = lambda name: None,
) -> Choice:
    """Find the models of `table` that forecast best, up to `horizon` rows ahead.

    Args:
        rungs: Try just these, whatever they promise. None climbs as far as that pays.
        average: The most models that are averaged.
        progress: Called with the name of each rung, before it is fitted.
    """
    check_count("average", average)
    _check(table, rungs)
    table = with_evident_periods(table)
    held_out, tried = HeldOut.of(table, horizon), dict[str, Tried]()
    if held_out.targets[..., table.varies].isnan().all():
        raise InputError(
            f"No observation follows within {held_out.horizon} rows of another in "
            f"{held_out.about}, so no forecast can be judged. Give a longer horizon or data.step."
        )
    # The season's size is chosen without the held-out rows.
    climb = Climb(table, count_harmonics(held_out.folds[0][0]), tried)
    with torch.random.fork_rng([]):
        for number, (name, rung) in enumerate(_LADDER.items()):
            wanted = name in BASELINES or (rung.promises(climb) if rungs is None else name in rungs)
            if not (wanted and table.count >= rung.rows and rung.suits(climb)):
                continue
            for repeat in range(min(rung.repeats, average)):
                # A short record has little to gain by repeats, and should be done in seconds.
                if repeat and not (climb.is_near_best(name) and table.count >= 500):
                    break
                progress(name)
                torch.manual_seed(seeded(seed, 7, number, repeat).initial_seed())
                if (found := _try(rung, climb, held_out, tried.get(name))) is not None:
                    tried[name] = found
    rivals = {k: v for k, v in tried.items() if rungs is None or k not in BASELINES}
    if not rivals:
        raise InputError(
            f"None of the rungs {', '.join(rungs or RUNGS)} could be fitted to this record. The "
            "manual's page on the default says what each needs."
        )
    weights = _weights(rivals, held_out, average)
    forecasts = torch.stack([w * tried[name].forecasts for name, w in weights.items()]).sum(0)
    climb, members = Climb(table, count_harmonics(table), tried), []
    for name, weight in weights.items():
        progress(f"{name}, on all rows")
        for start in (starts := tried[name].models):
            model = _LADDER[name].fit(climb, table, start)
            members.append(Member(name, weight / len(starts), model))
    return Choice(members, held_out, tried, forecasts, *_error_bars(members, held_out, forecasts))


def _check(table: Table, rungs: Collection[str] | None) -> None:
    needs = [RUNGS[check_choice("A rung", name, RUNGS)].rows for name in rungs or ()]
    if table.count < (least := min(needs, default=LEAST_ROWS)):
        raise InputError(
            f"The record has observations in {table.count} rows, but at least {least} are needed "
            "to fit a model and to test it on others."
        )
    if max(end - first for _, first, end in table.spans) < 2:
        raise InputError("No episode has two observed rows, so there are no dynamics to learn.")
    if not table.varies.any():
        raise InputError("Every column is constant, so there are no dynamics to learn.")


def _try(rung: Rung, climb: Climb, held_out: HeldOut, earlier: Tried | None) -> Tried | None:
    """Fit `rung` without the held-out rows, and forecast those. None if either blows up."""
    models: list[Model] = []
    try:
        for rows, _ in held_out.folds[: None if rung.quick else 1]:
            models.append(rung.fit(climb, rows, models[-1] if models else None))
    except (DivergenceError, torch.linalg.LinAlgError):
        return None
    forecasts, repeats = held_out.forecasts(models), models[-1:]
    if earlier is not None:
        repeats = earlier.models + repeats
        forecasts = earlier.forecasts.lerp(forecasts, 1 / len(repeats))
    score = held_out.score(forecasts)
    worse = earlier is not None and score > earlier.score + 0.2  # this repeat went astray
    return Tried(repeats, forecasts, score) if math.isfinite(score) and not worse else None


def _weights(tried: dict[str, Tried], held_out: HeldOut, most: int) -> dict[str, float]:
    """Those of the near-best, the best first. The fewer forecasts there were, the more are near."""
    evidence = held_out.independent**0.5
    scores = {k: v.score - 0.5 * _LADDER[k].cautious / evidence for k, v in tried.items()}
    families: dict[str, str] = {}
    for name in sorted(scores, key=scores.__getitem__):
        families.setdefault(_LADDER[name].family or name, name)
    names = list(families.values())[:most]
    weights = torch.softmax(-_SHARPNESS * evidence * torch.tensor([scores[k] for k in names]), 0)
    weights = weights[weights >= weights[0].clamp(max=_LEAST_WEIGHT)].double()
    while len(weights) > 1:  # the worst goes, for as long as the best alone does clearly better
        parts = [w * tried[k].forecasts for k, w in zip(names, weights, strict=False)]
        score = held_out.score(torch.stack(parts).sum(0) / weights.sum())
        if score < tried[names[0]].score + 0.2 / evidence:
            break
        weights = weights[:-1]
    return dict(zip(names, (weights / weights.sum()).tolist(), strict=False))


def _error_bars(
    members: list[Member], held_out: HeldOut, forecasts: Tensor
) -> tuple[ErrorBars, float | None]:
    """Bars that fit the members' variances to the held-out errors, and how such bars covered."""
    errors, like = forecasts - held_out.targets, forecasts[0, 0]
    own = {each.rung: each.model for each in members}  # the repeats of a rung are alike
    variances = {name: held_out.variances(model) for name, model in own.items()}
    var = torch.stack([weight * variances[name] for name, weight, _ in members]).sum(0)
    noise = torch.stack([w * model.system.obs_noise.diagonal(like) for _, w, model in members])

    def sized(errors: Tensor) -> ErrorBars:
        bars = ErrorBars.fit(errors, var, noise.sum(0), len(like), held_out.stride)
        # These errors also chose the models, and few of them tell a variance only roughly.
        return replace(bars, factors=bars.factors * (1 + 1 / held_out.independent**0.5))

    early, late = errors.tensor_split(2)
    late, coverage = late.masked_fill(~held_out.table.varies, torch.nan), None
    if len(late) >= 10 and not late.isnan().all():
        std = sized(early).variance(var, torch.arange(1, len(var) + 1)).sqrt()
        coverage = float((late.abs() <= NINETY * std).sum() / (~late.isnan()).sum())
    return sized(errors), coverage
