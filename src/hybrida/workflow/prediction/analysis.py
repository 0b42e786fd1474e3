"""Assimilating a record and forecasting beyond it, on its own coordinates and in its units."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrida import data
from hybrida.core.estimate import Estimate, State
from hybrida.core.operators import Identity
from hybrida.core.rows import Rows
from hybrida.data.labelled import state_record
from hybrida.numerics.random import seeded
from hybrida.workflow import fields
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.findings import Findings, Tail
from hybrida.workflow.prediction import outputs
from hybrida.workflow.prediction.averaging import Streams
from hybrida.workflow.prediction.outputs import Prediction
from hybrida.workflow.prediction.predictor import Predictor
from hybrida.workflow.prediction.streaming import Part, Stream, plan
from hybrida.workflow.runs import console
from hybrida.workflow.runs.job import Job
from hybrida.workflow.scoring import by_variable
from hybrida.workflow.stations import Tracks

_OBSERVED = {suffix: suffix for suffix in ("", "_std", "_low", "_high", "_forecast")}
_STATE = {"": "state", "_std": "state_std"}
_DRAWN_ROWS = 200
_MANY_REJECTED = 0.05


@dataclass
class _Pass:
    """The `streams` that have run through the episodes of `record`, one each."""

    record: data.Record
    streams: list[Streams] = field(default_factory=list)

    def parts(self) -> Iterator[tuple[slice, Part]]:
        """Each block's rows of the record, and what was kept of it in the data's units."""
        first = 0
        for stream in self.streams:
            for block, part in stream.parts():
                rows = slice(first + block.start, first + block.stop)
                yield rows, outputs.in_units(part, self.record.transform)
            first += stream.rows


def predict(predictor: Predictor, job: Job, horizon: int = 0) -> Prediction:
    """The analysis of the whole record, and a forecast of `horizon` rows beyond each episode."""
    spec, experiment = predictor.spec, predictor.experiment
    record, series, tables = experiment.record, {}, {}
    passes = {"analysis": _Pass(record)}
    passes |= {"forecast": _Pass(record.future(horizon))} if horizon else {}  # which may fail
    generator = seeded(spec.seed, device=spec.like.device)
    total = (len(record.values) + horizon * len(record.split())) * len(predictor.members)
    with console.progress("Analysis", total) as bar:
        episodes = zip(*(each.record.split() for each in passes.values()), strict=True)
        for number, sources in enumerate(episodes):
            shares, members = zip(*predictor.each(sources[0], horizon), strict=True)
            views, states = [*map(_View, members)], [State(0)] * len(members)
            for title, source in zip(passes, sources, strict=True):
                name, start = title + f"/{number}" * bool(number), states[0].time
                streams = [
                    view.stream(source, start, job.blocks(name + f"_{k}" * bool(k)), generator)
                    for k, view in enumerate(views)
                ]
                passes[title].streams.append(Streams(shares, streams))
                states = passes[title].streams[-1].run(states, bar.advance)
    for title, each in passes.items():
        if not (title == "forecast" and record.moving):  # nobody knows where a track will go
            keys = {k: v for k, v in _OBSERVED.items() if (title, k) != ("forecast", "_forecast")}
            series[title] = outputs.datasets(each.record, each.parts(), keys)
        if (blank := views[0].states(each.record)) is not None:
            series[f"{title}_state"] = outputs.datasets(blank, each.parts(), _STATE)
    analysis, notes = passes["analysis"], []
    values = _scores(analysis, experiment)
    if spec.data.reject is not None:
        tables["rejected"] = outputs.rejections(record, analysis.parts())
        values["rejected"] = count = len(tables["rejected"])
        notes.append(f"Quality control rejected {count:,} observations: see rejected.csv.")
        if count > _MANY_REJECTED * np.count_nonzero(~np.isnan(record.values)):
            console.note(
                f"Over {_MANY_REJECTED:.0%} of the observations were rejected, so the filter may "
                "have lost track. Raise data.reject, the inflation or the noise."
            )
    if missed := values.pop("unconverged"):
        console.note(f"The search did not converge at {missed:,.0f} times.")
    shown = [_Pass(each.record, each.streams[-1:]).parts() for each in passes.values()]
    last = outputs.tail(shown[0], ("", "_std", "_low", "_high"), max(_DRAWN_ROWS, horizon))
    if "_std" not in last:
        console.note(f"{type(predictor.method).__name__} gives no variance, so there is no _std.")
    later = outputs.tail([next(shown[1])], last, horizon) if horizon else None
    scores = {key: torch.tensor([value], dtype=torch.float64) for key, value in values.items()}
    tail, tested_on = Tail(last, later), f"all {len(record.values):,} times"
    experiment = replace(experiment, tested_on=tested_on)
    findings = Findings(spec, {predictor.name: scores}, experiment, notes, tail=tail)
    return Prediction(series, tables, findings)


class _View:
    """How the rows of one episode enter a system, and what is kept of its estimates."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.system = predictor, predictor.system
        self.experiment = predictor.experiment
        self.hidden = predictor.physical and not isinstance(self.system.observe, Identity)
        seen = ~np.isnan(self.experiment.record.values).all(1)
        self.last_seen = int(np.flatnonzero(seen).max(initial=-1))

    def stream(
        self, source: data.Record, start: int, folder: Path | None, generator: torch.Generator
    ) -> Stream:
        """A pass through `source`, whose first row is row `start` of the episode."""

        def rows(block: slice) -> Rows:
            return self.predictor.rows(source.rows(block), start + block.start)

        def condense(estimate: Estimate, block: slice) -> Part:
            estimated = slice(block.start, block.start + len(estimate.mean))
            return self._condense(estimate, rows(estimated), start + block.start)

        method, block = self.predictor.method, self.predictor.spec.data.block
        count, members = len(source.values), self.predictor.members
        if len(members) > 1:  # their blocks must agree
            block = plan(
                method, max(own.n for _, own in members), source.values.shape[1], count, block
            )[0]
        return Stream(method, self.system, rows, count, condense, folder, generator, block)

    def states(self, source: data.Record) -> data.Record | None:
        """An empty record for the state at the times of `source`, if that is worth a file."""
        if (network := self.experiment.network) is None:
            return state_record(source, self.system.n) if self.hidden else None
        blank = np.broadcast_to(np.nan, (len(source.values), network.grid.values.shape[1]))
        return replace(network.grid, values=blank, time_axis=source.time_axis)

    def _condense(self, estimate: Estimate, rows: Rows, start: int) -> Part:
        """The series to write and to score."""
        system, truth = self.system, self.experiment.test.truth
        seen = outputs.observed(system, estimate, rows, start)
        if (bars := self.predictor.error_bars) is not None and "_std" in seen:
            # Whatever follows the last observation is a forecast.
            leads = torch.arange(start, start + len(rows)).to(rows.y.device) - self.last_seen
            sized = bars.variance(seen["_std"].square(), leads).sqrt()
            seen["_std"] = torch.where(leads.unsqueeze(-1) > 0, sized, seen["_std"])
        seen["_forecast"] = estimate.predicted_mean
        part = {key: self.predictor.on_sea(values, start) for key, values in seen.items()}
        state = {"state": estimate.mean}
        state |= {} if estimate.var is None else {"state_std": estimate.var.clamp(min=0).sqrt()}
        if isinstance(system.observe, Tracks):
            cells = {k: fields.on_sea(system, system.observe.gridded(v)) for k, v in state.items()}
            part |= self._cells_in_units(cells)
        elif self.hidden:
            part |= state
        if truth is not None and start < truth.shape[1]:
            errors = estimate.mean[:, : truth.shape[-1]] - truth[0, start:][: len(estimate.mean)]
            part["rmse"] = errors.square().mean(-1).sqrt()
        more = vars(estimate) | estimate.extras
        keys = ("log_likelihoods", "converged", "rejected", "departure")
        return part | {key: more[key] for key in keys if more.get(key) is not None}

    def _cells_in_units(self, cells: Part) -> Part:
        """The "state" and "state_std" of the grid that stations observe, within its bounds."""
        record, network = self.experiment.record, self.experiment.network
        assert network is not None
        transform = replace(network.grid, bounds=record.bounds, angles=record.angles).transform
        found = outputs.in_units({k.removeprefix("state"): v for k, v in cells.items()}, transform)
        return {key: found[key.removeprefix("state")] for key in cells}


