"""What a job found: its scores as metrics, as a table and in a sentence, and what to draw."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from hybrida.workflow.config.build import class_name
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.scoring import (
    SCORE_NAMES,
    Samples,
    Scores,
    lead_unit,
    longest_lead,
    main_score,
)

_HEADLINE = {
    "analysis_rmse": "analysis RMSE",
    "rmse_ratio": "over physical (95%)",
    "simulation_rmse": "simulation RMSE",
    "simulation_nse": "Nash-Sutcliffe",
    "one_step_nmse": "one-step error / variance",
    "analysis_misfit": "analysis misfit / variance",
    "forecast_rmse": "forecast RMSE",
    "horizon_nmse": "error / variance, all leads",
    "coverage": "in the 90% interval",
    "valid_time": "valid time ({unit})",
    "train_seconds": "training (s)",
}
_MOST_SHOWN = 4


class Tail(NamedTuple):
    """The last rows (T, m) of an `analysis` and the first of a `forecast`, as "" and "_std"."""

    analysis: dict[str, Tensor]
    forecast: dict[str, Tensor] | None


@dataclass(frozen=True)
class Findings:
    """What a verb found.

    Attributes:
        experiment: None for a sweep, whose runs each had their own.
        notes: Further findings, as preformatted text.
        results, histories: Of a comparison, the first seed's scores and training of each model.
        tail: Of an assimilation, the rows to draw.
        examples: Of a hindcast, some forecasts of its last episode, by their start.
        bounds: The models that were given the truth, and so are a bound and no result.
    """

    spec: Spec
    samples: Samples
    experiment: Experiment | None = None
    notes: list[str] = field(default_factory=list)
    results: Mapping[str, Scores] = field(default_factory=dict)
    histories: Mapping[str, Any] = field(default_factory=dict)
    tail: Tail | None = None
    examples: Mapping[int, dict[str, Tensor]] | None = None
    bounds: Collection[str] = ()

    @property
    def columns(self) -> dict[str, str]:
        """The scores that are worth a column, with their titles."""
        keys = {key for values in self.samples.values() for key in values}
        if "analysis_rmse" in keys:
            keys.discard("one_step_nmse")  # with a truth it says little: most of it is noise
        unit = lead_unit(self.spec, self.experiment)[1] if self.experiment else "as in each run"
        learned = self.spec.surrogate.get("learn")
        own = [k for k in next(iter(self.samples.values())) if "_rmse_of_" in k]
        if own or (
            self.experiment and not self.spec.is_twin and self.experiment.summary.variables > 1
        ):
            keys.discard("forecast_rmse")  # it would pool columns of different units
        titles = _HEADLINE | {k: f"RMSE of {k.partition('_of_')[2]}" for k in own[:_MOST_SHOWN]}
        titles["train_seconds"] = titles.pop("train_seconds")  # last
        titles |= {key: key for key in (learned if isinstance(learned, dict) else ())}
        return {key: title.replace("{unit}", unit) for key, title in titles.items() if key in keys}

    @property
    def conclusion(self) -> str:
        """The main score of the learned model beside that of the others, in a sentence."""
        key = main_score(self.samples)
        means = {name: float(own[key].mean()) for name, own in self.samples.items() if key in own}
        if not means:
            return "Nothing was scored."
        if self.experiment is None:
            return f"The lowest {SCORE_NAMES[key]} is that of {min(means, key=means.__getitem__)}."
        name = "learned" if "learned" in means else next(iter(means))
        if not math.isfinite(means[name]):
            return f"The {name} model has no finite {SCORE_NAMES[key]}."
        others = [
            f"{value:#.3g} for {other}"
            for other, value in means.items()
            if other != name and math.isfinite(value) and not self._is_bound(other)
        ]
        against = f", against {', '.join(others)}" if others else ""
        return f"The {name} model's {SCORE_NAMES[key]} is {means[name]:#.3g}{against}."

    @property
    def method(self) -> str:
        """How the scores were measured, in a sentence."""
        if (experiment := self.experiment) is None:
            return "± is the standard error over the runs that differ only in their seed."
        name = class_name(self.spec.method)
        several = any(len(v) > 1 for values in self.samples.values() for v in values.values())
        text = f"Assimilated with {name}, and scored on {experiment.tested_on}."
        if self.tail and any(word in name for word in ("Smoother", "EnKS")):
            text += " Only its analysis uses later rows: its predictions are the filter's."
        return text + " ± is a standard error." * several

    @property
    def metrics(self) -> dict[str, float | None]:
        """The mean of every score, as model/score. JSON has no infinity, so a blow-up is None."""
        return {
            f"{name}/{key}": float(values.mean()) if values.isfinite().all() else None
            for name, scores in self.samples.items()
            for key, values in scores.items()
        }

    def numbers(self) -> list[list[Any]]:
        """The table as numbers, under a header."""
        metrics = self.metrics
        rows = [[n, *(metrics.get(f"{n}/{k}") for k in self.columns)] for n in self.samples]
        return [["model", *self.columns.values()], *rows]

    def table(self, columns: dict[str, str] | None = None) -> list[list[str]]:
        """The table as text, under a header."""
        columns = columns or self.columns
        rows = [
            [self._label(n), *(self._cell(s, k) for k in columns)] for n, s in self.samples.items()
        ]
        return [["model", *columns.values()], *rows]

    def _cell(self, scores: dict[str, Tensor], key: str) -> str:
        if key not in scores or scores[key].isnan().any():
            return "-"
        values, mean = scores[key], float(scores[key].mean())
        if math.isinf(mean):
            return "blew up"
        if key == "rmse_ratio" and len(values) == 1:
            low, high = (float(scores[f"{key}_{end}"]) for end in ("low", "high"))
            return f"{mean:.3f} ({low:.2f}-{high:.2f})"
        whole = mean.is_integer() or abs(mean) >= 100
        text = f"{mean:,.0f}" if whole and abs(mean) < 1e7 else f"{mean:#.3g}"
        longest = longest_lead(self.spec, self.experiment) if self.experiment else math.inf
        if key == "valid_time" and values.max() >= longest * (1 - 1e-6):  # still valid at the end
            return f"> {text}"
        error = float(values.std()) / len(values) ** 0.5 if len(values) > 1 else 0
        return f"{text} ± {float(f'{error:.1g}'):g}" if error else text

    def _is_bound(self, name: str) -> bool:
        return name.partition("/")[0] in self.bounds

    def _label(self, name: str) -> str:
        return f"{name} (a bound: saw the truth)" if self._is_bound(name) else name
