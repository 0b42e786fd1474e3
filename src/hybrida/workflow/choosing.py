"""The default for a table: when the ladder applies, running it, and telling how it did."""

import math
from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from hybrida.core.errors import InputError
from hybrida.data.timeaxis import DAY, describe_time
from hybrida.learning.ladder.blueprint import Model
from hybrida.learning.ladder.calendar import count_harmonics, with_evident_periods
from hybrida.learning.ladder.choice import Choice, choose
from hybrida.learning.ladder.rungs import BASELINES, Climb
from hybrida.learning.ladder.table import Table
from hybrida.surrogates import Season
from hybrida.workflow import scoring
from hybrida.workflow.clock import cycles
from hybrida.workflow.config.keywords import from_keywords
from hybrida.workflow.config.options import changed
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.runs import console
from hybrida.workflow.scoring import Samples, Scores

_OF_THE_NETWORK = (
    "surrogate",
    "learner",
    "method",
    "model",
    "trainer",
    "system",
    "tuning",
    "training",
)
_OF_THE_LADDER = ("choose", "season")
_MOST_COLUMNS = 32


def is_ladder(spec: Spec) -> bool:
    """Whether the model of `spec` is chosen by the ladder."""
    return "rungs" in (spec.surrogate or ())


def unless_overruled(spec: Spec, given: Collection[str]) -> Spec:
    """`spec`, which no longer chooses if any key that describes a model or its training was set.

    That may be among the dotted keys `given`, or in a config that extends `experiment=series`.
    """
    if not spec.system.choose:
        return spec
    own = {f"system.{key}" for key in _OF_THE_LADDER}
    usual = from_keywords({"experiment": "series"})[0]
    usual = changed(usual, {"system": {key: getattr(spec.system, key) for key in _OF_THE_LADDER}})
    overruled = any(key.split(".")[0] in _OF_THE_NETWORK for key in set(given) - own)
    overruled |= any(getattr(spec, key) != getattr(usual, key) for key in _OF_THE_NETWORK)
    return changed(spec, {"system": {"choose": False}}) if overruled else spec


def obstacle(spec: Spec, experiment: Experiment) -> str | None:
    """What the ladder and its baselines cannot take in these observations, if anything."""
    summary = experiment.summary
    if spec.is_twin:
        return "a twin experiment"
    if summary.shape or experiment.network is not None:
        return "a grid or a ring"
    if summary.angles:
        return "angles"
    return f"more than {_MOST_COLUMNS} columns" if summary.m > _MOST_COLUMNS else None


def as_chosen(spec: Spec) -> Spec:
    """`spec`, with the ladder in place of its surrogate if it is to choose."""
    return changed(spec, {"surrogate": "ladder"}) if spec.system.choose else spec


def table_of(spec: Spec, experiment: Experiment) -> Table:
    """The training rows of `experiment`, with the cycles that their times suggest."""
    summary, rows = experiment.summary, experiment.train.rows.to("cpu")
    rows = rows.map(lambda part: part.reshape(-1, *part.shape[-2:]))
    inputs = None if rows.inputs is None else rows.inputs.double()
    clock, named = summary.clock or {"unit": ""}, spec.system.season
    season, named = Season(**clock), named if isinstance(named, list) else [named]
    if not named or named == ["auto"]:
        named, week = [*cycles(clock, summary.span)], 7 * DAY / season.step
        named += [week] if clock["unit"] == "seconds" and 5 <= week <= summary.span / 3 else []
    periods = tuple(float(season.rows_in(period)) for period in named)
    table = Table(replace(rows, y=rows.y.double(), inputs=inputs), periods, summary.interval or 1.0)
    if (errors := experiment.known_errors(spec)) is None:
        return table
    typical = torch.tensor(errors).double().square().nanmedian(0).values
    return replace(table, noise=typical.where(typical > 0, 1e-6 * table.scales[1].square()))


def climb(name: str, spec: Spec, experiment: Experiment) -> Choice:
    """Run the ladder of `spec` on the training rows."""
    if (what := obstacle(spec, experiment)) is not None:
        raise InputError(f"The ladder is for a table of a few columns, and cannot take {what}.")
    table, record = table_of(spec, experiment), experiment.record
    if len(wild := (outliers := table.outliers()).nonzero()):
        episode, row, column = wild[0].tolist()
        when = describe_time(record.split()[episode].times[row])
        console.note(
            f"{len(wild)} values dwarf all others, and are left out of the training. The first is "
            f"{record.labels[column]} at {when}. To leave them out of later analyses too, take "
            "them out of the file or set data.reject."
        )
        table = table.without(outliers)
    rungs, average = spec.surrogate["rungs"], spec.surrogate.get("average", 4)
    rungs = [rungs] if isinstance(rungs, str) else rungs
    with console.progress(f"Choosing {name}", None) as bar:
        try:
            return choose(table, spec.horizon, rungs, average, spec.seed, bar.remark)
        except InputError as error:
            raise InputError(f"{record.source}: {error}") from None