def _scores(analysis: _Pass, experiment: Experiment) -> dict[str, float]:
    """The scores of `scoring`, from sums over the blocks. Rejected values do not count."""
    twin, variables = experiment.test.truth is not None, experiment.summary.variables
    scored = []
    for stream in analysis.streams:
        skip = experiment.burn_in if twin else min(experiment.burn_in, stream.rows // 10)
        scored.append(torch.arange(stream.rows) >= max(skip, len(analysis.streams) > 1))
    counted, centre = torch.cat(scored), None
    sums, totals = torch.zeros(5, variables, dtype=torch.float64), {"unconverged": 0.0}
    for block, part in analysis.parts():
        predicted, kept = part["_forecast"], counted[block]
        y = torch.tensor(analysis.record.values[block]).to(predicted).double()
        y = y.masked_fill(predicted.isnan() | part.get("rejected", False), torch.nan)
        found = (y, *(experiment.departures(part[key], y) for key in ("_forecast", "")))
        y, errors, misfits = (v[kept].unflatten(-1, (variables, -1)) for v in found)
        first: Tensor = y.nanmean((0, 2)).unsqueeze(-1)  # any typical value keeps the digits
        centre = first if centre is None else torch.where(centre.isnan(), first, centre)
        terms = [(~y.isnan()).double(), y - centre, (y - centre).square(), errors.square()]
        sums += torch.stack([term.nansum((0, 2)) for term in (*terms, misfits.square())])
        rows = {
            "analysis_rmse": part["rmse"][kept] / counted.sum() if twin else None,
            "log_likelihood": part.get("log_likelihoods"),
            "unconverged": ~part["converged"] if "converged" in part else None,
        }
        for key, values in rows.items():
            if values is not None:
                totals[key] = totals.get(key, 0.0) + float(values.double().sum())
    _, mean, square, error, misfit = sums / sums[0]
    variance = square - mean.square()
    least = 1e-12 * square + (0 if centre is None else 1e-28 * centre.squeeze(-1).square())
    variance = variance.masked_fill(variance <= least, torch.nan)
    totals["one_step_nmse"] = float((error / variance).nanmean())
    if not twin:
        totals["analysis_misfit"] = float((misfit / variance).nanmean())
        totals["forecast_rmse"] = float((sums[3].sum() / sums[0].sum()).sqrt())
        totals |= {k: float(v) for k, v in by_variable(error.sqrt(), experiment).items()}
    return totals
