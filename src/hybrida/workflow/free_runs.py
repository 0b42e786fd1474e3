"""The long-run behaviour of a model in a twin experiment, beside that of the truth."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from hybrida import scores
from hybrida.core.errors import DivergenceError, InputError
from hybrida.core.simulation import rollout
from hybrida.core.system import StateSpace
from hybrida.numerics.random import seeded
from hybrida.workflow.experiment import Experiment

_RUNS, _EXPONENTS, _SAMPLES = 16, 40, 2000


class Climate(NamedTuple):
    """`states` (samples, n) of the free runs that stayed finite, and the `exponents` if known."""

    states: Tensor
    exponents: Tensor | None = None


def of_truth(experiment: Experiment) -> Climate | None:
    """The climate of the test runs."""
    truth = experiment.test.truth
    return None if truth is None else Climate(_thinned(truth))


@torch.no_grad()
def run_freely(
    system: StateSpace, experiment: Experiment, rows: int, seed: int, noisy: bool
) -> tuple[Climate, dict[str, Tensor]]:
    """Run `system` for `rows` from true states, and score what it does.

    Its model noise is added if `noisy`, as it should be where the truth has noise too.
    """
    assert experiment.test.truth is not None and experiment.interval is not None
    truth = _thinned(experiment.test.truth)
    starts = truth[torch.linspace(0, len(truth) - 1, _RUNS).long()].to(experiment.test.truth)
    generator = seeded(seed, 3, device=starts.device)
    step = partial(system.noisy_step, generator=generator) if noisy else system.step
    runs = rollout(step, starts, rows + 1)
    kept = (runs.abs() <= 100 * truth.abs().max()).all((-2, -1))
    values = {"blow_up_share": 1 - kept.double().mean()}
    if not kept.any():
        return Climate(truth[:0]), values
    states = _thinned(runs[kept, rows // 5 :])
    width = 1 if experiment.summary.shape else truth.shape[-1]  # the cells of a field are pooled
    distance = scores.wasserstein_distance(states.reshape(-1, width), truth.reshape(-1, width))
    values["distribution_distance"] = distance.mean()
    try:
        exponents = scores.lyapunov_spectrum(
            system.step,
            starts[kept],
            rows,
            dt=experiment.interval,
            count=min(system.n, _EXPONENTS),
            spin_up=rows // 5,
        ).mean(0)
    except (InputError, DivergenceError):  # a black box has no tangents
        return Climate(states), values
    values["leading_exponent"] = exponents[0]
    values["positive_exponents"] = count_positive(exponents)
    return Climate(states, exponents.cpu()), values


def count_positive(exponents: Tensor) -> Tensor:
    """How many `exponents` exceed 1% of the leading one: a flow's zero is never exactly zero."""
    return (exponents > max(0.01 * float(exponents.max()), 1e-6)).sum(-1)


def _thinned(runs: Tensor) -> Tensor:
    states = runs.flatten(0, -2)
    return states[:: max(1, len(states) // _SAMPLES)].cpu()
