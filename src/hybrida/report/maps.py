"""Maps of a field on its own coordinates, with land in grey."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure, SubFigure

from hybrida.data import Record
from hybrida.data.timeaxis import describe_time
from hybrida.report.style import colour

_VARIABLES = 3
_LAND = ListedColormap(["0.8"])


def has_map(record: Record) -> bool:
    """Whether the places of `record` are fixed, and spread over two axes or more."""
    if record.scattered:
        return not record.moving and len(record.position_names) > 1
    return len(record.shape) > 1 and min(record.shape[-2:]) > 1


def quantity(name: str, unit: str) -> str:
    """The label of an axis or a colour bar."""
    return f"{name[:30]} ({unit})" if unit else name[:30]


def axis_label(record: Record, name: str) -> str:
    """The label of the coordinate `name`."""
    coordinate = record.grid.cells.coords.get(name)
    return quantity(name, "" if coordinate is None else str(coordinate.attrs.get("units", "")))


def without_land(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`values` (T, m), less the unobserved columns that it leaves at zero, as a field does land."""
    return np.where(np.isnan(y).all(0) & (values == 0).all(0), np.nan, values)


def maps(
    y: np.ndarray,
    truth: np.ndarray | None,
    estimates: Mapping[str, np.ndarray],
    spreads: Mapping[str, np.ndarray],
    record: Record,
    first: int,
) -> Figure:
    """Maps of the last observed time in rows (T, m) from `first` on, and one cell's history.

    Rows past the end of `record` are a forecast, whose last one is drawn too.
    """
    estimates = {name: without_land(values, y) for name, values in estimates.items()}
    land: Any = np.isnan(np.concatenate([y, *estimates.values()])).all(axis=0)
    last = int(np.flatnonzero(~np.isnan(y).all(1)).max(initial=0))
    shown = {"observations": y} | ({} if truth is None else {"truth": truth}) | estimates
    panels = [(title, values, last) for title, values in (shown | dict(spreads)).items()]
    if first + len(y) > len(record.times):
        ahead = estimates | dict(spreads)
        panels += [(f"{title}, forecast", values, len(y) - 1) for title, values in ahead.items()]
    across, up = _coordinates(record)
    aspect = float(np.clip(np.ptp(up[1]) / (np.ptp(across[1]) or 1), 0.25, 1))
    columns, count = 1 + (aspect > 0.4), min(len(record.names), _VARIABLES)
    lines = math.ceil(len(panels) / columns)
    height = lines * (0.4 + 6.5 * aspect / columns)
    figure = Figure((9, count * (height + 2.2)))
    parts = figure.subfigures(2 * count, height_ratios=[height, 2.2] * count, squeeze=False)[:, 0]
    # Of a field with levels, the first.
    size, layer = math.prod(record.shape), math.prod(record.shape[-2:])
    for index in range(count):
        cells = slice(index * size, index * size + layer)
        label = quantity(record.names[index], record.units[index])
        scales = [
            _scale([v[row, cells] for t, v, row in panels if _is_std(t) == k]) for k in (0, 1)
        ]
        for place, (title, values, row) in enumerate(panels, 1):
            axes = parts[2 * index].add_subplot(lines, columns, place)
            spread = _is_std(title)
            style = {"norm": scales[spread], "cmap": "magma" if spread else "viridis"}
            image = _draw(axes, record, values[row, cells], land[cells], style)
            axes.set_title(f"{title}: {_when(record, first + row)}", loc="left", fontsize=10, pad=3)
            axes.set(ylabel=up[0], xlabel=across[0] if place > len(panels) - columns else None)
            parts[2 * index].colorbar(image, ax=axes, label=label, aspect=12, pad=0.015)
        # The cell that varies most is the one whose history says most.
        moves = np.nan_to_num(np.ptp([*estimates.values(), y][0][:, cells], axis=0))
        column = cells.start + int(moves.argmax())
        _history(parts[2 * index + 1], column, shown, spreads, record, first).set_ylabel(label)
    return figure


def _is_std(title: str) -> bool:
    return ", std" in title


def _scale(maps: list[np.ndarray]) -> Normalize:
    values = np.concatenate([[], *maps])
    values = values[np.isfinite(values)]
    return Normalize(*np.percentile(values, [0.5, 99.5])) if len(values) else Normalize(0, 1)


def _coordinates(record: Record) -> list[tuple[str, np.ndarray]]:
    """The label and the values of the horizontal and of the vertical coordinate."""
    if record.scattered and record.positions is not None:
        places = record.positions[: record.shape[0]]
        return [(record.position_names[k], places[:, k]) for k in (-1, -2)]
    return [
        (axis_label(record, a.name), a.points if a.numeric else np.arange(len(a.points)))
        for a in record.grid.axes[:-3:-1]
    ]


def _draw(axes: Axes, record: Record, values: np.ndarray, land: np.ndarray, style: Any) -> Any:
    (_, x), (_, y) = _coordinates(record)
    if record.scattered:
        axes.scatter(x, y, s=30, facecolors="none", edgecolors="0.8")
        return axes.scatter(x, y, s=30, c=values, **style)
    axes.pcolormesh(x, y, np.where(land, 0, np.nan).reshape(len(y), -1), cmap=_LAND)
    return axes.pcolormesh(x, y, values.reshape(len(y), -1), **style)


def _when(record: Record, row: int) -> str:
    beyond = row + 1 - len(record.times)
    text = describe_time(
        replace(record, forcing=None).future(beyond).times[-1] if beyond > 0 else record.times[row]
    )
    return text.partition(" ")[0] if record.time_axis.unit == "months" else text


def _history(
    figure: SubFigure,
    column: int,
    shown: Mapping[str, np.ndarray],
    spreads: Mapping[str, np.ndarray],
    record: Record,
    first: int,
) -> Axes:
    axes, rows = figure.subplots(), first + np.arange(len(shown["observations"]))
    for name, values in shown.items():
        style: Any = {"observations": {"ls": "", "marker": "."}, "truth": {"ls": "--"}}.get(name)
        style = {"color": "k", **style} if style else {"color": colour(name)}
        axes.plot(rows, values[:, column], lw=1, label=name, **style)
        if (std := spreads.get(f"{name}, std")) is not None:
            low, high = (values[:, column] + k * std[:, column] for k in (-2, 2))
            axes.fill_between(rows, low, high, alpha=0.2, lw=0, label="± 2 std", **style)
    ticks = np.unique(np.linspace(rows[0], rows[-1], 9)[1::2].round().astype(int))
    axes.set_xticks(ticks, [_when(record, int(row)) for row in ticks], fontsize=8)
    axes.set_title(record.labels[column], loc="left", fontsize=10, pad=3)
    axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    return axes
