"""Fit each model, score it, and gather the findings."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch

from hybrida.core.errors import DivergenceError, InputError, check_count
from hybrida.learning.ladder.choice import Choice
from hybrida.scores import paired_interval
from hybrida.workflow import choosing
from hybrida.workflow.config.options import changed, with_method
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.contenders import Contenders, changes
from hybrida.workflow.evaluation import score_baseline, score_choice, score_trained
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.findings import Findings
from hybrida.workflow.runs import console
from hybrida.workflow.runs.job import Job
from hybrida.workflow.scoring import Samples, Scores
from hybrida.workflow.stored import StoredModel
from hybrida.workflow.systems import has_physics
from hybrida.workflow.training import Trained, train
from hybrida.workflow.tuning import size_error_bars, tune
from hybrida.workflow.twin import simulated


@dataclass(frozen=True)
class _Entry:
    """What one contender gave for one seed. `scores` may hold further methods and baselines."""

    scores: dict[str, Scores]
    model: StoredModel | None = None
    trained: Trained | None = None


def compare(
    spec: Spec, experiment: Experiment, contenders: Contenders, job: Job
) -> tuple[Findings, dict[str, StoredModel]]:
    """Fit and score the `contenders`. Also gives those of the first seed, as trained and tuned."""
    seeds = [check_count("A seed", seed, 0) for seed in spec.compare.seeds or [spec.seed]]
    results: dict[str, list[Scores]] = defaultdict(list)
    for index, seed in enumerate(seeds):
        if spec.is_twin and (index or seed != spec.seed):
            experiment = simulated(replace(spec, seed=seed))
        entries = _Round(spec, experiment, job, seed, first=index == 0).run(contenders)
        for entry in entries.values():
            for name, result in entry.scores.items():
                results[name].append(result)
        if index == 0:
            shown, first = experiment, entries
    models = {name: entry.model for name, entry in first.items() if entry.model is not None}
    trained = {name: entry.trained for name, entry in first.items() if entry.trained is not None}
    notes, drawn = [], {name: each[0] for name, each in results.items()}
    for name, each in trained.items():
        if each.choice is not None:
            notes.append(choosing.describe(each.choice))
            if not shown.tests_on_new_rows:
                spec = replace(spec, method=models[name].spec.method)
                shown = _held_out(each.choice, shown)
    notes += [f"The {name} model:\n{r.equations}" for name, r in drawn.items() if r.equations]
    histories = {name: each.history for name, each in trained.items() if each.history is not None}
    bounds = {name for name, model in models.items() if _saw_the_truth(model.spec)}
    samples = _with_ratios({name: _pooled(each) for name, each in results.items()})
    return Findings(spec, samples, shown, notes, drawn, histories, bounds=bounds), models


@dataclass
class _Round:
    """The contenders under one `seed`. Only the `first` round keeps its models."""

    spec: Spec
    experiment: Experiment
    job: Job
    seed: int
    first: bool
    _done: dict[str, Trained] = field(default_factory=dict)

    def run(self, contenders: Contenders) -> dict[str, _Entry]:
        entries: dict[str, _Entry] = {}
        for name, own in contenders.items():
            if not isinstance(own, str):
                entries[name] = self._model(name, replace(own, seed=self.seed))
            # The ladder may have scored this baseline already, on the rows that it held out.
            elif not any(name in entry.scores for entry in entries.values()):
                found = score_baseline(own, self.spec, self.experiment)
                entries[name] = _Entry({name: found} if found else {})
        return entries

    def _model(self, name: str, own: Spec) -> _Entry:
        try:
            trained = self._trained(name, own)
        except DivergenceError as error:
            if name == "learned":
                raise
            console.note(f"{self._title(name)} is left out: {error}")
            return _Entry({})
        if trained.choice is not None:
            return self._chosen(name, own, trained, trained.choice)
        scores, model = {}, None
        for key, using in _with_each_method(name, changed(own, {"tuning": trained.tuning})):
            system, tuning = tune(self._title(name), trained.system, using, trained.experiment)
            using = replace(using, tuning=tuning)
            if key == name and self.first:
                bars = trained.error_bars or size_error_bars(system, using, trained.experiment)
                model = self._kept(name, StoredModel.of(using, trained.experiment, system, bars))
            scores[key] = score_trained(self._title(name), replace(trained, system=system), using)
        return _Entry(scores, model, trained)

    def _chosen(self, name: str, own: Spec, trained: Trained, choice: Choice) -> _Entry:
        linear = all(getattr(each.model.dynamics, "is_linear", False) for each in choice.members)
        own = changed(own, {"learner": None, "method": "kalman" if linear else "unscented"})
        model = None
        if self.first:
            model = StoredModel.of(own, self.experiment, trained.system, choice.error_bars)
            model = self._kept(name, model.with_members(choice.members))
        scores = score_choice(name, choice, own, self.experiment)
        loss = choice.held_out.score(choice.forecasts)
        facts = {"validation_loss": loss, "train_seconds": trained.seconds}
        scores[name].values |= {key: torch.tensor(value) for key, value in facts.items()}
        return _Entry(scores, model, trained)

    def _trained(self, name: str, own: Spec) -> Trained:
        """The model `name`, trained once, and after any whose physics it starts from."""
        if name not in self._done:
            start, experiment = None, self.experiment
            if (source := (own.learner or {}).get("physics_from")) is not None:
                earlier = replace(changed(self.spec, changes(self.spec, source)), seed=own.seed)
                if (earlier.learner or {}).get("physics_from") is not None:
                    raise InputError(f"learner.physics_from names {source}, which has it too.")
                start = self._trained(source, earlier).system
            experiment = (experiment.for_physics if has_physics(own) else None) or experiment
            self._done[name] = train(self._title(name), own, experiment, self.job, start)
        return self._done[name]

    def _kept(self, name: str, model: StoredModel) -> StoredModel:
        """`model`. The learned one is saved at once, so that a failure in scoring loses nothing."""
        if name == "learned" and self.job.folder is not None:
            model.save(self.job.folder)
        return model

    def _title(self, name: str) -> str:
        return name if self.first else f"{name} {self.seed}"


def _held_out(choice: Choice, experiment: Experiment) -> Experiment:
    held_out = choice.held_out
    tested_on = (
        f"forecasts of 1 to {held_out.horizon} rows from {held_out.about}. These were not trained "
        "on, but chose the model, which flatters it. It was then refitted on all rows"
    )
    return replace(experiment, tested_on=tested_on)


def _saw_the_truth(spec: Spec) -> bool:
    return spec.learner is not None and spec.learner.get("sees") == "truth"


def _with_each_method(name: str, spec: Spec) -> Iterator[tuple[str, Spec]]:
    yield name, spec
    for method in spec.compare.methods:  # the free runs do not depend on the method
        other = changed(spec, {"method": method, "compare": {"climate": 0}})
        yield f"{name}/{method}", with_method(other, spec.method)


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
