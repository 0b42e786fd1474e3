"""The verbs assimilate and forecast: estimates on the input's coordinates, in its units."""

import torch
from torch import Tensor

from hybrida import data, scores
from hybrida.app import console, figures
from hybrida.app.fitting import train
from hybrida.app.folder import RunFolder, StoredRun
from hybrida.app.problem import Problem
from hybrida.app.report import Findings
from hybrida.app.scoring import measure_rows, one_step_scores
from hybrida.app.settings import Settings, merged
from hybrida.app.systems import known_variance
from hybrida.app.tracker import Tracker
from hybrida.app.tuning import make_method, tune
from hybrida.core.errors import check_count
from hybrida.core.estimate import Estimate
from hybrida.core.operators import Identity, Selection
from hybrida.core.system import StateSpace
from hybrida.numerics.random import normal, seeded


def assimilate(
    settings: Settings,
    problem: Problem,
    stored: StoredRun | None,
    folder: RunFolder,
    tracker: Tracker,
    forecast: bool,
) -> Findings:
    """Write analysis.nc for the whole record, and with `forecast` also forecast.nc."""
    horizon = check_count("horizon", settings["horizon"]) if forecast else 0
    record, like = problem.record, problem.train.y
    name = "physical" if stored is None else "learned"
    if stored is None:
        own = merged(settings, {"surrogate": "physical", "learner": None})
        system, tuning = tune(name, train(name, own, problem, folder, tracker).system, own, problem)
    else:
        system, tuning = stored.system.to(like), settings["tuning"]
        if (noise_std := settings["data"]["noise_std"]) is not None:
            system.obs_noise = known_variance(noise_std, stored.frame).to(like)  # type: ignore[assignment]
    system = problem.observed_by(system, settings, horizon)
    method = make_method(settings["method"], tuning, like)
    y, generator = (
        torch.tensor(record.values).to(like),
        seeded(settings["seed"], device=like.device),
    )
    with torch.no_grad(), console.progress("Assimilating", len(y) + horizon) as bar:
        estimate = method(system, y, generator=generator, progress=bar.advance)
        fields = _observed(system, estimate, 0) | {"_forecast": estimate.predicted_mean}
        data.write(record.to_dataset(fields), folder.path / "analysis.nc")
        ahead = None
        if forecast:
            blank = y.new_full((horizon, y.shape[-1]), torch.nan)
            later = method(
                system, blank, state=estimate.state, generator=generator, progress=bar.advance
            )
            ahead = _observed(system, later, len(y))
            data.write(record.future(horizon).to_dataset(ahead), folder.path / "forecast.nc")
    if estimate.var is None:
        console.note(f"{type(method).__name__} gives no variance here, so no _std is written.")
    if estimate.converged is not None and not estimate.converged.all():
        console.note(f"The search did not converge at {int((~estimate.converged).sum())} times.")
    truth = None if problem.test.truth is None else problem.test.truth[0]
    values = _scores(estimate, y, truth, problem)
    plots = figures.assimilation(name, fields, ahead, problem)
    return Findings.of({name: values}, plots, settings, problem, assimilated=True)


def _observed(system: StateSpace, estimate: Estimate, start: int) -> dict[str, Tensor]:
    """The estimate and its standard deviation (T, m), as they would be observed."""
    fields = {"": measure_rows(system, estimate.mean, start)}
    if estimate.var is None:
        return fields
    std = estimate.var.clamp(min=0).sqrt()
    if isinstance(system.observe, Identity | Selection):
        return fields | {"_std": system.measure(std)}
    # An estimate holds variances only, so its variables are drawn as if independent.
    draws = estimate.mean + std * normal((64, *std.shape), std, seeded(0))
    return fields | {"_std": measure_rows(system, draws, start).std(0)}


def _scores(
    estimate: Estimate, y: Tensor, truth: Tensor | None, problem: Problem
) -> dict[str, Tensor]:
    skip = min(problem.burn_in, len(y) // 10) if truth is None else problem.burn_in
    values = one_step_scores(estimate.predicted_mean[None, skip:], y[None, skip:], problem)
    if truth is not None:
        known = estimate.mean[..., : truth.shape[-1]]
        values = {"analysis_rmse": scores.rmse(known, truth, skip), **values}
    if estimate.log_likelihood is not None:
        values["log_likelihood"] = estimate.log_likelihood
    return {key: value.cpu().double().reshape(-1) for key, value in values.items()}
