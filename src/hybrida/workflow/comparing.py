"""Fit each model, score it, and gather the findings."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import torch
from torch import nn

from hybrida.core.errors import DivergenceError, InputError, check_count
from hybrida.core.operators import Identity
from hybrida.core.system import StateSpace
from hybrida.learning.baselines import Autoregression
from hybrida.learning.ladder.blueprint import Model
from hybrida.learning.ladder.choice import Choice
from hybrida.scores import paired_interval
from hybrida.workflow import choosing, scoring
from hybrida.workflow.config import presets
from hybrida.workflow.config.options import changed, option, with_method
from hybrida.workflow.config.specs import Spec, Tree
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.findings import Findings
from hybrida.workflow.free_runs import run_freely
from hybrida.workflow.runs import console
from hybrida.workflow.runs.job import Job
from hybrida.workflow.scoring import Samples, Scores
from hybrida.workflow.stored import StoredModel
from hybrida.workflow.systems import has_physics
from hybrida.workflow.training import Trained, train
from hybrida.workflow.tuning import compile_if_wanted, make_method, size_error_bars, tune
from hybrida.workflow.twin import simulated

BASELINES = ("persistence", "autoregression", "climatology", "vector_autoregression")
_BESIDE_A_TABLE = ("persistence", "climatology", "vector_autoregression")

Contenders = Mapping[str, Spec | str]
"""By name, each model's spec, or one of the `BASELINES`, which forecast straight from the data."""


def compare(
    spec: Spec, experiment: Experiment, contenders: Contenders, job: Job
) -> tuple[Findings, dict[str, StoredModel]]:
    """Fit and score the `contenders`. Also gives those of the first seed, as trained and tuned."""
    seeds = [check_count("A seed", seed, 0) for seed in spec.compare.seeds or [spec.seed]]
    results: dict[str, list[Scores]] = defaultdict(list)
    histories, models, shown, bounds = {}, {}, experiment, set()
    ladders: list[str] = []
    for index, seed in enumerate(seeds):
        if spec.is_twin and (index or seed != spec.seed):
            experiment = simulated(replace(spec, seed=seed))
        shown, done = shown if index else experiment, dict[str, Trained]()
        for name, own in contenders.items():
            if isinstance(own, str):
                # The ladder may have scored it already, on the rows that it held out.
                if len(results.get(name, ())) == index and (
                    found := _score_baseline(own, spec, experiment)
                ):
                    results[name].append(found)
                continue
            own, title = replace(own, seed=seed), f"{name} {seed}" if index else name
            try:
                trained = _trained(name, own, spec, experiment, job, done, index > 0)
            except DivergenceError as error:
                if name == "learned":
                    raise
                console.note(f"{title} is left out: {error}")
                continue
            if (choice := trained.choice) is not None:
                linear = all(
                    getattr(each.model.dynamics, "is_linear", False) for each in choice.members
                )
                own = changed(own, {"learner": None, "method": "kalman" if linear else "unscented"})
                if index == 0:
                    model = StoredModel.of(own, experiment, trained.system, choice.error_bars)
                    models[name] = model.with_members(choice.members)
                    ladders.append(choosing.describe(choice))
                    if name == "learned" and job.folder is not None:
                        models[name].save(job.folder)
                for key, result in _score_choice(name, choice, own, experiment).items():
                    results[key].append(result)
                results[name][-1].values["train_seconds"] = torch.tensor(trained.seconds)
                if not experiment.tests_on_new_rows:
                    spec, shown = replace(spec, method=own.method), _held_out(choice, experiment)
                continue
            if _saw_the_truth(own):
                bounds.add(name)
            if trained.history is not None and index == 0:
                histories[name] = trained.history
            for key, using in _with_each_method(name, changed(own, {"tuning": trained.tuning})):
                system, tuning = tune(title, trained.system, using, trained.experiment)
                using = replace(using, tuning=tuning)
                if key == name and index == 0:
                    bars = trained.error_bars or size_error_bars(system, using, trained.experiment)
                    models[name] = StoredModel.of(using, trained.experiment, system, bars)
                    if name == "learned" and job.folder is not None:
                        models[name].save(job.folder)
                results[key].append(_score(title, replace(trained, system=system), using))
    samples = _with_ratios({name: _pooled(each) for name, each in results.items()})
    first = {name: each[0] for name, each in results.items()}
    notes = [f"The {name} model:\n{r.equations}" for name, r in first.items() if r.equations]
    return Findings(spec, samples, shown, ladders + notes, first, histories, bounds=bounds), models


