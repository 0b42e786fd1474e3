"""Figures of forecasts from many starts: their error by lead, and some of the forecasts."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from hybrida.data.timeaxis import describe_step
from hybrida.report.maps import quantity
from hybrida.report.pictures import interval, label_times, times
from hybrida.report.style import Plot, colour, finish
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.scoring import Scores, variable_names

_VARIABLES, _ACROSS, _COLUMNS = 12, 3, 4


def skill_by_lead(results: Mapping[str, Scores], experiment: Experiment) -> Plot:
    """A panel for each variable, with each model's forecast error in the variable's own units."""
    record, names = experiment.record, variable_names(experiment)[:_VARIABLES]
    across = min(len(names), _ACROSS)
    lines = math.ceil(len(names) / across)
    figure = Figure((9, 0.9 + 2.3 * lines))
    axis = record.time_axis
    step = "" if axis.unit == "rows" else f" of {describe_step(axis.step, axis.unit)}"
    curves = {n: r.by_lead for n, r in results.items() if r.by_lead is not None and "/" not in n}
    for index, variable in enumerate(names):
        axes = figure.add_subplot(lines, across, index + 1)
        for name, errors in curves.items():
            known = errors[:, index].isfinite()
            leads, marker = 1 + np.flatnonzero(known), "." if known.sum() < 25 else ""
            axes.plot(leads, errors[known, index], color=colour(name), marker=marker, label=name)
        axes.set_title(quantity(variable, record.units[index]), loc="left", fontsize=10)
        axes.set(xlabel=f"lead (rows{'' if axis.uneven else step})", ylabel="RMSE", ylim=0)
        axes.locator_params(axis="x", integer=True)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return finish(figure, "leads", "The error of forecasts by lead, in each variable's own units.")


def forecasts(
    examples: Mapping[int, Mapping[str, Tensor]], name: str, experiment: Experiment
) -> Plot:
    """The `examples`, each (H, m) after its start, among the observations of one episode."""
    record, horizon = experiment.record, len(next(iter(examples.values()))[""])
    stamps, first = times(record, len(record.values) + horizon), max(0, min(examples) - horizon)
    seen = np.count_nonzero(~np.isnan(record.values[first:]), 0).reshape(len(record.names), -1)
    columns = (seen.argmax(1) + seen.shape[1] * np.arange(len(seen)))[:_COLUMNS]
    figure, labels = Figure((9, 1.4 + 1.6 * len(columns))), record.labels
    panels = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    for axes, column, unit in zip(panels, columns, record.units, strict=False):
        for start, series in examples.items():
            ahead, style = stamps[start + 1 :][:horizon], {"color": colour(name)}
            axes.plot(
                ahead, series[""][:, column], lw=1.2, marker=".", markevery=[0], label=name, **style
            )
            if "_std" in series:
                low, high = (end[:, column] for end in interval(series))
                axes.fill_between(ahead, low, high, alpha=0.2, lw=0, label="95% interval", **style)
        observed = record.values[first:, column]
        axes.plot(stamps[first:][: len(observed)], observed, "k.", ms=3, label="observed")
        axes.set_ylabel(quantity(labels[column], unit))
    label_times(panels[-1], record)
    handles = dict(zip(*panels[0].get_legend_handles_labels()[::-1], strict=True))
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=6)
    return finish(
        figure, "forecasts", "Some of the last forecasts. A dot marks each one's first lead."
    )
