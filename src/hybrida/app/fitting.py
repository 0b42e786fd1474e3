"""Training one model of a job."""

import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hybrida import learning
from hybrida.app import console
from hybrida.app.build import build
from hybrida.app.folder import RunFolder
from hybrida.app.problem import Problem, is_twin
from hybrida.app.settings import Settings
from hybrida.app.systems import make_system
from hybrida.app.tracker import Tracker
from hybrida.app.tuning import starting_tuning
from hybrida.core.errors import InputError, check_choice
from hybrida.core.system import StateSpace
from hybrida.learning.baselines import delay_embedding, interpolate_gaps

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
    torch.manual_seed(settings["seed"])  # the network's first weights
    y, learner = problem.train.y, settings["learner"]
    system = make_system(settings, problem.frame)
    if learner is None:
        exact = is_twin(settings) and settings["twin"]["truth"] is None
        if exact and "physics" in settings["surrogate"] and settings["twin"]["model_noise"]:
            system.model_noise = build(settings["twin"]["model_noise"])
        return Trained(problem.observed_by(system.to(y), settings))
    system = problem.observed_by(system.to(y), settings)
    objective = build(learner["objective"], starting_tuning(settings, problem)).to(y)
    recipe = learning.Recipe(**settings["training"])
    began = time.perf_counter()
    with console.progress(f"Training {name}", recipe.steps) as bar:

        def listen(step: int, losses: dict[str, float]) -> None:
            bar.reach(step, losses.get("validation_loss"))
            if losses:
                tracker.curve(name, step, losses)

        history = learning.fit(
            system,
            objective,
            _rows_seen(learner["sees"], problem, system.n),
            recipe,
            seed=settings["seed"],
            checkpoint=folder.checkpoint(name),
            listener=listen,
            **settings["trainer"],
        )
    if history.skipped:
        console.note(f"{name}: {history.skipped} steps were not finite, and were skipped.")
    return Trained(system, history, time.perf_counter() - began)


def _rows_seen(sees: str, problem: Problem, n: int) -> Tensor:
    check_choice("learner.sees", sees, ("observations", "interpolation", "truth"))
    if sees == "observations":
        return problem.train.y
    if sees == "interpolation":
        return delay_embedding(interpolate_gaps(problem.train.y), n)
    if problem.train.truth is None:
        raise InputError("The oracle needs the truth, which only a twin experiment has.")
    return problem.train.truth
