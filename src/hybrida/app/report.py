"""A job's findings, as metrics, as a table, and as one self-contained page."""

import base64
import math
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import jinja2
import yaml
from torch import Tensor

from hybrida.app.problem import Problem
from hybrida.app.scoring import lead_unit
from hybrida.app.settings import Settings
from hybrida.app.style import Plot, colour

Samples = dict[str, dict[str, Tensor]]
"""For each model and score, its independent values (k,): one for each test run, or each seed."""

_HEADLINE = {
    "analysis_rmse": "analysis RMSE",
    "one_step_nmse": "one-step error / variance",
    "forecast_rmse": "forecast RMSE",
    "valid_time": "valid time ({unit})",
    "train_seconds": "training (s)",
}


@dataclass(frozen=True)
class Findings:
    """What a verb found."""

    samples: Samples
    columns: dict[str, str]
    figures: list[Plot]
    conclusion: str
    method: str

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
        keys = {key for values in samples.values() for key in values}
        if "analysis_rmse" in keys:
            keys.discard("one_step_nmse")  # with a truth it says little: most of it is noise
        unit = lead_unit(settings, problem)[1]
        columns = {key: title.format(unit=unit) for key, title in _HEADLINE.items() if key in keys}
        columns |= {key: key for key in settings["surrogate"].get("learn") or () if key in keys}
        name = settings["method"]["_target_"].rpartition(".")[-1]
        rows = f"all {len(problem.record.values):,} times" if assimilated else problem.tested_on
        method = f"Assimilated with {name}, on {rows}."
        if any(len(v) > 1 for values in samples.values() for v in values.values()):
            method += " ± is a standard error."
        return cls(samples, columns, figures, _conclude(samples), method)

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
        rows = [
            [name, *(metrics.get(f"{name}/{k}") for k in self.columns)] for name in self.samples
        ]
        return [["model", *self.columns.values()], *rows]

    def table(self, columns: dict[str, str] | None = None) -> list[list[str]]:
        """The table as text, under a header."""
        columns = columns or self.columns
        rows = [[_label(n), *(_cell(s.get(k)) for k in columns)] for n, s in self.samples.items()]
        return [["model", *columns.values()], *rows]


def _label(name: str) -> str:
    return f"{name} (a bound: saw the truth)" if name.startswith("oracle") else name


def _cell(values: Tensor | None) -> str:
    if values is None:
        return "-"
    mean = float(values.mean())
    if not math.isfinite(mean):
        return "blew up" if math.isinf(mean) else "-"
    text = f"{mean:,.0f}" if 100 <= abs(mean) < 1e7 else f"{mean:#.3g}" if mean else "0"
    error = float(values.std()) / len(values) ** 0.5 if len(values) > 1 else 0
    return f"{text} ± {error:.1g}" if error else text


def _conclude(samples: Samples) -> str:
    truth = any("analysis_rmse" in values for values in samples.values())
    key, what = (
        ("analysis_rmse", "analysis RMSE")
        if truth
        else ("one_step_nmse", "normalised one-step error")
    )
    means = {name: float(values[key].mean()) for name, values in samples.items() if key in values}
    name = "learned" if "learned" in means else next(iter(means))
    if not math.isfinite(means[name]):
        return f"The {name} model has no finite {what}."
    others = [
        f"{means[name] / value:.3g} times that of {other}"
        for other, value in means.items()
        if other != name and 0 < value < math.inf and not other.startswith("oracle")
    ]
    return (
        f"The {name} model's {what} is {means[name]:.3g}"
        + ": " * bool(others)
        + ", ".join(others)
        + "."
    )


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
