"""The verbs compare and train: fit each model, score it, and gather the findings."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import nn

from hybrida.app import catalog, console, figures, scoring
from hybrida.app.climate import run_freely
from hybrida.app.fitting import Trained, train
from hybrida.app.folder import RunFolder
from hybrida.app.problem import Problem, is_twin, simulated
from hybrida.app.report import Findings
from hybrida.app.scoring import Samples, Scores
from hybrida.app.settings import Settings, merged, option, with_method
from hybrida.app.tracker import Tracker
from hybrida.app.tuning import hasten, make_method, tune
from hybrida.core.errors import DivergenceError, InputError, check_count
from hybrida.core.operators import Identity
from hybrida.core.system import StateSpace
from hybrida.learning.baselines import Autoregression
from hybrida.scores import paired_interval


def compare(
    settings: Settings, problem: Problem, folder: RunFolder, tracker: Tracker, alone: bool
) -> Findings:
    """Fit and score every model, or if `alone` only the learned one. That one is stored."""
    models = {"learned": settings} if alone else dict(_contenders(settings))
    methods = {"": settings["method"]} | {
        name: with_method(merged(settings, {"method": name}), settings["method"])["method"]
        for name in ([] if alone else settings["compare"]["methods"])
    }
    seeds = [
        check_count("A seed", s, 0) for s in settings["compare"]["seeds"] or [settings["seed"]]
    ]
    results: dict[str, list[Scores]] = defaultdict(list)
    histories, shown = {}, problem
    for index, seed in enumerate(seeds):
        if is_twin(settings) and (index or seed != settings["seed"]):
            problem = simulated(settings | {"seed": seed})
        shown = shown if index else problem
        for name, own in models.items():
            if own is None:
                results[name].append(_score_baseline(name, settings, problem))
                continue
            own, title = own | {"seed": seed}, f"{name} {seed}" if index else name
            try:
                trained = train(title, own, problem, folder, tracker)
            except DivergenceError as error:
                if name == "learned":
                    raise
                console.note(f"{title} is left out: {error}")
                continue
            if trained.history is not None and index == 0:
                histories[name] = trained.history
            for suffix, method in methods.items():
                keep = folder if (name, index, suffix) == ("learned", 0, "") else None
                using = own
                if suffix:  # the free runs do not depend on the method
                    using = merged(own, {"method": method, "compare": {"climate": 0}})
                result = _tune_and_score(title, trained, using, problem, keep)
                results[f"{name}/{suffix}" if suffix else name].append(result)
    return _findings(results, histories, settings, shown)


def _contenders(settings: Settings) -> Iterator[tuple[str, Settings | None]]:
    """Each model's settings; None for a baseline that forecasts straight from observations."""
    variants, twin = settings["compare"]["variants"], is_twin(settings)
    for name in settings["compare"]["models"]:
        if name == "autoregression" or (name == "persistence" and not twin):
            if not twin:
                yield name, None
        elif name in variants:
            own = merged(settings, variants[name])
            if own["surrogate"].get("physics", 1) is not None or name != "physical":
                yield name, own
        else:
            yield name, merged(settings, _named_change(settings, name))


def _named_change(settings: Settings, name: str) -> Settings:
    for group in ("surrogate", "learner"):
        try:
            return {group: option(settings, group, name)}
        except InputError:
            continue
    known = [
        *settings["compare"]["variants"],
        *catalog.options("surrogate"),
        *catalog.options("learner"),
    ]
    raise InputError(
        f"compare.models has {name!r}, which is not among {', '.join(dict.fromkeys(known))}."
    )


def _score_baseline(name: str, settings: Settings, problem: Problem) -> Scores:
    y, order = problem.train.y, settings["compare"]["order"]
    model = Autoregression.persistence(y) if name == "persistence" else Autoregression.fit(y, order)
    return scoring.score_autoregression(model, settings, problem)


def _tune_and_score(
    name: str, trained: Trained, settings: Settings, problem: Problem, keep: RunFolder | None
) -> Scores:
    settings = merged(settings, {"tuning": trained.tuning})
    system, tuning = tune(name, trained.system, settings, problem)
    if keep is not None:
        keep.save_model(problem.storable(system, settings), problem.frame, tuning, problem.layout())
    method = make_method(settings["method"], tuning, problem.test.y)
    hasten(method, settings, problem.test.y.shape[-2])
    with console.progress(f"Scoring {name}", None):
        try:
            result, estimate = scoring.score_assimilation(system, method, settings, problem)
            scoring.score_forecasts(result, system, estimate, settings, problem)
        except DivergenceError as error:
            console.note(f"{name} blew up on the test data: {error}")
            key = "analysis_rmse" if problem.test.truth is not None else "one_step_nmse"
            result = Scores({key: torch.full((len(problem.test.y),), torch.inf)})
    rows, truth = settings["compare"]["climate"], problem.test.truth
    moves = not isinstance(system.dynamics, Identity | nn.Identity) and system.is_autonomous
    if rows and moves and truth is not None and truth.shape[-1] == system.n:
        noisy = settings["twin"]["model_noise"] is not None
        with console.progress(f"Running {name} freely", None):
            result.climate, values = run_freely(system, problem, rows, settings["seed"], noisy)
        result.values |= values
    if hasattr(system.dynamics, "equations"):
        result.equations = system.dynamics.equations()
    facts = _learned_values(system, settings)
    if history := trained.history:
        facts |= {"validation_loss": min(history.validation_loss), "best_step": history.best_step}
        facts |= {"skipped_steps": history.skipped, "train_seconds": trained.seconds}
    return replace(
        result, values=result.values | {k: torch.tensor(float(v)) for k, v in facts.items()}
    )


@torch.no_grad()
def _learned_values(system: StateSpace, settings: Settings) -> dict[str, float]:
    """The RMS size of each noise, and every physical number that was learned."""
    x = system.prior.mean
    noises = {"obs": (system.obs_noise, system.measure(x)), "model": (system.model_noise, x)}
    values = {
        f"{kind}_noise_std": float(noise.at(0).diagonal(like).mean().sqrt())
        for kind, (noise, like) in noises.items()
        if noise is not None
    }
    if "learn" in settings["surrogate"] and isinstance(system.dynamics, nn.Module):
        learned = system.dynamics.named_parameters()
        values |= {name: float(p) for name, p in learned if p.requires_grad and p.numel() == 1}
    return values


def _findings(
    results: dict[str, list[Scores]], histories: dict, settings: Settings, problem: Problem
) -> Findings:
    samples: Samples = {}
    for name, each in results.items():
        keys = [key for key in each[0].values if all(key in result.values for result in each)]
        samples[name] = {
            k: torch.cat([r.values[k].cpu().double().reshape(-1) for r in each]) for k in keys
        }
    first = {name: each[0] for name, each in results.items()}
    plots = figures.comparison(first, samples, histories, settings, problem)
    notes = [f"The {name} model:\n{r.equations}" for name, r in first.items() if r.equations]
    return replace(Findings.of(_with_ratios(samples), plots, settings, problem), notes=notes)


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
