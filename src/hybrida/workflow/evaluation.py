"""All the scores of one contender: a trained model, the ladder's choice, or a baseline."""

from copy import deepcopy
from dataclasses import replace

import torch
from torch import nn

from hybrida.core.errors import DivergenceError
from hybrida.core.operators import Identity
from hybrida.core.system import StateSpace
from hybrida.learning.baselines import Autoregression
from hybrida.learning.ladder.blueprint import Model
from hybrida.learning.ladder.choice import Choice
from hybrida.workflow import choosing, scoring
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.free_runs import run_freely
from hybrida.workflow.runs import console
from hybrida.workflow.scoring import Scores
from hybrida.workflow.training import Trained
from hybrida.workflow.tuning import compile_if_wanted, make_method


def score_trained(name: str, trained: Trained, spec: Spec) -> Scores:
    """In the assimilation, in forecasts and in free runs; with what training learned."""
    system, method, experiment = trained.system, make_method(spec), trained.experiment
    compile_if_wanted(method, spec.compile, experiment.test.y.shape[-2])
    with console.progress(f"Scoring {name}", None):
        try:
            result, estimate = scoring.score_assimilation(system, method, spec, experiment)
            scoring.score_forecasts(result, system, estimate, spec, experiment)
        except DivergenceError as error:
            console.note(f"{name} blew up on the test data: {error}")
            key = "analysis_rmse" if experiment.test.truth is not None else "one_step_nmse"
            result = Scores({key: torch.full((len(experiment.test.y),), torch.inf)})
    rows, truth = spec.compare.climate, experiment.test.truth
    moves = not isinstance(system.dynamics, Identity | nn.Identity) and system.is_autonomous
    if rows and moves and truth is not None and truth.shape[-1] == system.n:
        noisy = spec.twin.model_noise is not None
        with console.progress(f"Running {name} freely", None):
            result.climate, values = run_freely(system, experiment, rows, spec.seed, noisy)
        result.values |= values
    if hasattr(system.dynamics, "equations"):
        result.equations = system.dynamics.equations()
    facts = _learned_values(system, spec, experiment.test.y.shape[-1])
    if history := trained.history:
        facts |= {"validation_loss": min(history.validation_loss), "best_step": history.best_step}
        facts |= {"skipped_steps": history.skipped, "train_seconds": trained.seconds}
    return replace(
        result, values=result.values | {k: torch.tensor(float(v)) for k, v in facts.items()}
    )


def score_choice(
    name: str, choice: Choice, spec: Spec, experiment: Experiment
) -> dict[str, Scores]:
    """On the test rows; or if the members have seen those, on the rows that the ladder held out."""

    def scored(members: list[tuple[float, Model]]) -> Scores:
        systems = [
            (w, experiment.observed_by(deepcopy(own.system).to(spec.like), spec))
            for w, own in members
        ]
        with console.progress(f"Scoring {name}", None):
            return scoring.score_average(systems, make_method(spec), spec, experiment)

    if experiment.tests_on_new_rows:
        return {name: scored([(each.weight, each.model) for each in choice.members])}
    results = choosing.held_out_scores(choice, experiment)
    # The figure shows the best rung as it was before it saw the last rows.
    unseen = choice.tried[choice.members[0].rung].models[0]
    results["learned"].predicted = scored([(1.0, unseen)]).predicted
    return {name: results.pop("learned")} | results


def score_baseline(name: str, spec: Spec, experiment: Experiment) -> Scores | None:
    """Those of the baseline `name`; None if it does not apply to these observations."""
    if name not in ("persistence", "autoregression"):
        if (fitted := choosing.fit_baseline(name, spec, experiment)) is None:
            return None
        system = fitted.system.to(spec.like)
        result = scoring.score_average(
            [(1.0, system)], fitted.filter.to(spec.like), spec, experiment
        )
        return replace(result, predicted=None)  # the figure has lines enough
    y, order = experiment.train.y.flatten(0, -2), spec.compare.order
    model = Autoregression.persistence(y) if name == "persistence" else Autoregression.fit(y, order)
    return scoring.score_autoregression(model, spec, experiment)


@torch.no_grad()
def _learned_values(system: StateSpace, spec: Spec, m: int) -> dict[str, float]:
    """The RMS size of each noise, and every physical number that was learned."""
    x = system.prior.mean
    noises = {"obs": (system.obs_noise, x.new_zeros(m)), "model": (system.model_noise, x)}
    values = {
        f"{kind}_noise_std": float(noise.at(0).diagonal(like).mean().sqrt())
        for kind, (noise, like) in noises.items()
        if noise is not None
    }
    if "learn" in spec.surrogate and isinstance(system.dynamics, nn.Module):
        learned = system.dynamics.named_parameters()
        values |= {name: float(p) for name, p in learned if p.requires_grad and p.numel() == 1}
    return values
