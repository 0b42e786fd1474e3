"""The figures of a report."""

from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from hybrida.app.pictures import picture
from hybrida.app.problem import Problem
from hybrida.app.scoring import Scores, climate_std, error_scale, lead_unit
from hybrida.app.settings import Settings
from hybrida.app.style import STYLE, Plot, colour, finish
from hybrida.data.record import as_float64

_ROWS = 200


def comparison(
    results: Mapping[str, Scores],
    samples: Mapping[str, Mapping[str, Tensor]],
    histories: Mapping[str, Any],
    settings: Settings,
    problem: Problem,
) -> list[Plot]:
    """The figures of compare and train."""
    test = problem.test
    rows = slice(problem.burn_in, problem.burn_in + _ROWS)
    truth = None if test.truth is None else test.truth[0, rows]
    key = "predicted" if truth is None and not problem.frame.shape else "analysis"
    estimates = {
        name: values[rows]
        for name, result in results.items()
        if (values := getattr(result, key)) is not None
        and name != "persistence"
        and "/" not in name
    }
    what = "one-step predictions" if key == "predicted" else "analyses"
    with mpl.rc_context(STYLE):
        drawn = picture(test.y[0, rows], truth, estimates, {}, problem, test.start + rows.start)
        plots = [
            _skill(results, samples, settings, problem),
            finish(drawn, "estimates", f"The observations and each model's {what}, on test rows."),
        ]
        return [*plots, _training(histories)] if histories else plots


def assimilation(
    name: str, fields: Mapping[str, Tensor], ahead: Mapping[str, Tensor] | None, problem: Problem
) -> list[Plot]:
    """The figure of assimilate and forecast: the record's last rows, then the forecast if any."""
    y, truth = problem.record.values, problem.test.truth
    first = max(0, len(y) - (_ROWS if ahead is None else _ROWS // 2))
    beyond = np.full((0 if ahead is None else len(ahead[""]), y.shape[1]), np.nan)

    def joined(values: Any, later: Any = beyond) -> np.ndarray:
        return np.concatenate([as_float64(values)[first:], as_float64(later)])

    shown = {
        key: joined(fields[key], ahead[key] if ahead else beyond)
        for key in fields
        if key != "_forecast"
    }
    known = joined(truth[0]) if truth is not None and truth.shape[-1] == y.shape[1] else None
    spread = {name: shown["_std"]} if "_std" in shown else {}
    caption = "The last observations and their analysis" + (
        ", then the forecast." if ahead else "."
    )
    with mpl.rc_context(STYLE):
        return [
            finish(
                picture(joined(y), known, {name: shown[""]}, spread, problem, first),
                "estimates",
                caption,
            )
        ]


def _skill(
    results: Mapping[str, Scores],
    samples: Mapping[str, Mapping[str, Tensor]],
    settings: Settings,
    problem: Problem,
) -> Plot:
    figure = Figure((9, 3.4))
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    twin = problem.test.truth is not None
    key = "analysis_rmse" if twin else "one_step_nmse"
    means = {name: float(values[key].mean()) for name, values in samples.items()}
    means = {name: value for name, value in means.items() if np.isfinite(value)}
    bars = left.barh(list(means), list(means.values()), color=[*map(colour, means)])
    left.bar_label(bars, fmt="%.3g", padding=3)
    left.set(xlabel="analysis RMSE" if twin else "one-step mean square error / variance")
    left.invert_yaxis()
    left.margins(x=0.2)
    step, unit = lead_unit(settings, problem)
    for name, result in results.items():
        if result.errors is not None and "/" not in name:
            leads = step * np.arange(len(result.errors))
            right.plot(leads[1:], result.errors[1:], color=colour(name), label=name)
    saturation = 2**0.5 * climate_std(problem)
    right.axhline(saturation / 2, color="k", linestyle=":", linewidth=1, label="half of saturation")
    scaled = "" if isinstance(error_scale(problem), float) else " (standard deviations)"
    right.set(xlabel=f"lead ({unit})", ylabel=f"forecast RMSE{scaled}", xlim=0)
    right.set_ylim(-0.02 * saturation, 1.25 * saturation or 1)
    right.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    origin = "true states" if twin else "analyses, against the observations"
    caption = f"Right: free forecasts from {origin}. Valid time ends at the dotted line."
    return finish(figure, "skill", caption)


def _training(histories: Mapping[str, Any]) -> Plot:
    figure = Figure((min(9, 4.5 * len(histories)), 2.6))
    panels = figure.subplots(1, len(histories), squeeze=False)[0]
    for axes, (name, history) in zip(panels, histories.items(), strict=True):
        axes.plot(history.steps, history.train_loss, ":", color=colour(name), label="training")
        axes.plot(history.steps, history.validation_loss, color=colour(name), label="held out")
        axes.plot(history.best_step, min(history.validation_loss), "ko", label="kept")
        axes.set(title=name, xlabel="step", ylabel="loss")
    panels[0].legend()
    return finish(
        figure, "training", "Each learner's own loss. The held-out rows choose the weights."
    )
