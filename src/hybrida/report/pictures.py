"""Pictures of truth, observations and estimates: curves for a table, images for a line."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hybrida.data.record import as_float64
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
) -> Figure:
    """Rows (T, m) from row `first` on: as curves, as maps, or as a line of cells against time."""
    y = as_float64(y)
    truth = None if truth is None or truth.shape != y.shape else as_float64(truth)
    estimates = {name: as_float64(values) for name, values in estimates.items()}
    if has_map(experiment.record):
        spread = {f"{name}, std": as_float64(std) for name, std in spreads.items()}
        return maps(y, truth, estimates, spread, experiment.record, first)
    if experiment.summary.shape:
        return _images(y, truth, estimates, experiment, first)
    record, rows = experiment.record, first + np.arange(len(y))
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
            if name in spreads:
                low, high = (values[:, column] + k * spreads[name][:, column] for k in (-2, 2))
                axes.fill_between(
                    rows, low, high, color=colour(name), alpha=0.2, lw=0, label="± 2 std"
                )
        if truth is not None:
            axes.plot(rows, truth[:, column], "k--", lw=0.8, label="truth", zorder=4)
        axes.plot(rows, y[:, column], "k.", markersize=3, label="observed", zorder=5)
        axes.set_ylabel(quantity(record.names[column], record.units[column]))
    panels[-1].set_xlabel("time (rows of the record)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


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
    figure = Figure((9, 0.6 + 1.35 * len(images)))
    grid = figure.subplots(len(images), sharex=True, squeeze=False)[:, 0]
    low, high = np.nanpercentile(list(images.values())[-1 if truth is None else 0], [0.5, 99.5])
    for axes, (title, values) in zip(grid, images.items(), strict=True):
        image = axes.pcolormesh(first + np.arange(len(y)), places, values, vmin=low, vmax=high)
        axes.set_title(title, loc="left", fontsize=10, pad=3)
        axes.set_ylabel(axis_label(record, axis.name) if axis and located else "cell")
    grid[-1].set_xlabel("time (rows of the record)")
    name = "value" if len(record.names) > experiment.summary.variables else record.names[0]
    figure.colorbar(image, ax=grid, label=quantity(name, record.units[0]), aspect=40)
    return figure
