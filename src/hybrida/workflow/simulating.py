"""Scoring a free simulation: a model runs through the test rows on their inputs alone."""

import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_count
from hybrida.core.estimate import Estimate
from hybrida.core.simulation import rollout
from hybrida.core.system import StateSpace
from hybrida.learning.lanes import lengths
from hybrida.learning.objectives import measure_rows
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment

_MOST_NAMED = 4


def last_seen(spec: Spec, experiment: Experiment) -> int | None:
    """The last row of each test run that a simulation may see; None if none is asked for."""
    if spec.compare.simulate is None:
        return None
    seen = check_count("compare.simulate", spec.compare.simulate, 0)
    seen = max(1, seen + experiment.burn_in * (len(experiment.record.episodes) <= 1))
    if seen >= int(lengths(experiment.test.y).max()):
        raise InputError(
            f"compare.simulate={spec.compare.simulate} leaves no test row to simulate."
        )
    return seen - 1


@torch.no_grad()
def simulation(system: StateSpace, estimate: Estimate, experiment: Experiment, row: int) -> Tensor:
    """What `system` gives (runs, rows, m) after `row`, from its filtered state there."""
    start = experiment.test.start + row
    rows = experiment.test.rows.numbered(experiment.test.start)[row:]
    step = system.along(rows.timeline(start)).step
    states = rollout(step, estimate.filter_mean[:, row], len(rows), start, compile="auto")
    return measure_rows(system, states, rows, start)[:, 1:]


def simulation_scores(simulated: Tensor, experiment: Experiment) -> dict[str, Tensor]:
    """Those of the `simulated` last rows (runs, rows, m) of the test runs."""
    y = experiment.test.y[:, -simulated.shape[1] :]
    simulated, y = experiment.in_units(simulated), experiment.in_units(y)
    squares = experiment.departures(simulated, y).square().double()
    squares = squares.masked_fill(~simulated.isfinite(), torch.inf).masked_fill(
        y.isnan(), torch.nan
    )
    variance = (y - y.nanmean((0, 1))).square().nanmean((0, 1))
    ratio = (squares.nanmean((0, 1)) / variance.masked_fill(variance == 0, torch.nan)).nanmean()
    values = {"simulation_nmse": ratio, "simulation_nse": 1 - ratio}
    if experiment.summary.variables == 1:
        labels = [label for label, _ in experiment.record.episodes[-len(y) :]]
        values["simulation_rmse"] = squares.nanmean().sqrt()
        for label, errors in zip(labels, squares, strict=False):
            if 1 < len(labels) <= _MOST_NAMED:
                key = f"simulation_rmse_in_{str(label).replace('/', '_')}"
                values[key] = errors.nanmean().sqrt()
    return values
