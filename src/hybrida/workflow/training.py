"""Training one model of a job."""

import math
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
from hybrida.core.operators import Identity
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.learning.baselines import delay_embedding, interpolate_gaps
from hybrida.learning.error_bars import ErrorBars
from hybrida.learning.ladder.choice import Choice
from hybrida.learning.lanes import lengths
from hybrida.numerics.random import seeded
from hybrida.surrogates import Decoder, Readout
from hybrida.surrogates.error_state import ErrorState
from hybrida.workflow import choosing
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.runs import console
from hybrida.workflow.runs.job import Job, reproducible
from hybrida.workflow.runs.processes import trainer_options
from hybrida.workflow.systems import Still, make_system
from hybrida.workflow.tuning import compile_if_wanted, starting_tuning

if TYPE_CHECKING:
    from hybrida.learning.training import History


@dataclass(frozen=True)
class Trained:
    """A `system`, with the `history` and the `seconds` of its training if it had any.

    `experiment` is as the system takes it. `tuning` holds the values of that section which were
    learned along with it, and `error_bars` any that were. If the ladder made a `choice`, `system`
    is the best of its members.
    """

    system: StateSpace
    experiment: Experiment
    history: "History | None" = None
    seconds: float = 0.0
    tuning: dict[str, Any] = field(default_factory=dict)
    error_bars: ErrorBars | None = None
    choice: Choice | None = None


def train(
    name: str, spec: Spec, experiment: Experiment, job: Job, start: StateSpace | None = None
) -> Trained:
    """Build the system of `spec`, and fit it to the training record if it has a learner.

    A hybrid takes its first physical constants from the trained system `start`.
    """
    if choosing.is_ladder(spec):
        began, choice = time.perf_counter(), choosing.climb(name, spec, experiment)
        seconds, best = time.perf_counter() - began, choice.members[0].model.system
        return Trained(best, experiment, None, seconds, error_bars=choice.error_bars, choice=choice)
    if spec.learner is None:
        system = _untrained(spec, experiment)
        exact = spec.is_twin and spec.twin.truth is None
        if exact and "physics" in spec.surrogate and spec.twin.model_noise:
            system.model_noise = spec.build(spec.twin.model_noise)
        system = experiment.observed_by(system.to(experiment.train.y), spec)
        return Trained(system, _given_to(system, name, experiment))
    system, objective, fit = _prepare(spec, experiment, job.checkpoint(name))
    if start is not None:
        _take_physics(system, start)
    own = _given_to(system, name, experiment)
    job.processes.order(_share, spec, experiment.to("cpu"), job.checkpoint(name))
    began, kept = time.perf_counter(), math.inf
    with console.progress(f"Training {name}", spec.training.steps) as bar:

        def listen(step: int, losses: dict[str, float]) -> None:
            nonlocal kept
            kept = min(kept, losses.get("validation_loss", math.inf))
            bar.reach(step, kept if math.isfinite(kept) else None)
            if losses:
                job.on_check(name, step, losses)

        history = fit(listener=listen)
    if history.skipped:
        console.note(f"{name}: {history.skipped} steps were not finite, and were skipped.")
    return Trained(system, own, history, time.perf_counter() - began, _tuned(objective, spec))


def _take_physics(system: StateSpace, start: StateSpace) -> None:
    """Copy the constants of the physical model `start`, and its readout, into a hybrid."""
    system, start = (
        each.dynamics.system if isinstance(each.dynamics, ErrorState) else each
        for each in (system, start)
    )
    physics: Any = getattr(system.dynamics, "physics", None)
    if type(physics) is not type(start.dynamics):
        raise InputError("learner.physics_from needs a hybrid, and must name its physical model.")
    assert isinstance(physics, torch.nn.Module)
    physics.load_state_dict(start.dynamics.state_dict())  # type: ignore[attr-defined]
    if isinstance(system.observe, Readout) and isinstance(start.observe, Readout):
        frozen = not any(parameter.requires_grad for parameter in physics.parameters())
        system.observe.start_from(start.observe, hold=start.n * frozen)


def _given_to(system: StateSpace, name: str, experiment: Experiment) -> Experiment:
    still = isinstance(system.dynamics, Identity | Still)
    if experiment.train.rows.inputs is not None and not (system.takes_inputs or still):
        console.note(
            f"The {name} model does not use the inputs. A module of your own gets them in an "
            "argument named inputs."
        )
    return experiment.given_to(system)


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
    return make_system(spec, experiment.summary, experiment.train.rows)


def _prepare(
    spec: Spec, experiment: Experiment, checkpoint: Path | None
) -> tuple[StateSpace, learning.Objective, Callable[..., "History"]]:
    """The untrained system, its objective, and the call that trains them."""
    y = experiment.train.y
    system = experiment.observed_by(_untrained(spec, experiment).to(y), spec)
    experiment = experiment.given_to(system)
    objective = _objective(spec, experiment, system).to(y)
    recipe = spec.training
    cycles = recipe.steps * (recipe.rows or y.shape[-2]) // objective.repeats
    compile_if_wanted(objective.method, spec.compile, cycles)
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
    """The learner's objective. One whose method or horizon is null gets the job's.

    With a `horizon`, a filter's likelihood takes in its forecasts up to that lead.
    """
    learner, tuning = spec.learner, starting_tuning(spec, experiment)
    if (kind := learner.get("background")) is not None:
        background: Any = _background(kind, tuning.background_var, spec, system)
        tuning = replace(tuning, background_var=background)
    node = learner["objective"]
    if node.get("method", 1) is None:
        node = node | {"method": spec.method}
    if node.get("horizon", 1) is None:
        node = node | {"horizon": spec.horizon or spec.compare.leads}
    objective = spec.build(node, tuning)
    if type(objective) is learning.FilterLikelihood and (spec.horizon or 1) > 1:
        objective = learning.ForecastLikelihood(objective.method, spec.horizon or 1)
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


def _rows_seen(sees: str, experiment: Experiment, system: StateSpace) -> Rows:
    check_choice("learner.sees", sees, ("observations", "interpolation", "truth"))
    rows = experiment.train.rows
    if sees == "observations":
        return rows
    if isinstance(system.observe, Decoder):
        raise InputError(
            "A latent state is never seen, so it cannot be regressed on: use a learner that "
            "assimilates, such as learner=enkf."
        )
    if sees == "interpolation":
        filled = [_interpolated(y, system.n) for y in rows.y.reshape(-1, *rows.y.shape[-2:])]
        return replace(rows, y=torch.stack(filled).view(*rows.y.shape[:-1], -1))
    if experiment.train.truth is None:
        raise InputError("The oracle needs the truth, which only a twin experiment has.")
    return replace(rows, y=experiment.train.truth)


def _interpolated(y: Tensor, n: int) -> Tensor:
    """One episode (T, m) as states (T, n): filled in up to its last observation, and NaN after."""
    states, count = y.new_full((len(y), n), torch.nan), int(lengths(y))
    if count:
        states[:count] = delay_embedding(interpolate_gaps(y[:count]), n)
    return states
