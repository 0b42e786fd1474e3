"""Training one model of a job."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hybrida import learning
from hybrida.app import console, team
from hybrida.app.build import build
from hybrida.app.folder import RunFolder
from hybrida.app.problem import Problem, is_twin
from hybrida.app.settings import Settings
from hybrida.app.systems import make_system
from hybrida.app.tracker import Tracker
from hybrida.app.tuning import hasten, starting_tuning
from hybrida.core.covariance import Covariance, Dense, Diagonal, as_covariance
from hybrida.core.covariance.spatial import Stationary
from hybrida.core.errors import DivergenceError, InputError, check_choice
from hybrida.core.geometry import Grid
from hybrida.core.system import StateSpace
from hybrida.learning.baselines import delay_embedding, interpolate_gaps
from hybrida.numerics.random import seeded
from hybrida.surrogates import Decoder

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


def train(
    name: str, settings: Settings, problem: Problem, folder: RunFolder, tracker: Tracker
) -> Trained:
    """Build the system of `settings`, and fit it to the training record if it has a learner."""
    if settings["learner"] is None:
        system = _untrained(settings, problem)
        exact = is_twin(settings) and settings["twin"]["truth"] is None
        if exact and "physics" in settings["surrogate"] and settings["twin"]["model_noise"]:
            system.model_noise = build(settings["twin"]["model_noise"])
        return Trained(problem.observed_by(system.to(problem.train.y), settings))
    system, objective, fit = _prepare(settings, problem, folder.checkpoint(name))
    team.order(_share, settings, problem.to("cpu"), folder.checkpoint(name).resolve())
    began = time.perf_counter()
    with console.progress(f"Training {name}", settings["training"]["steps"]) as bar:

        def listen(step: int, losses: dict[str, float]) -> None:
            bar.reach(step, losses.get("validation_loss"))
            if losses:
                tracker.curve(name, step, losses)

        history = fit(listener=listen)
    if history.skipped:
        console.note(f"{name}: {history.skipped} steps were not finite, and were skipped.")
    return Trained(system, history, time.perf_counter() - began, _tuned(objective, settings))


def _share(settings: Settings, problem: Problem, checkpoint: Path, device: str, rank: int) -> None:
    """A follower's part in `train`. Warnings and divergence are for the leader to report."""
    with warnings.catch_warnings(action="ignore"), suppress(DivergenceError):
        *_, fit = _prepare(settings | {"device": device}, problem.to(device), checkpoint)
        # A user's model with randomness of its own must not draw the same in every process.
        seed = seeded(settings["seed"], 4, rank).initial_seed()
        torch.manual_seed(seed)
        np.random.seed(seed % 2**32)
        fit()


def _untrained(settings: Settings, problem: Problem) -> StateSpace:
    torch.manual_seed(settings["seed"])  # the network's first weights
    return make_system(settings, problem.frame)


def _prepare(
    settings: Settings, problem: Problem, checkpoint: Path
) -> tuple[StateSpace, learning.Objective, Callable[..., "History"]]:
    """The untrained system, its objective, and the call that trains them."""
    y = problem.train.y
    system = problem.observed_by(_untrained(settings, problem).to(y), settings)
    objective = _objective(settings, problem, system).to(y)
    recipe = learning.Recipe(**settings["training"])
    hasten(objective.method, settings, recipe.steps * recipe.rows // objective.repeats)
    fit = partial(
        learning.fit,
        system,
        objective,
        _rows_seen(settings["learner"]["sees"], problem, system),
        recipe,
        seed=settings["seed"],
        checkpoint=checkpoint,
        **team.trainer_options(settings),
    )
    return system, objective, fit


def _objective(settings: Settings, problem: Problem, system: StateSpace) -> learning.Objective:
    """The learner's objective. One whose method is null gets the job's."""
    learner, tuning = settings["learner"], starting_tuning(settings, problem)
    if (kind := learner.get("background")) is not None:
        tuning["background_var"] = _background(kind, tuning["background_var"], settings, system)
    node = learner["objective"]
    if node.get("method", 1) is None:
        node = node | {"method": settings["method"]}
    objective = build(node, tuning)
    if not isinstance(objective, learning.Objective):
        name = type(objective).__name__
        raise InputError(f"learner.objective must be a hybrida.learning.Objective, not {name}.")
    return objective


def _background(kind: str, var: Any, settings: Settings, system: StateSpace) -> Covariance:
    """A learnable background covariance of the structure `kind`, with the variances `var`."""
    check_choice("learner.background", kind, ("diagonal", "dense", "stationary"))
    given, like = as_covariance(var, "tuning.background_var"), system.prior.mean
    if kind == "dense":
        return Dense(given.dense(like), learn=True)
    if kind == "diagonal":
        return Diagonal(given.diagonal(like), learn=True)
    if not isinstance(system.geometry, Grid):
        raise InputError("learner.background=stationary needs one variable on a ring or a grid.")
    length, mean = settings["system"]["noise_length"], given.diagonal(like).mean()
    return Stationary(system.geometry, length, mean, "exponential", learn=True)


def _tuned(objective: learning.Objective, settings: Settings) -> dict[str, Any]:
    """The settings that `objective` has learned. No later search moves them, or the noises."""
    if not isinstance(objective, learning.SelfTuning):
        return {}
    values = objective.values()
    for key, value in values.items():
        if isinstance(value, float):
            console.say(f"Learned tuning.{key}={value:.4g}")
    learned = (*values, "model_noise", "obs_noise")
    return values | {"search": [key for key in settings["tuning"]["search"] if key not in learned]}


def _rows_seen(sees: str, problem: Problem, system: StateSpace) -> Tensor:
    check_choice("learner.sees", sees, ("observations", "interpolation", "truth"))
    if sees == "observations":
        return problem.train.y
    if isinstance(system.observe, Decoder):
        raise InputError(
            "A latent state is never seen, so it cannot be regressed on: use a learner that "
            "assimilates, such as learner=enkf."
        )
    if sees == "interpolation":
        return delay_embedding(interpolate_gaps(problem.train.y), system.n)
    if problem.train.truth is None:
        raise InputError("The oracle needs the truth, which only a twin experiment has.")
    return problem.train.truth
