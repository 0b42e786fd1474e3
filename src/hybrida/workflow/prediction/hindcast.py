"""A forecast from every row of a record, and its skill by lead on the starts that are new."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from hybrida import data
from hybrida.core.errors import InputError
from hybrida.core.rows import Rows
from hybrida.learning.baselines import Autoregression
from hybrida.learning.error_bars import NINETY
from hybrida.learning.ladder.blueprint import Model
from hybrida.methods.hindcast import Hindcast, hindcast_blocks
from hybrida.numerics.random import seeded
from hybrida.workflow import choosing, scoring
from hybrida.workflow.experiment import Experiment, from_record
from hybrida.workflow.findings import Findings
from hybrida.workflow.prediction import outputs
from hybrida.workflow.prediction.averaging import mean_hindcast
from hybrida.workflow.prediction.outputs import Prediction
from hybrida.workflow.prediction.predictor import Predictor
from hybrida.workflow.prediction.streaming import Part
from hybrida.workflow.runs import console
from hybrida.workflow.scoring import Scores
from hybrida.workflow.seen import rows_seen
from hybrida.workflow.stored import StoredModel

_EXAMPLES = 6
_MEMORY = 500
"""The rows before a block of starts from which the baselines take their last values."""
_SEASONAL = ("climatology", "vector_autoregression")


def hindcast(
    predictor: Predictor,
    model: StoredModel | None,
    horizon: int,
    write: Callable[[xr.Dataset], None],
) -> Prediction:
    """Forecast from every row, and hand each block of starts to `write` as it is finished."""
    spec, experiment = predictor.spec, predictor.experiment
    record = experiment.record
    if record.moving:
        raise InputError(f"{record.source}: A hindcast needs places that stay where they are.")
    episodes, seen = record.split(), _seen(record, model)
    baselines = _baselines(predictor, model, episodes, seen)
    seasonal = _seasonal_baselines(predictor, model, seen)
    sums: dict[str, _Sums] = defaultdict(lambda: _Sums(horizon, experiment))
    generator, examples = seeded(spec.seed, device=spec.like.device), dict[int, Part]()
    with console.progress("Hindcast", len(record.values)) as bar, torch.no_grad():
        for episode, first in zip(episodes, seen, strict=True):
            shares, members = zip(*predictor.each(episode, horizon), strict=True)
            own, count = members[0], len(episode.values)
            y = own.rows(episode).y
            drawn = range(count - 1, first - 1 if first < count else -1, -horizon)[:_EXAMPLES]
            passes = [
                hindcast_blocks(
                    each.method,
                    each.system,
                    _with_future(each, episode, horizon),
                    horizon,
                    slice(count),
                    generator,
                )
                for each in members
            ]
            examples = {}
            for block in mean_hindcast(shares, passes):
                part, starts = _in_working_space(own, block, y), block.starts
                shown = outputs.in_units(part, record.transform)
                write(episode.to_hindcast(shown, starts.numpy()))
                for index in (i for i, start in enumerate(starts.tolist()) if start in drawn):
                    examples[int(starts[index])] = {k: v[index].clone() for k, v in shown.items()}
                if (new := starts >= first).any():
                    targets = _targets(y, starts[new], horizon)
                    targets = targets.masked_fill(part[""][new].isnan(), torch.nan)
                    sums[own.name].add(shown[""][new], targets)
                    sums[own.name].cover({k: v[new] for k, v in part.items()}, targets, own)
                    for name, baseline in baselines.items():
                        early = max(0, int(starts[new][0]) - _MEMORY)
                        ahead = baseline.forecasts(
                            y[early : starts[-1] + 1], horizon, starts[new] - early
                        )
                        sums[name].add(experiment.in_units(ahead), targets)
                bar.advance(len(starts))
            for name, fitted in seasonal.items() if first < count - 1 else ():
                rival = replace(own, system=fitted.system.to(spec.like), method=fitted.filter)
                rows, later = _with_future(rival, episode, horizon), slice(first, count - 1)
                for block in hindcast_blocks(rival.method, rival.system, rows, horizon, later):
                    sums[name].add(
                        experiment.in_units(block.mean), _targets(y, block.starts, horizon)
                    )
    new_rows = np.concatenate([e.values[first:] for e, first in zip(episodes, seen, strict=True)])
    return _findings(predictor, sums, torch.from_numpy(new_rows), examples)


def _seen(record: data.Record, model: StoredModel | None) -> list[int]:
    """For each episode, how many of its first rows the model was trained on."""
    if model is not None and model.seen is not None and not model.spec.is_twin:
        return [rows_seen(episode, model.seen) for episode in record.split()]
    if model is not None and not model.spec.is_twin:
        console.note(
            "This run is of format 1, and does not say which rows it was trained on. Every start "
            "is scored, which flatters it if the file holds those rows."
        )
    return [0] * len(record.split())


def _baselines(
    predictor: Predictor, model: StoredModel | None, episodes: list[data.Record], seen: list[int]
) -> dict[str, Autoregression]:
    """Persistence and the training mean; and an autoregression, if the file has training rows."""
    like, m = predictor.spec.like, episodes[0].values.shape[1]
    summary = predictor.experiment.summary if model is None else model.summary
    mean = (summary.mean if summary.mean.numel() in (1, m) else summary.mean.mean()).expand(m)
    found = {
        name: Autoregression(mean.to(like), like.new_full((m, 1), memory))
        for name, memory in (("persistence", 1.0), ("mean", 0.0))
    }
    y = np.concatenate(
        [e.transformed().values[:rows] for e, rows in zip(episodes, seen, strict=True)]
    )
    if np.count_nonzero(~np.isnan(y).all(1)) >= 20:
        order = predictor.spec.compare.order
        found["autoregression"] = Autoregression.fit(torch.from_numpy(y).to(like), order)
    return found


def _seasonal_baselines(
    predictor: Predictor, model: StoredModel | None, seen: list[int]
) -> dict[str, Model]:
    """The climatology and the vector autoregression, if the file begins with training rows."""
    spec, record = predictor.spec, predictor.experiment.record
    rows, starts = sum(seen), [episode.rows.start for episode in record.episodes] or [0]
    leading = all(start + count <= rows for start, count in zip(starts, seen, strict=True) if count)
    if model is None or not leading or not 0 < rows < len(record.values):
        return {}
    if choosing.obstacle(spec, predictor.experiment) or rows < (starts[1:] or [0])[0]:
        return {}
    spec = replace(spec, data=replace(spec.data, train_rows=rows))
    if np.isnan(record.values[:rows]).all() or (record.continuous and not model.summary.interval):
        return {}
    experiment = from_record(spec, record, 0.0, trained=model.summary)
    if not experiment.tests_on_new_rows:
        return {}
    fits = {name: choosing.fit_baseline(name, spec, experiment) for name in _SEASONAL}
    return {name: fitted for name, fitted in fits.items() if fitted is not None}


def _with_future(predictor: Predictor, episode: data.Record, horizon: int) -> Rows:
    """The rows of `episode`, and then as many blank ones, up to `horizon`, as there are inputs."""
    rows = predictor.rows(episode)
    if not (reach := episode.reach(horizon) if predictor.system.takes_inputs else horizon):
        return rows
    source = episode if predictor.system.takes_inputs else replace(episode, forcing=None)
    return rows.followed_by(predictor.rows(source.future(reach), len(rows)))


def _in_working_space(predictor: Predictor, block: Hindcast, y: Tensor) -> Part:
    """The forecasts "" and their "_std" (S, H, m), with leads counted from an observed row."""
    part = {"": block.mean}
    if (var := block.var) is not None:
        if predictor.error_bars is not None:
            numbers = torch.arange(int(block.starts[-1]) + 1)
            blank = y[: len(numbers)].isnan().all(-1).cpu()
            since = (numbers - torch.where(blank, -1, numbers).cummax(0).values)[block.starts]
            leads = since.unsqueeze(-1) + torch.arange(1, var.shape[-2] + 1)
            var = predictor.error_bars.variance(var, leads)
        part["_std"] = var.clamp(min=0).sqrt()
    return {key: predictor.on_sea(values, 0).cpu() for key, values in part.items()}


def _targets(y: Tensor, starts: Tensor, horizon: int) -> Tensor:
    """The rows (S, H, m) of `y` (T, m) that follow each of `starts`; NaN beyond its end."""
    rows = starts.unsqueeze(-1) + torch.arange(1, horizon + 1)
    beyond = (rows >= len(y)).unsqueeze(-1)
    return y[rows.clamp(max=len(y) - 1)].cpu().masked_fill(beyond, torch.nan)


class _Sums:
    """One model's squared errors, by lead and variable, summed over the blocks of starts."""

    def __init__(self, horizon: int, experiment: Experiment) -> None:
        self.experiment, self.inside, self.judged = experiment, 0, 0
        self.count, self.squares = torch.zeros(2, horizon, experiment.summary.variables).double()

    def add(self, forecasts: Tensor, targets: Tensor) -> None:
        """Count `forecasts` (S, H, m) in the data's units, of `targets` in the working space."""
        targets = self.experiment.in_units(targets.double())
        errors = self.experiment.departures(forecasts.cpu().double(), targets)
        errors = errors.unflatten(-1, (self.count.shape[-1], -1))
        self.count += (~errors.isnan()).sum((0, 3))
        self.squares += errors.square().nansum((0, 3))

    def cover(self, part: Part, targets: Tensor, predictor: Predictor) -> None:
        """Count the `targets` that lie within the 90% interval of an observation."""
        if "_std" in part:
            var = part["_std"].square()
            if predictor.error_bars is None:
                like = predictor.spec.like.new_zeros(var.shape[-1])  # past the end, it is typical
                var = (
                    var
                    + predictor.system.obs_noise.at(len(predictor.experiment.record.values))
                    .diagonal(like)
                    .cpu()
                )
            errors = self.experiment.departures(part[""], targets).abs()
            self.inside += int((errors <= NINETY * var.sqrt()).sum())
            self.judged += int((~errors.isnan()).sum())

    def scores(self, variance: Tensor) -> Scores:
        """The scores, given the `variance` (variables,) of the observations."""
        squares = self.squares / self.count
        known = squares[~squares.isnan().all(-1)]
        values = {
            "one_step_nmse": (squares[0] / variance).nanmean(),
            "horizon_nmse": (squares / variance).nanmean(),
            **scoring.by_variable(known.nanmean(0).sqrt(), self.experiment, "horizon_rmse", 1),
        }
        values |= {"coverage": torch.tensor(self.inside / self.judged)} if self.judged else {}
        return Scores(values, by_lead=squares.sqrt())


