"""The figures of a report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from hybrida import scores
from hybrida.data.record import as_float64
from hybrida.report.leads import forecasts, skill_by_lead
from hybrida.report.pictures import interval, picture
from hybrida.report.style import STYLE, Plot, colour, finish
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.findings import Findings
from hybrida.workflow.free_runs import Climate, of_truth
from hybrida.workflow.scoring import (
    SCORE_NAMES,
    Samples,
    Scores,
    climate_std,
    error_scale,
    lead_unit,
    main_score,
)

_ROWS, _SIMULATED = 200, 2000


def draw(findings: Findings) -> list[Plot]:
    """Every figure of `findings`."""
    with mpl.rc_context(STYLE):
        if findings.experiment is None:
            return [_sweep(findings.samples)]
        if findings.examples is not None:
            return _hindcast(findings, findings.examples, findings.experiment)
        if findings.tail is None:
            return _comparison(findings, findings.experiment)
        name = next(iter(findings.samples))
        return [_assimilation(name, *findings.tail, _last_episode(findings.experiment))]


def _comparison(findings: Findings, experiment: Experiment) -> list[Plot]:
    results, histories = findings.results, findings.histories
    test = experiment.test
    record = experiment.record.rows(slice(experiment.test_row, None)).split()[0]
    rows = slice(experiment.burn_in, min(experiment.burn_in + _ROWS, len(record.values)))
    truth = None if test.truth is None else test.truth[0, rows]
    key = "predicted" if truth is None and not experiment.summary.shape else "analysis"
    estimates = {
        name: values[rows]
        for name, result in results.items()
        if (values := getattr(result, key)) is not None
        and name != "persistence"
        and "/" not in name
    }
    what = "one-step predictions" if key == "predicted" else "analyses"
    shown = replace(experiment, record=record).drawable()
    drawn = picture(record.values[rows], truth, estimates, {}, shown, rows.start)
    plots = [
        _skill(results, findings.samples, findings.spec, experiment),
        finish(drawn, "estimates", f"The observations and each model's {what}, on test rows."),
    ]
    if experiment.summary.variables > 1 and truth is None:
        plots.insert(1, skill_by_lead(results, experiment))
    if runs := {n: r.simulated for n, r in results.items() if r.simulated is not None}:
        shown = replace(experiment, record=record).drawable()
        plots.insert(0, _simulations(runs, shown))
    climates = {name: r.climate for name, r in results.items() if r.climate is not None}
    if climates and (reference := of_truth(experiment)) is not None:
        plots.append(_climates(climates, reference, experiment.summary.shape))
    return [*plots, _training(histories)] if histories else plots


def _simulations(runs: Mapping[str, Tensor], experiment: Experiment) -> Plot:
    y, first = experiment.record.values, experiment.burn_in
    rows = slice(first, min(len(y), first + _SIMULATED))
    curves = {n: v[rows] for n, v in runs.items() if n != "persistence" and "/" not in n}
    figure = picture(y[rows], None, curves, {}, experiment, first)
    for axes in figure.axes:
        for line in axes.lines:  # so many observations would hide the curves
            if line.get_label() == "observed":
                line.set(markersize=2, zorder=1)
    caption = "Free simulations of the first test rows, from their inputs alone."
    return finish(figure, "simulation", caption)


def _last_episode(experiment: Experiment) -> Experiment:
    return replace(experiment, record=experiment.record.split()[-1]).drawable()


def _hindcast(
    findings: Findings, examples: Mapping[int, Mapping[str, Tensor]], experiment: Experiment
) -> list[Plot]:
    skill = [skill_by_lead(findings.results, experiment)] if findings.results else []
    return [*skill, forecasts(examples, next(iter(findings.samples)), _last_episode(experiment))]


def _assimilation(
    name: str,
    fields: Mapping[str, Tensor],
    ahead: Mapping[str, Tensor] | None,
    experiment: Experiment,
) -> Plot:
    """The record's last rows, then the forecast if any."""
    y, truth = experiment.record.values, experiment.test.truth
    first = max(0, len(y) - (_ROWS if ahead is None else max(_ROWS // 2, len(ahead[""]))))
    beyond = np.full((0 if ahead is None else len(ahead[""]), y.shape[1]), np.nan)

    def joined(values: Any, later: Any = beyond) -> np.ndarray:
        return np.concatenate([as_float64(values)[first - len(y) :], as_float64(later)])

    shown = {
        key: joined(fields[key], ahead[key] if ahead else beyond)
        for key in fields
        if key != "_forecast"
    }
    known = joined(truth[0]) if truth is not None and truth.shape[-1] == y.shape[1] else None
    spread = {name: shown["_std"]} if "_std" in shown else {}
    bands = {name: interval(shown)} if spread else {}
    caption = "The last observations and their analysis" + (
        ", then the forecast." if ahead else "."
    )
    drawn = picture(joined(y), known, {name: shown[""]}, spread, experiment, first, bands)
    return finish(drawn, "estimates", caption)


def _skill(
    results: Mapping[str, Scores],
    samples: Samples,
    spec: Spec,
    experiment: Experiment,
) -> Plot:
    figure = Figure((9, 3.4))
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    twin = experiment.test.truth is not None
    _bars(left, samples)
    step, unit = lead_unit(spec, experiment)
    for name, result in results.items():
        if result.errors is not None and "/" not in name:
            leads = step * np.arange(len(result.errors))
            right.plot(leads[1:], result.errors[1:], color=colour(name), label=name)
    saturation = 2**0.5 * climate_std(experiment)
    right.axhline(saturation / 2, color="k", linestyle=":", linewidth=1, label="half of saturation")
    scaled = "" if isinstance(error_scale(experiment), float) else " (standard deviations)"
    right.set(xlabel=f"lead ({unit})", ylabel=f"forecast RMSE{scaled}", xlim=0)
    right.set_ylim(-0.02 * saturation, 1.25 * saturation or 1)
    right.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    origin = "true states" if twin else "analyses, against the observations"
    caption = (
        f"Left: each model in the assimilation. Right: free forecasts from {origin}. "
        "Valid time ends at the dotted line."
    )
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


def _sweep(samples: Samples) -> Plot:
    figure = Figure((9, 1 + 0.3 * len(samples)))
    _bars(figure.subplots(), samples)
    return finish(figure, "skill", "Means over seeds, with their standard errors.")


def _bars(axes: Axes, samples: Samples) -> None:
    key = main_score(samples)
    known = {n: s[key] for n, s in samples.items() if key in s and s[key].isfinite().all()}
    means = [float(values.mean()) for values in known.values()]
    errors = [float(v.std()) / len(v) ** 0.5 if len(v) > 1 else np.nan for v in known.values()]
    bars = axes.barh(list(known), means, xerr=errors, color=[*map(colour, known)])
    axes.bar_label(bars, fmt="%.3g", padding=3)
    axes.set_xlabel(f"{SCORE_NAMES[key]} (lower is better)")
    axes.invert_yaxis()
    axes.margins(x=0.25)


def _climates(climates: Mapping[str, Climate], truth: Climate, shape: tuple[int, ...]) -> Plot:
    figure = Figure((9, 3))
    chaos, density, *power = figure.subplots(1, 3 if shape else 2)
    columns = slice(None if shape else 1)  # the cells of a field are pooled
    low, high = float(truth.states[:, columns].min()), float(truth.states[:, columns].max())
    edges = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 40)
    for name, (states, exponents) in {**climates, "truth": truth}.items():
        style: Any = (
            {"color": "k", "ls": "--", "lw": 1} if name == "truth" else {"color": colour(name)}
        )
        if exponents is not None:
            chaos.plot(1 + np.arange(len(exponents)), exponents, marker=".", **style)
        if len(states):
            values = states[:, columns].flatten().numpy()
            heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
            density.plot((edges[1:] + edges[:-1]) / 2, heights, label=name, **style)
            for axes in power:
                axes.semilogy(scores.power_spectrum(states, shape).mean(0), **style)
                axes.set(xlabel="wavenumber", ylabel="power")
                axes.yaxis.set_major_formatter("{x:g}")  # the default needs maths, which is off
                axes.yaxis.set_minor_formatter("")
    chaos.axhline(0, color="k", lw=0.5)
    chaos.locator_params(axis="x", integer=True)
    chaos.set(xlabel="rank", ylabel="Lyapunov exponent (per unit time)")
    density.set(xlabel="value" if shape else "first variable", ylabel="density")
    figure.legend(*density.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return finish(figure, "climate", "Long free runs of each model, beside the truth.")