def _score_choice(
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


def _held_out(choice: Choice, experiment: Experiment) -> Experiment:
    held_out = choice.held_out
    tested_on = (
        f"forecasts of 1 to {held_out.horizon} rows from {held_out.about}. These were not trained "
        "on, but chose the model, which flatters it. It was then refitted on all rows"
    )
    return replace(experiment, tested_on=tested_on)


def _trained(
    name: str,
    own: Spec,
    spec: Spec,
    experiment: Experiment,
    job: Job,
    done: dict[str, Trained],
    numbered: bool,
) -> Trained:
    """The model `name`, trained after any whose physics it starts from. `done` keeps both."""
    if name in done:
        return done[name]
    start = None
    if (source := (own.learner or {}).get("physics_from")) is not None:
        first = replace(changed(spec, _changes(spec, source)), seed=own.seed)
        if (first.learner or {}).get("physics_from") is not None:
            raise InputError(f"learner.physics_from names {source}, which has that key itself.")
        start = _trained(source, first, spec, experiment, job, done, numbered).system
    experiment = (experiment.for_physics if has_physics(own) else None) or experiment
    done[name] = train(f"{name} {own.seed}" if numbered else name, own, experiment, job, start)
    return done[name]


def _saw_the_truth(spec: Spec) -> bool:
    return spec.learner is not None and spec.learner.get("sees") == "truth"


def _with_each_method(name: str, spec: Spec) -> Iterator[tuple[str, Spec]]:
    yield name, spec
    for method in spec.compare.methods:  # the free runs do not depend on the method
        other = changed(spec, {"method": method, "compare": {"climate": 0}})
        yield f"{name}/{method}", with_method(other, spec.method)


def alone(spec: Spec, experiment: Experiment) -> Contenders:
    """The one contender of a training, and for a table the baselines to hold it against."""
    learned = choosing.as_chosen(changed(spec, {"compare": {"methods": []}}))
    beside = () if choosing.obstacle(spec, experiment) else _BESIDE_A_TABLE
    return {"learned": learned} | {name: name for name in beside}


def listed(spec: Spec, names: list[str] | None = None) -> Contenders:
    """Those of `names`, by default of `compare.models`, that apply to the experiment."""
    found: dict[str, Spec | str] = {}
    for name in spec.compare.models if names is None else names:
        if name in BASELINES and not spec.is_twin:
            found[name] = name
        elif name not in BASELINES[1:]:
            own = changed(spec, changes := _changes(spec, name))
            own = own if changes else choosing.as_chosen(own)
            if own.surrogate.get("physics", 1) is not None or name != "physical":
                found[name] = own
    return found | {name: name for name in _BESIDE_A_TABLE if spec.system.choose and names is None}


def _changes(spec: Spec, name: str) -> Tree:
    if name in spec.compare.variants:
        return spec.compare.variants[name]
    for group in ("surrogate", "learner"):
        with suppress(InputError):
            return {group: option(spec, group, name)}
    known = spec.compare.variants | presets.options("surrogate") | presets.options("learner")
    raise InputError(f"compare.models has {name!r}, which is not among {', '.join(known)}.")


def _score_baseline(name: str, spec: Spec, experiment: Experiment) -> Scores | None:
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


def _score(name: str, trained: Trained, spec: Spec) -> Scores:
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


def _pooled(seeds: list[Scores]) -> dict[str, torch.Tensor]:
    keys = [key for key in seeds[0].values if all(key in result.values for result in seeds)]
    found = {k: torch.cat([r.values[k].cpu().double().reshape(-1) for r in seeds]) for k in keys}
    # An episode in which a variable was never observed has no score for it.
    return {k: v if v.isnan().all() else v[~v.isnan()] for k, v in found.items()}


def _with_ratios(samples: Samples) -> Samples:
    """Add each model's analysis RMSE over the physical one's, with a paired 95% interval."""
    for name, own in samples.items():
        model, slash, method = name.partition("/")
        pair = (
            own.get("analysis_rmse"),
            samples.get(f"physical{slash}{method}", {}).get("analysis_rmse"),
        )
        a, b = pair
        if model == "physical" or a is None or b is None or not 1 < len(a) == len(b):
            continue
        if (a + b).isfinite().all():
            interval = torch.tensor(paired_interval(a, b, "ratio")).split(1)
            own |= dict(
                zip(("rmse_ratio", "rmse_ratio_low", "rmse_ratio_high"), interval, strict=True)
            )
    return samples
