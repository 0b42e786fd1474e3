"""Pictures of truth, observations and estimates: curves for a table, images for a line."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from hybrida.data.record import Record, as_float64
from hybrida.report.maps import axis_label, has_map, maps, quantity, without_land
from hybrida.report.style import colour
from hybrida.workflow.experiment import Experiment

_COLUMNS = 4


def picture(
    y: Any,
    truth: Any,
    estimates: Mapping[str, Any],
    spreads: Mapping[str, Any],
    experiment: Experiment,
    first: int,
    bands: Mapping[str, tuple[np.ndarray, np.ndarray]] | None = None,
) -> Figure:
    """Rows (T, m) from row `first` on: as curves, as maps, or as a line of cells against time.

    Maps show the `spreads`, and curves the `bands`.
    """
    y = as_float64(y)
    truth = None if truth is None or truth.shape != y.shape else as_float64(truth)
    estimates = {name: as_float64(values) for name, values in estimates.items()}
    if has_map(experiment.record):
        spread = {f"{name}, std": as_float64(std) for name, std in spreads.items()}
        return maps(y, truth, estimates, spread, experiment.record, first)
    if experiment.summary.shape:
        return _images(y, truth, estimates, experiment, first)
    record = experiment.record
    rows = times(record, first + len(y))[first:]
    count = min(y.shape[1], _COLUMNS)
    figure = Figure((9, 1.4 + 1.6 * count))
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for column, axes in enumerate(panels):
        for name, values in estimates.items():
            axes.plot(
                rows,
                values[:, column],
                color=colour(name),
                lw=1,
                label=name,
                zorder=2 + (name == "learned"),
            )
            if bands and name in bands:
                low, high = (end[:, column] for end in bands[name])
                axes.fill_between(
                    rows, low, high, color=colour(name), alpha=0.2, lw=0, label="95% interval"
                )
        if truth is not None:
            axes.plot(rows, truth[:, column], "k--", lw=0.8, label="truth", zorder=4)
        axes.plot(rows, y[:, column], "k.", markersize=3, label="observed", zorder=5)
        axes.set_ylabel(quantity(record.names[column], record.units[column]))
    label_times(panels[-1], record)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def interval(series: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the 95% interval of `series`, which has a "_std" or the ends themselves."""
    if "_low" in series:
        return as_float64(series["_low"]), as_float64(series["_high"])
    mean, std = as_float64(series[""]), as_float64(series["_std"])
    return mean - 1.96 * std, mean + 1.96 * std


def times(record: Record, count: int) -> np.ndarray:
    """The first `count` times of `record` and of its future, as an axis can show them."""
    stamps, more = record.times[:count], count - len(record.times)
    if more > 0:
        source = record if record.reach(more) == more else replace(record, forcing=None)
        stamps = np.concatenate([stamps, source.future(more).times])
    if stamps.dtype.kind != "O":
        return stamps
    # Matplotlib knows no other calendar than ours, so these become years with a fraction.
    return np.array(
        [t.year + (t.month - 1 + (t.day - 1 + t.hour / 24) / t.daysinmonth) / 12 for t in stamps]
    )


def label_times(axes: Axes, record: Record) -> None:
    """Label the horizontal axis, which shows `times` of `record`."""
    axis = record.time_axis
    if record.times.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    name = "row" if axis.unit == "rows" else "year" if record.times.dtype.kind == "O" else axis.name
    episode = "" if axis.labels is None else f", in {axis.episode_name} {axis.labels[0]}"
    axes.set_xlabel(name + episode)


def _images(
    y: np.ndarray,
    truth: np.ndarray | None,
    estimates: Mapping[str, np.ndarray],
    experiment: Experiment,
    first: int,
) -> Figure:
    """The first variable's cells against time."""
    shape, record = experiment.summary.shape, experiment.record
    panels = ({} if truth is None else {"truth": truth}) | {"observations": y} | dict(estimates)
    cells = int(np.prod(shape))
    images = {title: without_land(values, y)[:, :cells].T for title, values in panels.items()}
    axis = record.grid.axes[0] if len(record.shape) == 1 else None
    located = axis is not None and axis.given and axis.numeric
    places = axis.points if axis is not None and located else np.arange(cells)
    rows = times(record, first + len(y))[first:]
    figure = Figure((9, 0.6 + 1.35 * len(images)))
    grid = figure.subplots(len(images), sharex=True, squeeze=False)[:, 0]
    low, high = np.nanpercentile(list(images.values())[-1 if truth is None else 0], [0.5, 99.5])
    for axes, (title, values) in zip(grid, images.items(), strict=True):
        image = axes.pcolormesh(rows, places, values, vmin=low, vmax=high)
        axes.set_title(title, loc="left", fontsize=10, pad=3)
        axes.set_ylabel(axis_label(record, axis.name) if axis and located else "cell")
    label_times(grid[-1], record)
    name = "value" if len(record.names) > experiment.summary.variables else record.names[0]
    figure.colorbar(image, ax=grid, label=quantity(name, record.units[0]), aspect=40)
    return figure
