"""Training one model of a job."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hybrida import learning
from hybrida.core.covariance import Covariance, Dense, Diagonal, as_covariance
from hybrida.core.covariance.spatial import Stationary
from hybrida.core.errors import DivergenceError, InputError, check_choice
from hybrida.core.geometry import Grid
from hybrida.core.system import StateSpace
from hybrida.learning.baselines import delay_embedding, interpolate_gaps
from hybrida.numerics.random import seeded
from hybrida.surrogates import Decoder
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.runs import console
from hybrida.workflow.runs.job import Job, reproducible
from hybrida.workflow.runs.processes import trainer_options
from hybrida.workflow.systems import make_system
from hybrida.workflow.tuning import compile_if_wanted, starting_tuning

if TYPE_CHECKING:
    from hybrida.learning.training import History


@dataclass(frozen=True)
class Trained:
    """A `system`, with the `history` and the `seconds` of its training if it had any.

    `tuning` holds the values of that section which were learned along with it.
    """

    system: StateSpace
    history: "History | None" = None
    seconds: float = 0.0
    tuning: dict[str, Any] = field(default_factory=dict)


def train(name: str, spec: Spec, experiment: Experiment, job: Job) -> Trained:
    """Build the system of `spec`, and fit it to the training record if it has a learner."""
    if spec.learner is None:
        system = _untrained(spec, experiment)
        exact = spec.is_twin and spec.twin.truth is None
        if exact and "physics" in spec.surrogate and spec.twin.model_noise:
            system.model_noise = spec.build(spec.twin.model_noise)
        return Trained(experiment.observed_by(system.to(experiment.train.y), spec))
    system, objective, fit = _prepare(spec, experiment, job.checkpoint(name))
    job.processes.order(_share, spec, experiment.to("cpu"), job.checkpoint(name))
    began = time.perf_counter()
    with console.progress(f"Training {name}", spec.training.steps) as bar:

        def listen(step: int, losses: dict[str, float]) -> None:
            bar.reach(step, losses.get("validation_loss"))
            if losses:
                job.on_check(name, step, losses)

        history = fit(listener=listen)
    if history.skipped:
        console.note(f"{name}: {history.skipped} steps were not finite, and were skipped.")
    return Trained(system, history, time.perf_counter() - began, _tuned(objective, spec))


def _share(
    spec: Spec, experiment: Experiment, checkpoint: Path | None, device: str, rank: int
) -> None:
    """A follower's part in `train`. Warnings and divergence are for the leader to report."""
    with warnings.catch_warnings(action="ignore"), suppress(DivergenceError):
        *_, fit = _prepare(replace(spec, device=device), experiment.to(device), checkpoint)
        # A user's model with randomness of its own must not draw the same in every process.
        with reproducible(seeded(spec.seed, 4, rank).initial_seed(), device):
            fit()


def _untrained(spec: Spec, experiment: Experiment) -> StateSpace:
    torch.manual_seed(spec.seed)  # the network's first weights
    return make_system(spec, experiment.summary)


def _prepare(
    spec: Spec, experiment: Experiment, checkpoint: Path | None
) -> tuple[StateSpace, learning.Objective, Callable[..., "History"]]:
    """The untrained system, its objective, and the call that trains them."""
    y = experiment.train.y
    system = experiment.observed_by(_untrained(spec, experiment).to(y), spec)
    objective = _objective(spec, experiment, system).to(y)
    recipe = spec.training
    compile_if_wanted(
        objective.method, spec.compile, recipe.steps * recipe.rows // objective.repeats
    )
    fit = partial(
        learning.fit,
        system,
        objective,
        _rows_seen(spec.learner["sees"], experiment, system),
        recipe,
        seed=spec.seed,
        checkpoint=checkpoint,
        **trainer_options(spec.trainer),
    )
    return system, objective, fit


def _objective(spec: Spec, experiment: Experiment, system: StateSpace) -> learning.Objective:
    """The learner's objective. One whose method is null gets the job's."""
    learner, tuning = spec.learner, starting_tuning(spec, experiment)
    if (kind := learner.get("background")) is not None:
        background: Any = _background(kind, tuning.background_var, spec, system)
        tuning = replace(tuning, background_var=background)
    node = learner["objective"]
    if node.get("method", 1) is None:
        node = node | {"method": spec.method}
    objective = spec.build(node, tuning)
    if not isinstance(objective, learning.Objective):
        name = type(objective).__name__
        raise InputError(f"learner.objective must be a hybrida.learning.Objective, not {name}.")
    return objective


def _background(kind: str, var: Any, spec: Spec, system: StateSpace) -> Covariance:
    """A learnable background covariance of the structure `kind`, with the variances `var`."""
    check_choice("learner.background", kind, ("diagonal", "dense", "stationary"))
    given, like = as_covariance(var, "tuning.background_var"), system.prior.mean
    if kind == "dense":
        return Dense(given.dense(like), learn=True)
    if kind == "diagonal":
        return Diagonal(given.diagonal(like), learn=True)
    if not isinstance(system.geometry, Grid):
        raise InputError("learner.background=stationary needs one variable on a ring or a grid.")
    length, mean = spec.system.noise_length, given.diagonal(like).mean()
    return Stationary(system.geometry, length, mean, "exponential", learn=True)


def _tuned(objective: learning.Objective, spec: Spec) -> dict[str, Any]:
    """The settings that `objective` has learned. No later search moves them, or the noises."""
    if not isinstance(objective, learning.SelfTuning):
        return {}
    values = objective.values()
    for key, value in values.items():
        if isinstance(value, float):
            console.say(f"Learned tuning.{key}={value:.4g}")
    learned = (*values, "model_noise", "obs_noise")
    return values | {"search": [key for key in spec.tuning.search if key not in learned]}


def _rows_seen(sees: str, experiment: Experiment, system: StateSpace) -> Tensor:
    check_choice("learner.sees", sees, ("observations", "interpolation", "truth"))
    if sees == "observations":
        return experiment.train.y
    if isinstance(system.observe, Decoder):
        raise InputError(
            "A latent state is never seen, so it cannot be regressed on: use a learner that "
            "assimilates, such as learner=enkf."
        )
    if sees == "interpolation":
        return delay_embedding(interpolate_gaps(experiment.train.y), system.n)
    if experiment.train.truth is None:
        raise InputError("The oracle needs the truth, which only a twin experiment has.")
    return experiment.train.truth