@torch.no_grad()
def fit_baseline(name: str, spec: Spec, experiment: Experiment) -> Model | None:
    """The baseline `name`, fitted without the rows that are scored; None if it does not apply."""
    if obstacle(spec, experiment) is not None:
        return None
    table, rung = table_of(spec, experiment), BASELINES[name]
    if not experiment.tests_on_new_rows:
        episodes, rows = table.seen.shape
        hidden = torch.arange(rows) >= experiment.test_row + experiment.burn_in
        if episodes > 1:
            hidden = (torch.arange(episodes) >= episodes - len(experiment.test.y)).unsqueeze(-1)
        table = table.without(hidden.unsqueeze(-1))
    if table.count < 8 or not table.varies.any() or max(b - a for _, a, b in table.spans) < 2:
        return None
    table = with_evident_periods(table.without(table.outliers()))
    state = Climb(table, count_harmonics(table), {})
    return rung.fit(state, table, None) if rung.suits(state) else None


def held_out_scores(choice: Choice, experiment: Experiment) -> dict[str, Scores]:
    """Those of the average, as "learned", and of the baselines, on the rows that were held out."""
    targets = choice.held_out.targets
    y = experiment.in_units(targets)
    values = experiment.in_units(choice.held_out.table.rows.y).flatten(0, 1)
    variance = (values - values.nanmean(0)).square().nanmean(0)
    variance = variance.where(choice.held_out.table.varies, torch.nan)

    def scores(forecasts: Tensor) -> Scores:
        squares = (experiment.in_units(forecasts) - y).square()
        by_lead, pooled = squares.nanmean(0), squares.nanmean((0, 1))
        nearest = by_lead[(~by_lead.isnan()).any(-1).long().argmax()]
        found = {
            "one_step_nmse": (nearest / variance).nanmean(),
            "forecast_rmse": nearest.nanmean().sqrt(),
            "horizon_nmse": (pooled / variance).nanmean(),
            **scoring.by_variable(pooled.sqrt(), experiment, "horizon_rmse", 1),
        }
        scale = torch.as_tensor(scoring.error_scale(experiment)).cpu()
        errors = ((forecasts - targets) / scale).square().nanmean((0, 2)).sqrt()
        return Scores(found, torch.cat([errors[:1] * 0, errors]), by_lead=by_lead.sqrt())

    results = {"learned": scores(choice.forecasts)}
    if choice.coverage is not None:
        results["learned"].values["coverage"] = torch.tensor(choice.coverage)
    return results | {k: scores(v.forecasts) for k, v in choice.tried.items() if k in BASELINES}


def describe(choice: Choice) -> str:
    """Each rung's held-out error and its weight in the average, a line each."""
    best = min(each.score for each in choice.tried.values())
    lines = [
        f"The ladder, by held-out error at leads 1 to {choice.held_out.horizon} (the best is 1):"
    ]
    for name, each in sorted(choice.tried.items(), key=lambda pair: pair[1].score):
        weight = sum(member.weight for member in choice.members if member.rung == name)
        used = f"  used, with weight {weight:.2f}" if weight else ""
        lines.append(f"  {name:<22}{math.exp((each.score - best) / 2):6.2f}{used}")
    return "\n".join(lines)


def warn_if_it_loses(samples: Samples) -> None:
    """Say so if the learned model is behind a baseline, or if its intervals do not cover."""
    means = {name: {k: float(v.mean()) for k, v in own.items()} for name, own in samples.items()}
    own, key = means.pop("learned"), scoring.main_score(samples)
    rivals = {
        name: each[key] for name, each in means.items() if math.isfinite(each.get(key, math.nan))
    }
    if rivals and own.get(key, 0) > 1.02 * rivals[best := min(rivals, key=rivals.__getitem__)]:
        console.note(
            f"The learned model loses to {best.replace('_', ' ')}: its {scoring.SCORE_NAMES[key]} "
            f"is {own[key]:#.3g}, against {rivals[best]:#.3g}. Do not trust its forecasts more."
        )
    if own.get("coverage", 1) < 0.75:
        console.note(
            f"The intervals do not cover: sized on the earlier held-out rows, the 90% intervals "
            f"held {own['coverage']:.0%} of the later ones. They have been sized again on all of "
            "them, but errors that change so much may do so again."
        )
    elif own.get("spread_over_error", 1) < 0.7:
        console.note(
            "The intervals do not cover: the spread of the one-step forecasts is "
            f"{own['spread_over_error']:.2f} times their error. Give horizon to size them."
        )
