"""The verbs assimilate and forecast: estimates on the input's coordinates, in its units."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida import data
from hybrida.app import console, fields, figures, outputs
from hybrida.app.fitting import train
from hybrida.app.folder import RunFolder, StoredRun
from hybrida.app.problem import Problem
from hybrida.app.report import Findings
from hybrida.app.settings import Settings, merged
from hybrida.app.stations import Tracks
from hybrida.app.streaming import Part, Stream
from hybrida.app.style import Plot
from hybrida.app.systems import known_variance
from hybrida.app.tracker import Tracker
from hybrida.app.tuning import hasten, make_method, tune
from hybrida.core.errors import check_positive
from hybrida.core.estimate import Estimate, State
from hybrida.core.operators import Identity, Selection
from hybrida.core.system import StateSpace
from hybrida.data.labelled import state_record
from hybrida.methods.ensemble import EnsembleFilter
from hybrida.methods.method import Method
from hybrida.methods.particle import ParticleFilter
from hybrida.numerics.random import seeded

_OBSERVED = {suffix: suffix for suffix in ("", "_std", "_forecast")}
_STATE = {"": "state", "_std": "state_std"}
_DRAWN_ROWS = 200
_MANY_REJECTED = 0.05


def assimilate(
    settings: Settings,
    problem: Problem,
    stored: StoredRun | None,
    folder: RunFolder,
    tracker: Tracker,
    forecast: bool,
) -> Findings:
    """Write analysis.nc for the whole record, and with `forecast` also forecast.nc."""
    horizon, record = settings["horizon"] if forecast else 0, problem.record
    name = "physical" if stored is None else "learned"
    future = record.future(horizon) if forecast else None  # it may fail, so before the work
    system, method = _prepare(settings, problem, stored, folder, tracker, horizon)
    hasten(method, settings, len(record.values))
    view = _View(system, problem, settings)
    generator = seeded(settings["seed"], device=problem.train.y.device)

    def stream(title: str, source: data.Record, state: State) -> tuple[Stream, State]:
        rows, offset = len(source.values), state.time
        result = Stream(
            method,
            system,
            lambda block: view.observations(source.values[block], offset + block.start),
            rows,
            lambda estimate, block: view.condense(estimate, offset + block.start),
            folder.blocks / title,
            generator,
            settings["data"]["block"],
        )
        with console.progress(title.capitalize(), rows) as bar:
            end = result.run(state, bar.advance)
        if not (offset and record.moving):  # nobody knows where a track will go
            keys = {k: v for k, v in _OBSERVED.items() if not (offset and k == "_forecast")}
            outputs.write_series(folder.path / f"{title}.nc", source, result.parts(), keys)
        if (states := view.states(source)) is not None:
            outputs.write_series(folder.path / f"{title}_state.nc", states, result.parts(), _STATE)
        return result, end

    analysis, state = stream("analysis", record, State(0))
    ahead = None if future is None else stream("forecast", future, state)[0]
    values, notes = _scores(analysis, problem), []
    if settings["data"]["reject"] is not None:
        path = folder.path / "rejected.csv"
        values["rejected"] = count = outputs.write_rejections(path, record, analysis.parts())
        notes.append(f"Quality control rejected {count:,} observations: see {path.name}.")
        if count > _MANY_REJECTED * np.count_nonzero(~np.isnan(record.values)):
            console.note(
                f"Over {_MANY_REJECTED:.0%} of the observations were rejected, so the filter may "
                "have lost track. Raise data.reject, the inflation or the noise."
            )
    if missed := values.pop("unconverged"):
        console.note(f"The search did not converge at {missed:,.0f} times.")
    samples = {key: torch.tensor([value], dtype=torch.float64) for key, value in values.items()}
    plots = _plots(name, analysis, ahead, problem)
    findings = Findings.of({name: samples}, plots, settings, problem, assimilated=True)
    return replace(findings, notes=notes)


def _prepare(
    settings: Settings,
    problem: Problem,
    stored: StoredRun | None,
    folder: RunFolder,
    tracker: Tracker,
    horizon: int,
) -> tuple[StateSpace, Method]:
    like, node = problem.train.y, _screened(settings["method"], settings["data"]["reject"])
    if stored is None:
        own = merged(settings, {"surrogate": "physical", "learner": None}) | {"method": node}
        trained = train("physical", own, problem, folder, tracker)
        system, tuning = tune("physical", trained.system, own, problem)
    else:
        system, tuning = stored.system.to(like), settings["tuning"]
        network = problem.network
        system = fields.dated(system, network.grid.rows(slice(1)) if network else problem.record)
        if (noise_std := settings["data"]["noise_std"]) is not None:
            system.obs_noise = known_variance(noise_std, stored.frame).to(like)  # type: ignore[assignment]
    system, method = problem.observed_by(system, settings, horizon), make_method(node, tuning, like)
    if not isinstance(system.observe, Identity | Selection):  # the members give the exact _std
        for part in method.modules():
            if isinstance(part, EnsembleFilter | ParticleFilter):
                part.keep_ensemble = True
    return system.eval(), method


def _screened(node: Settings, threshold: float | None) -> Settings:
    """The method `node` under quality control, if there is a `threshold`."""
    if threshold is None:
        return node
    if node["_target_"] == "hybrida.Augmented":
        return node | {"method": _screened(node["method"], threshold)}
    threshold = check_positive("data.reject", threshold)
    return {"_target_": "hybrida.QualityControl", "method": node, "threshold": threshold}


class _View:
    """How the rows of a file enter a system, and what is kept of its estimates."""

    def __init__(self, system: StateSpace, problem: Problem, settings: Settings) -> None:
        self.system, self.problem = system, problem
        # The hidden variables of a physical model mean something; those of a network do not.
        self.hidden = "physics" in settings["surrogate"] or settings["run"] is None
        self.hidden &= not isinstance(system.observe, Identity)

    def observations(self, values: np.ndarray, start: int) -> Tensor:
        """The rows `values` (k, m), the first of which is row `start`, without those on land."""
        return self._on_sea(torch.tensor(values).to(self.problem.train.y), start)

    def states(self, source: data.Record) -> data.Record | None:
        """An empty record for the state at the times of `source`, if that is worth a file."""
        if (network := self.problem.network) is None:
            return state_record(source, self.system.n) if self.hidden else None
        blank = np.broadcast_to(np.nan, (len(source.values), network.grid.values.shape[1]))
        return replace(network.grid, values=blank, time_axis=source.time_axis)

    def condense(self, estimate: Estimate, start: int) -> Part:
        """The series to write and to score."""
        system, truth = self.system, self.problem.test.truth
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
        known, record = observe.wet(start, len(values)).clone(), self.problem.record
        if record.positions is not None and record.moving:
            lost = np.isnan(record.positions[start : start + len(values), :, 0])
            known[: len(lost)] &= ~torch.from_numpy(lost).to(known.device)
            known[len(lost) :] = False
        return values.masked_fill(~known, torch.nan)


def _scores(analysis: Stream, problem: Problem) -> dict[str, float]:
    """The scores of `scoring`, from sums over the blocks. Rejected values do not count."""
    twin, variables = problem.test.truth is not None, problem.frame.variables
    skip = problem.burn_in if twin else min(problem.burn_in, analysis.rows // 10)
    centre = problem.frame.mean.reshape(variables if problem.frame.mean.ndim else 1, -1)[:, :1]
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


def _plots(name: str, analysis: Stream, ahead: Stream | None, problem: Problem) -> list[Plot]:
    last = outputs.tail(analysis.parts(), ("", "_std"), _DRAWN_ROWS)
    if "_std" not in last:
        console.note(f"{type(analysis.method).__name__} gives no variance, so no _std is written.")
    later: Any = ahead and outputs.tail([next(ahead.parts())], last, ahead.rows)
    return figures.assimilation(name, last, later, problem.drawable())