def _findings(
    predictor: Predictor, sums: dict[str, _Sums], y: Tensor, examples: dict[int, Part]
) -> Prediction:
    """The scores of `sums`, where `y` (T, m) are the rows that training did not see."""
    experiment, starts = predictor.experiment, len(y)
    y = y.unflatten(-1, (experiment.summary.variables, -1))
    variance = (y - y.nanmean((0, 2), keepdim=True)).square().nanmean((0, 2))
    variance = variance.masked_fill(variance == 0, torch.nan)
    results = {name: each.scores(variance) for name, each in sums.items() if each.count.any()}
    samples = {
        n: {k: v.double().reshape(1) for k, v in r.values.items()} for n, r in results.items()
    }
    lines = [
        [name, outputs.as_text(variable), lead + 1, float(rmse), int(sums[name].count[lead, index])]
        for name, result in results.items()
        for index, variable in enumerate(scoring.variable_names(experiment))
        for lead, rmse in enumerate(result.by_lead[:, index])  # type: ignore[index]
    ]
    table = pd.DataFrame(lines, columns=["model", "variable", "lead", "rmse", "count"])
    if not results:
        console.note(
            "No forecast could be scored: training saw every start that an observation follows. "
            "Give later data, or keep some rows back with data.train_rows when you train."
        )
    elif predictor.name == "learned":
        choosing.warn_if_it_loses(
            {n: {"horizon_nmse": s["horizon_nmse"]} for n, s in samples.items()}
        )
    experiment = replace(experiment, tested_on=f"the {starts:,} starts that training never saw")
    samples = samples or {predictor.name: {}}
    findings = Findings(predictor.spec, samples, experiment, [], results, examples=examples)
    return Prediction({}, {"skill": table}, findings)
