"""Scoring one model on the test runs: against the truth if there is one, else the observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from hybrida import scores
from hybrida.core.estimate import Estimate, State
from hybrida.core.simulation import rollout
from hybrida.core.system import StateSpace
from hybrida.learning.baselines import Autoregression
from hybrida.learning.objectives import measure_rows
from hybrida.methods.method import Method
from hybrida.numerics.random import seeded
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.free_runs import Climate
from hybrida.workflow.simulating import last_seen, simulation, simulation_scores

Samples = dict[str, dict[str, Tensor]]
"""For each model and score, its independent values (k,): one for each test run, or each seed."""

SCORE_NAMES = {
    "analysis_rmse": "analysis RMSE",
    "simulation_nmse": "normalised error of a free simulation",
    "horizon_nmse": "normalised error over all leads",
    "one_step_nmse": "normalised one-step error",
}

_STARTS, _MOST_NAMED = 256, 50


@dataclass
class Scores:
    """How one model did.

    Attributes:
        values: Each score, as one number or as one (runs,) for each test run.
        errors: (leads + 1,) the RMS error of its forecasts.
        analysis, predicted, simulated: (T, m) for the first test run, as they would be observed.
        by_lead: (leads, variables) the RMS error of its forecasts of a file, in the data's units.
    """

    values: dict[str, Tensor] = field(default_factory=dict)
    errors: Tensor | None = None
    analysis: Tensor | None = None
    predicted: Tensor | None = None
    climate: Climate | None = None
    equations: str | None = None
    by_lead: Tensor | None = None
    simulated: Tensor | None = None


def main_score(samples: Samples) -> str:
    """The score that ranks models: against the truth if there is one."""
    found = (key for key in SCORE_NAMES if any(key in own for own in samples.values()))
    return next(found, "one_step_nmse")


def variable_names(experiment: Experiment) -> tuple[str, ...]:
    """The name of each variable that is scored apart. The columns of a ring are one."""
    names = experiment.record.names
    return names if len(names) == experiment.summary.variables else ("value",)


def by_variable(
    values: Tensor, experiment: Experiment, score: str = "forecast_rmse", least: int = 2
) -> dict[str, Tensor]:
    """`values` (..., variables) as a `score` for each, if there are at `least` so many."""
    names = [name.replace("/", "_") for name in variable_names(experiment)]
    if not least <= len(names) <= _MOST_NAMED:
        return {}
    return {f"{score}_of_{name}": values[..., index] for index, name in enumerate(names)}


@torch.no_grad()
def score_assimilation(
    system: StateSpace, method: Method, spec: Spec, experiment: Experiment
) -> tuple[Scores, Estimate]:
    """Assimilate the test runs, with the same random numbers for every model."""
    test, skip = experiment.test, experiment.burn_in
    generator = seeded(spec.seed, 2, device=test.y.device)
    estimate = method(system, test.rows, state=State(test.start), generator=generator)
    values = one_step_scores(estimate.predicted_mean[:, skip:], test.y[:, skip:], experiment)
    if test.truth is not None and test.truth.shape[-1] <= system.n:
        known = estimate.mean[..., : test.truth.shape[-1]]
        values = {"analysis_rmse": scores.rmse(known, test.truth, skip), **values}
    values |= calibration(system, estimate, experiment)
    first = test.rows.map(lambda part: part[0])
    analysis = experiment.in_units(measure_rows(system, estimate.mean[0], first, test.start))
    return Scores(values, None, analysis, experiment.in_units(estimate.predicted_mean[0])), estimate


def calibration(
    system: StateSpace, estimate: Estimate, experiment: Experiment
) -> dict[str, Tensor]:
    """CRPS and spread over error: of the analysis if there is a truth, else of the predictions."""
    test, skip, truth = experiment.test, experiment.burn_in, experiment.test.truth
    if truth is not None:
        if estimate.var is None or truth.shape != estimate.mean.shape:
            return {}
    elif estimate.predicted_var is not None:
        noise, like = system.obs_noise, test.y[0, 0]
        times = range(test.start, test.start + (test.y.shape[-2] if noise.varies else 1))
        var = estimate.predicted_var + torch.stack([noise.at(t).diagonal(like) for t in times])
        mean = estimate.predicted_mean
        truth = mean - experiment.departures(mean, test.y) if experiment.summary.angles else test.y
        estimate = replace(estimate, mean=mean, var=var, ensemble=None)
    else:
        return {}
    ratio = scores.spread_error(estimate, truth, skip).ratio
    return {"crps": scores.crps(estimate, truth, skip), "spread_over_error": ratio}


def one_step_scores(predicted: Tensor, y: Tensor, experiment: Experiment) -> dict[str, Tensor]:
    """The error of `predicted` (runs, T, m) over the variance of `y`, and the RMS error."""
    predicted, y = experiment.in_units(predicted), experiment.in_units(y)
    squares = experiment.departures(predicted, y).square().double()
    # Each variable against its own variance, so that none counts more for its units.
    grouped, errors = (
        v.unflatten(-1, (experiment.summary.variables, -1)) for v in (y.double(), squares)
    )
    variance = (grouped - grouped.nanmean((0, 1, 3), keepdim=True)).square().nanmean((0, 1, 3))
    ratios = errors.nanmean((1, 3)) / variance.masked_fill(variance == 0, torch.nan)
    values = {"one_step_nmse": ratios.nanmean(-1)}
    if experiment.test.truth is None:
        values["forecast_rmse"] = squares.nanmean((1, 2)).sqrt()
        values |= by_variable(errors.nanmean((1, 3)).sqrt(), experiment)
    return values


@torch.no_grad()
def score_forecasts(
    result: Scores, system: StateSpace, estimate: Estimate, spec: Spec, experiment: Experiment
) -> None:
    """Add free forecasts to `result`: from true states if they are known, else from analyses."""
    truth = experiment.test.truth
    reference = truth if truth is not None and truth.shape[-1] == system.n else experiment.test.y
    forecasts, starts = _free_forecasts(system, estimate, spec, experiment)
    _add_leads(result, forecasts, reference, starts, spec, experiment)
    if reference is truth and result.errors is not None:
        result.values["forecast_rmse"] = result.errors[1]
    if (row := last_seen(spec, experiment)) is not None:
        _add_simulation(result, simulation(system, estimate, experiment, row), experiment)


@torch.no_grad()
def score_average(
    members: Sequence[tuple[float, StateSpace]], method: Method, spec: Spec, experiment: Experiment
) -> Scores:
    """Score the mean of the forecasts of a file by several systems, each with its share."""
    test, skip, ones, ahead = experiment.test, experiment.burn_in, [], []
    row, freely = last_seen(spec, experiment), []
    for share, system in members:
        own = experiment.given_to(system)
        estimate = method(system, own.test.rows, state=State(test.start))
        forecasts, starts = _free_forecasts(system, estimate, spec, own)
        ones.append(share * estimate.predicted_mean)
        ahead.append(share * forecasts)
        freely += [] if row is None else [share * simulation(system, estimate, own, row)]
    predicted = torch.stack(ones).sum(0)
    values = one_step_scores(predicted[:, skip:], test.y[:, skip:], experiment)
    result = Scores(values, predicted=experiment.in_units(predicted[0]))
    _add_leads(result, torch.stack(ahead).sum(0), test.y, starts, spec, experiment)
    if freely:
        _add_simulation(result, torch.stack(freely).sum(0), experiment)
    return result


def _free_forecasts(
    system: StateSpace, estimate: Estimate, spec: Spec, experiment: Experiment
) -> tuple[Tensor, Tensor]:
    """The forecasts (runs, starts, leads + 1, k) of the test runs, and their starts."""
    test, leads, alone = experiment.test, _leads(spec, experiment), system.needs_row_number
    starts = _starts(experiment, leads, 32 if alone else _STARTS // len(test.y))
    perfect = test.truth is not None and test.truth.shape[-1] == system.n
    origin = test.truth if perfect and test.truth is not None else estimate.filter_mean
    rows = replace(test.rows, y=test.y[..., :1]).numbered(test.start)

    def run(these: Tensor) -> Tensor:
        lanes, first = rows.take(these, leads + 1), test.start + int(these[0])
        step = system.along(lanes.timeline(first)).step
        states = rollout(step, origin[:, these], leads + 1, first)
        return states if perfect else measure_rows(system, states, lanes, first)

    return torch.cat([*map(run, starts.split(1 if alone else len(starts)))], 1), starts


@torch.no_grad()
def score_autoregression(model: Autoregression, spec: Spec, experiment: Experiment) -> Scores:
    """Score a model that forecasts straight from the observations."""
    y, skip, leads = experiment.test.y, max(experiment.burn_in, 1), _leads(spec, experiment)
    following = model.forecasts(y, 1)[:, :-1, 0]
    predicted = torch.cat([torch.full_like(y[:, :1], torch.nan), following], dim=1)
    values = one_step_scores(predicted[:, skip:], y[:, skip:], experiment)
    result = Scores(values, predicted=experiment.in_units(predicted[0]))
    starts = _starts(experiment, leads, _STARTS // len(y))
    forecasts = torch.cat([y[:, starts, None], model.forecasts(y, leads, starts)], dim=-2)
    _add_leads(result, forecasts, y, starts, spec, experiment)
    if (row := last_seen(spec, experiment)) is not None:
        freely = model.forecasts(y[:, : row + 1], y.shape[1] - row - 1, slice(-1, None))
        _add_simulation(result, freely[:, 0], experiment)
    return result


def _add_simulation(result: Scores, simulated: Tensor, experiment: Experiment) -> None:
    result.values |= simulation_scores(simulated, experiment)
    before = experiment.test.y.shape[1] - simulated.shape[1]
    first = experiment.in_units(simulated[0])
    result.simulated = torch.nn.functional.pad(first, (0, 0, before, 0), value=torch.nan)


def _leads(spec: Spec, experiment: Experiment) -> int:
    return max(1, min(spec.compare.leads, (experiment.test.y.shape[1] - experiment.burn_in) // 2))


def _starts(experiment: Experiment, leads: int, count: int) -> Tensor:
    last = experiment.test.y.shape[1] - leads - 1
    first = min(experiment.burn_in, last)
    return torch.linspace(first, last, max(count, 1)).round().long().unique()


def _add_leads(
    result: Scores,
    forecasts: Tensor,
    reference: Tensor,
    starts: Tensor,
    spec: Spec,
    experiment: Experiment,
) -> None:
    """Compare `forecasts` (runs, starts, leads + 1, k) with `reference` (runs, T, k)."""
    targets = reference[:, starts.unsqueeze(-1) + torch.arange(forecasts.shape[-2])].double()
    forecasts, lost = forecasts.double(), ~forecasts.isfinite() & ~targets.isnan()

    def errors(units: Callable[[Tensor], Tensor]) -> Tensor:
        return experiment.departures(units(forecasts), units(targets)).masked_fill(lost, torch.inf)

    scaled = errors(lambda values: values) / error_scale(experiment)
    result.errors = scaled.square().nanmean((0, 1, 3)).sqrt().cpu()
    if experiment.test.truth is None:
        squares = (
            errors(experiment.in_units).square().unflatten(-1, (experiment.summary.variables, -1))
        )
        result.by_lead = squares.nanmean((0, 1, 4)).sqrt()[1:].cpu()
    lead = scores.valid_time(result.errors, climate_std(experiment))
    result.values["valid_time"] = torch.tensor(lead * lead_unit(spec, experiment)[0])


def error_scale(experiment: Experiment) -> Tensor | float:
    """The unit of forecast errors: the data's own, but standard deviations for mixed columns."""
    mixed = experiment.test.truth is None and experiment.summary.variables > 1
    return experiment.summary.std.to(experiment.test.y.device) if mixed else 1.0


def climate_std(experiment: Experiment) -> float:
    """The RMS spread about the time mean, in the unit of forecast errors."""
    test = experiment.test
    values = (experiment.train.y if test.truth is None else test.truth).double() / error_scale(
        experiment
    )
    values = values.flatten(0, -2)
    return float((values - values.nanmean(0)).square().nanmean().sqrt())


def longest_lead(spec: Spec, experiment: Experiment) -> float:
    """The valid time of a model that is still valid when the forecasts end."""
    return _leads(spec, experiment) * lead_unit(spec, experiment)[0]


def lead_unit(spec: Spec, experiment: Experiment) -> tuple[float, str]:
    """The length of one row in the unit of valid time, and that unit's name."""
    if experiment.interval is None or spec.twin.lyapunov is None:
        return 1.0, "steps"
    return experiment.interval * spec.twin.lyapunov, "Lyapunov times"
