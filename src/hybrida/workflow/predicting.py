"""Assimilating a record and forecasting beyond it, on its own coordinates and in its units."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from hybrida import data
from hybrida.core.errors import check_positive
from hybrida.core.estimate import Estimate, State
from hybrida.core.operators import Identity, Selection
from hybrida.core.system import StateSpace
from hybrida.data.labelled import state_record
from hybrida.methods.ensemble import EnsembleFilter
from hybrida.methods.method import Method
from hybrida.methods.particle import ParticleFilter
from hybrida.numerics.random import seeded
from hybrida.workflow import fields, outputs
from hybrida.workflow.config.build import Node
from hybrida.workflow.config.options import changed
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.findings import Findings, Tail
from hybrida.workflow.runs import console
from hybrida.workflow.runs.job import Job
from hybrida.workflow.stations import Tracks
from hybrida.workflow.stored import StoredModel
from hybrida.workflow.streaming import Part, Stream
from hybrida.workflow.systems import known_variance
from hybrida.workflow.training import train
from hybrida.workflow.tuning import compile_if_wanted, make_method, tune

_OBSERVED = {suffix: suffix for suffix in ("", "_std", "_forecast")}
_STATE = {"": "state", "_std": "state_std"}
_DRAWN_ROWS = 200
_MANY_REJECTED = 0.05


@dataclass(frozen=True)
class Prediction:
    """What `predict` gives.

    Attributes:
        series: By the name of its file, the blocks of each dataset. They are made as they are read.
        rejected: What quality control rejected, if there was any.
    """

    series: dict[str, Iterator[xr.Dataset]]
    rejected: pd.DataFrame | None
    findings: Findings


def predict(
    spec: Spec, experiment: Experiment, model: StoredModel | None, job: Job, horizon: int = 0
) -> Prediction:
    """The analysis of the whole record, and a forecast of `horizon` rows beyond it.

    Without a trained `model`, the physical one is used.
    """
    record, series = experiment.record, {}
    future = record.future(horizon) if horizon else None  # it may fail, so before the work
    system, method = _prepare(spec, experiment, model, job, horizon)
    compile_if_wanted(method, spec.compile, len(record.values))
    # The hidden variables of a physical model mean something; those of a network do not.
    view = _View(system, experiment, model is None or "physics" in spec.surrogate)
    generator = seeded(spec.seed, device=experiment.train.y.device)

    def stream(title: str, source: data.Record, state: State) -> tuple[Stream, State]:
        rows, offset = len(source.values), state.time
        result = Stream(
            method,
            system,
            lambda block: view.observations(source.values[block], offset + block.start),
            rows,
            lambda estimate, block: view.condense(estimate, offset + block.start),
            job.blocks(title),
            generator,
            spec.data.block,
        )
        with console.progress(title.capitalize(), rows) as bar:
            end = result.run(state, bar.advance)
        if not (offset and record.moving):  # nobody knows where a track will go
            keys = {k: v for k, v in _OBSERVED.items() if not (offset and k == "_forecast")}
            series[title] = outputs.datasets(source, result.parts(), keys)
        if (states := view.states(source)) is not None:
            series[f"{title}_state"] = outputs.datasets(states, result.parts(), _STATE)
        return result, end

    analysis, state = stream("analysis", record, State(0))
    ahead = None if future is None else stream("forecast", future, state)[0]
    values, notes, rejected = _scores(analysis, experiment), [], None
    if spec.data.reject is not None:
        rejected = outputs.rejections(record, analysis.parts())
        values["rejected"] = count = len(rejected)
        notes.append(f"Quality control rejected {count:,} observations: see rejected.csv.")
        if count > _MANY_REJECTED * np.count_nonzero(~np.isnan(record.values)):
            console.note(
                f"Over {_MANY_REJECTED:.0%} of the observations were rejected, so the filter may "
                "have lost track. Raise data.reject, the inflation or the noise."
            )
    if missed := values.pop("unconverged"):
        console.note(f"The search did not converge at {missed:,.0f} times.")
    last = outputs.tail(analysis.parts(), ("", "_std"), _DRAWN_ROWS)
    if "_std" not in last:
        console.note(f"{type(method).__name__} gives no variance, so there is no _std.")
    later = None if ahead is None else outputs.tail([next(ahead.parts())], last, ahead.rows)
    scores = {key: torch.tensor([value], dtype=torch.float64) for key, value in values.items()}
    samples = {"physical" if model is None else "learned": scores}
    findings = Findings(spec, samples, experiment, notes, tail=Tail(last, later))
    return Prediction(series, rejected, findings)


def _prepare(
    spec: Spec, experiment: Experiment, model: StoredModel | None, job: Job, horizon: int
) -> tuple[StateSpace, Method]:
    spec, tuning = replace(spec, method=_screened(spec.method, spec.data.reject)), spec.tuning
    if model is None:
        own = changed(spec, {"surrogate": "physical", "learner": None})
        system, tuning = tune(
            "physical", train("physical", own, experiment, job).system, own, experiment
        )
    else:
        system, network = model.system().to(spec.like), experiment.network
        system = fields.dated(system, network.grid.rows(slice(1)) if network else experiment.record)
        if spec.data.noise_std is not None:
            system.obs_noise = known_variance(spec.data.noise_std, model.summary).to(spec.like)  # type: ignore[assignment]
    system, method = experiment.observed_by(system, spec, horizon), make_method(spec, tuning)
    if not isinstance(system.observe, Identity | Selection):  # the members give the exact _std
        for part in method.modules():
            if isinstance(part, EnsembleFilter | ParticleFilter):
                part.keep_ensemble = True
    return system.eval(), method


def _screened(node: Node, threshold: float | None) -> Node:
    """The method `node` under quality control, if there is a `threshold`."""
    if threshold is None:
        return node
    if node.get("_target_") == "hybrida.Augmented":
        return node | {"method": _screened(node["method"], threshold)}
    threshold = check_positive("data.reject", threshold)
    return {"_target_": "hybrida.QualityControl", "method": node, "threshold": threshold}


class _View:
    """How the rows of a file enter a system, and what is kept of its estimates."""

    def __init__(self, system: StateSpace, experiment: Experiment, physical: bool) -> None:
        self.system, self.experiment = system, experiment
        self.hidden = physical and not isinstance(system.observe, Identity)

    def observations(self, values: np.ndarray, start: int) -> Tensor:
        """The rows `values` (k, m), the first of which is row `start`, without those on land."""
        return self._on_sea(torch.tensor(values).to(self.experiment.train.y), start)

    def states(self, source: data.Record) -> data.Record | None:
        """An empty record for the state at the times of `source`, if that is worth a file."""
        if (network := self.experiment.network) is None:
            return state_record(source, self.system.n) if self.hidden else None
        blank = np.broadcast_to(np.nan, (len(source.values), network.grid.values.shape[1]))
        return replace(network.grid, values=blank, time_axis=source.time_axis)

    def condense(self, estimate: Estimate, start: int) -> Part:
        """The series to write and to score."""
        system, truth = self.system, self.experiment.test.truth
        seen = outputs.observed(system, estimate, start) | {"_forecast": estimate.predicted_mean}
        part = {key: self._on_sea(values, start) for key, values in seen.items()}
        state = {"state": estimate.mean}
        state |= {} if estimate.var is None else {"state_std": estimate.var.clamp(min=0).sqrt()}
        if isinstance(system.observe, Tracks):
            part |= {k: fields.on_sea(system, system.observe.gridded(v)) for k, v in state.items()}
        elif self.hidden:
            part |= state
        if truth is not None and start < truth.shape[1]:
            errors = estimate.mean[:, : truth.shape[-1]] - truth[0, start:][: len(estimate.mean)]
            part["rmse"] = errors.square().mean(-1).sqrt()
        more = vars(estimate) | estimate.extras
        keys = ("log_likelihoods", "converged", "rejected", "departure")
        return part | {key: more[key] for key in keys if more.get(key) is not None}

    def _on_sea(self, values: Tensor, start: int) -> Tensor:
        if not isinstance(observe := self.system.observe, Tracks):
            return fields.on_sea(self.system, values)
        known, record = observe.wet(start, len(values)).clone(), self.experiment.record
        if record.positions is not None and record.moving:
            lost = np.isnan(record.positions[start : start + len(values), :, 0])
            known[: len(lost)] &= ~torch.from_numpy(lost).to(known.device)
            known[len(lost) :] = False
        return values.masked_fill(~known, torch.nan)


def _scores(analysis: Stream, experiment: Experiment) -> dict[str, float]:
    """The scores of `scoring`, from sums over the blocks. Rejected values do not count."""
    twin, variables = experiment.test.truth is not None, experiment.summary.variables
    skip = experiment.burn_in if twin else min(experiment.burn_in, analysis.rows // 10)
    centre = experiment.summary.mean.reshape(variables if experiment.summary.mean.ndim else 1, -1)[
        :, :1
    ]
    sums, totals = torch.zeros(4, variables, dtype=torch.float64), {"unconverged": 0.0}
    for block, part in analysis.parts():
        y, scored = (
            analysis.observations(block).cpu().double(),
            slice(max(skip - block.start, 0), None),
        )
        y = y.masked_fill(part["rejected"], torch.nan) if "rejected" in part else y
        y, errors = (v[scored].unflatten(-1, (variables, -1)) for v in (y, part["_forecast"] - y))
        terms = [(~y.isnan()).double(), y - centre, (y - centre).square(), errors.square()]
        sums += torch.stack([term.nansum((0, 2)) for term in terms])
        rows = {
            "analysis_rmse": part["rmse"][scored] / (analysis.rows - skip) if twin else None,
            "log_likelihood": part.get("log_likelihoods"),
            "unconverged": ~part["converged"] if "converged" in part else None,
        }
        for key, values in rows.items():
            if values is not None:
                totals[key] = totals.get(key, 0.0) + float(values.double().sum())
    _, mean, square, error = sums / sums[0]
    variance = square - mean.square()
    ratios = error / variance.masked_fill(variance <= 1e-12 * square, torch.nan)
    totals["one_step_nmse"] = float(ratios.nanmean())
    if not twin:
        totals["forecast_rmse"] = float((sums[3].sum() / sums[0].sum()).sqrt())
    return totals
