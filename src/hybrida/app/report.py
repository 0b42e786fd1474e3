"""A job's findings, as metrics, as a table, and as one self-contained page."""

import base64
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import jinja2
import yaml
from torch import Tensor

from hybrida.app.problem import Problem
from hybrida.app.scoring import SCORE_NAMES, Samples, lead_unit, longest_lead, main_score
from hybrida.app.settings import Settings
from hybrida.app.style import Plot, colour

_HEADLINE = {
    "analysis_rmse": "analysis RMSE",
    "rmse_ratio": "over physical (95%)",
    "one_step_nmse": "one-step error / variance",
    "forecast_rmse": "forecast RMSE",
    "valid_time": "valid time ({unit})",
    "train_seconds": "training (s)",
}


@dataclass(frozen=True)
class Findings:
    """What a verb found.

    Attributes:
        columns: The scores in the table, and their titles.
        method: How they were measured, in a sentence.
        notes: Further findings, as preformatted text.
        longest_lead: The valid time that only says "at least".
    """

    samples: Samples
    columns: dict[str, str]
    figures: list[Plot]
    conclusion: str
    method: str
    notes: list[str] = field(default_factory=list)
    longest_lead: float = math.inf

    @classmethod
    def of(
        cls,
        samples: Samples,
        figures: list[Plot],
        settings: Settings,
        problem: Problem,
        assimilated: bool = False,
    ) -> "Findings":
        """Choose the table's columns and the conclusion."""
        learned = settings["surrogate"].get("learn") or ()
        columns = headline(samples, lead_unit(settings, problem)[1], learned)
        name = settings["method"]["_target_"].rpartition(".")[-1]
        rows = f"all {len(problem.record.values):,} times" if assimilated else problem.tested_on
        method = f"Assimilated with {name}, and scored on {rows}."
        if any(len(v) > 1 for values in samples.values() for v in values.values()):
            method += " ± is a standard error."
        longest = longest_lead(settings, problem)
        return cls(samples, columns, figures, _conclude(samples), method, [], longest)

    @property
    def metrics(self) -> dict[str, float]:
        """The mean of every score, as model/score."""
        return {
            f"{name}/{key}": float(values.mean())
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
        rows = [[_label(n), *(self._cell(s, k) for k in columns)] for n, s in self.samples.items()]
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
        if key == "valid_time" and values.max() >= self.longest_lead * (1 - 1e-6):
            return f"> {text}"
        error = float(values.std()) / len(values) ** 0.5 if len(values) > 1 else 0
        return f"{text} ± {float(f'{error:.1g}'):g}" if error else text


def headline(samples: Samples, unit: str, more: Iterable[str] = ()) -> dict[str, str]:
    """The scores worth a column, with their titles. `unit` is that of valid time."""
    keys = {key for values in samples.values() for key in values}
    if "analysis_rmse" in keys:
        keys.discard("one_step_nmse")  # with a truth it says little: most of it is noise
    titles = _HEADLINE | {key: key for key in more}
    return {key: title.replace("{unit}", unit) for key, title in titles.items() if key in keys}


def _label(name: str) -> str:
    return f"{name} (a bound: saw the truth)" if name.startswith("oracle") else name


def _conclude(samples: Samples) -> str:
    key = main_score(samples)
    means = {name: float(values[key].mean()) for name, values in samples.items() if key in values}
    name = "learned" if "learned" in means else next(iter(means))
    if not math.isfinite(means[name]):
        return f"The {name} model has no finite {SCORE_NAMES[key]}."
    others = [
        f"{value:#.3g} for {other}"
        for other, value in means.items()
        if other != name and math.isfinite(value) and not other.startswith("oracle")
    ]
    against = f", against {', '.join(others)}" if others else ""
    return f"The {name} model's {SCORE_NAMES[key]} is {means[name]:#.3g}{against}."


def render(findings: Findings, settings: Settings) -> str:
    """The report as HTML, with its pictures inside it. Whatever came from a file is escaped."""
    source = files("hybrida.app").joinpath("report.html.j2").read_text(encoding="utf-8")
    keys = dict.fromkeys(key for values in findings.samples.values() for key in values)
    details = findings.table({key: key for key in keys})
    return jinja2.Template(source, autoescape=True).render(
        name=settings["name"],
        findings=findings,
        colours=[colour(name) for name in findings.samples],
        details=list(zip(*details, strict=True)),
        encode=lambda png: base64.b64encode(png).decode(),
        config=yaml.safe_dump(settings, sort_keys=False, allow_unicode=True),
        version=version("hybrida"),
    )
