"""Scoring one model on the test runs: against the truth if there is one, else the observations."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from hybrida import scores
from hybrida.core.estimate import Estimate, State
from hybrida.core.simulation import rollout
from hybrida.core.system import StateSpace
from hybrida.learning.baselines import Autoregression
from hybrida.methods.method import Method
from hybrida.numerics.random import seeded
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.free_runs import Climate

Samples = dict[str, dict[str, Tensor]]
"""For each model and score, its independent values (k,): one for each test run, or each seed."""

SCORE_NAMES = {"analysis_rmse": "analysis RMSE", "one_step_nmse": "normalised one-step error"}

_STARTS = 256


@dataclass
class Scores:
    """How one model did.

    Attributes:
        values: Each score, as one number or as one (runs,) for each test run.
        errors: (leads + 1,) the RMS error of its forecasts.
        analysis, predicted: (T, m) for the first test run, as they would be observed.
    """

    values: dict[str, Tensor] = field(default_factory=dict)
    errors: Tensor | None = None
    analysis: Tensor | None = None
    predicted: Tensor | None = None
    climate: Climate | None = None
    equations: str | None = None


def main_score(samples: Samples) -> str:
    """The score that ranks models: against the truth if there is one."""
    return next(key for key in SCORE_NAMES if any(key in own for own in samples.values()))


def measure_rows(system: StateSpace, states: Tensor, start: int = 0) -> Tensor:
    """What would be observed (..., T, m) of `states` (..., T, n), the first at row `start`."""
    if system.is_autonomous:
        return system.measure(states)
    return torch.stack([system.measure(x, t) for t, x in enumerate(states.unbind(-2), start)], -2)


@torch.no_grad()
def score_assimilation(
    system: StateSpace, method: Method, spec: Spec, experiment: Experiment
) -> tuple[Scores, Estimate]:
    """Assimilate the test runs, with the same random numbers for every model."""
    test, skip = experiment.test, experiment.burn_in
    generator = seeded(spec.seed, 2, device=test.y.device)
    estimate = method(system, test.y, state=State(test.start), generator=generator)
    values = one_step_scores(estimate.predicted_mean[:, skip:], test.y[:, skip:], experiment)
    if test.truth is not None and test.truth.shape[-1] <= system.n:
        known = estimate.mean[..., : test.truth.shape[-1]]
        values = {"analysis_rmse": scores.rmse(known, test.truth, skip), **values}
    values |= calibration(system, estimate, test.y, test.truth, skip, test.start)
    analysis = measure_rows(system, estimate.mean[0], test.start)
    return Scores(values, None, analysis, estimate.predicted_mean[0]), estimate


def calibration(
    system: StateSpace, estimate: Estimate, y: Tensor, truth: Tensor | None, skip: int, start: int
) -> dict[str, Tensor]:
    """CRPS and spread over error: of the analysis if there is a truth, else of the predictions."""
    if truth is not None:
        if estimate.var is None or truth.shape != estimate.mean.shape:
            return {}
    elif estimate.predicted_var is not None:
        rows = enumerate(y.unbind(-2), start)
        noise = torch.stack([system.obs_noise.at(time).diagonal(row) for time, row in rows])
        var, truth = estimate.predicted_var + noise, y
        estimate = replace(estimate, mean=estimate.predicted_mean, var=var, ensemble=None)
    else:
        return {}
    ratio = scores.spread_error(estimate, truth, skip).ratio
    return {"crps": scores.crps(estimate, truth, skip), "spread_over_error": ratio}


def one_step_scores(predicted: Tensor, y: Tensor, experiment: Experiment) -> dict[str, Tensor]:
    """The error of `predicted` (runs, T, m) over the variance of `y`, and the RMS error."""
    squares = (predicted - y).square().double()
    # Each variable against its own variance, so that none counts more for its units.
    grouped, errors = (
        v.unflatten(-1, (experiment.summary.variables, -1)) for v in (y.double(), squares)
    )
    variance = (grouped - grouped.nanmean((0, 1, 3), keepdim=True)).square().nanmean((0, 1, 3))
    ratios = errors.nanmean((1, 3)) / variance.masked_fill(variance == 0, torch.nan)
    values = {"one_step_nmse": ratios.nanmean(-1)}
    if experiment.test.truth is None:
        values["forecast_rmse"] = squares.nanmean((1, 2)).sqrt()
    return values


@torch.no_grad()
def score_forecasts(
    result: Scores, system: StateSpace, estimate: Estimate, spec: Spec, experiment: Experiment
) -> None:
    """Add free forecasts to `result`: from true states if they are known, else from analyses."""
    test, leads = experiment.test, _leads(spec, experiment)
    starts = _starts(experiment, leads, _STARTS // len(test.y) if system.is_autonomous else 32)
    perfect = test.truth is not None and test.truth.shape[-1] == system.n
    origin = test.truth if perfect and test.truth is not None else estimate.filter_mean

    def run(x: Tensor, start: int) -> Tensor:
        states = rollout(system.step, x, leads + 1, test.start + start)
        return states if perfect else measure_rows(system, states, test.start + start)

    if system.is_autonomous:
        forecasts = run(origin[:, starts], 0)
    else:
        forecasts = torch.stack([run(origin[:, k], k) for k in starts.tolist()], dim=1)
    _add_leads(result, forecasts, origin if perfect else test.y, starts, spec, experiment)
    if perfect and result.errors is not None:
        result.values["forecast_rmse"] = result.errors[1]


@torch.no_grad()
def score_autoregression(model: Autoregression, spec: Spec, experiment: Experiment) -> Scores:
    """Score a model that forecasts straight from the observations."""
    y, skip, leads = experiment.test.y, max(experiment.burn_in, 1), _leads(spec, experiment)
    ahead = model.forecasts(y, leads)
    predicted = torch.cat([torch.full_like(y[:, :1], torch.nan), ahead[:, :-1, 0]], dim=1)
    result = Scores(
        one_step_scores(predicted[:, skip:], y[:, skip:], experiment), predicted=predicted[0]
    )
    starts = _starts(experiment, leads, _STARTS)
    forecasts = torch.cat([y[:, starts, None], ahead[:, starts]], dim=-2)
    _add_leads(result, forecasts, y, starts, spec, experiment)
    return result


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
    scale = error_scale(experiment)
    errors = (forecasts.double().nan_to_num(torch.inf, torch.inf, torch.inf) - targets) / scale
    result.errors = errors.square().nanmean((0, 1, 3)).sqrt().cpu()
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
