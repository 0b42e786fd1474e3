"""Gather the rows of a long table by place: grid cells, stations or moving tracks."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.grid import Grid
from hybrida.data.names import AXES
from hybrida.data.options import ReadOptions
from hybrida.data.screening import Where
from hybrida.data.spacing import require_memory
from hybrida.data.tables.columns import Roles
from hybrida.data.tables.numerals import require_numbers


@dataclass(frozen=True)
class Places:
    """A table's grid, the cell (N,) of each row, and `positions` (n, d) or (T, n, d)."""

    grid: Grid
    cells: np.ndarray
    positions: np.ndarray | None = None
    position_names: tuple[str, ...] = ()
    scattered: bool = False


def label_rows(keys: pd.DataFrame, where: Where) -> tuple[np.ndarray, np.ndarray]:
    """A code (N,) for each row's `keys`, and the labels, sorted to be free of row order."""
    if (absent := keys.isna().any(axis=1)).any():
        raise InputError(
            f"{keys.columns[0]!r} is empty at {where(int(absent.argmax()))}. Fill it in."
        )
    codes = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    firsts = keys[~pd.Series(codes).duplicated().to_numpy()].astype(str).to_numpy()
    spelt = [unicodedata.normalize("NFC", " ".join(" ".join(row).split())) for row in firsts]
    merged, labels = pd.factorize(np.array(spelt, dtype=object))
    order = sorted(range(len(labels)), key=lambda index: _natural(labels[index]))
    return np.argsort(order)[merged][codes], np.array(labels, dtype=str)[order]


def as_given(labels: np.ndarray, keys: pd.DataFrame, typed: bool) -> np.ndarray:
    """`labels` as numbers if the one column of `keys` held those. In `typed` text, 007 is none."""
    column = keys.iloc[:, 0]
    if keys.shape[1] == 1 and column.dtype.kind in "iuf":
        return labels.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
    whole = typed and all(re.fullmatch(r"0|-?[1-9]\d{0,17}", label) for label in labels)
    return labels.astype(np.int64) if whole else labels


def _natural(label: str) -> tuple[str, int, str]:
    """Station 2 comes before station 10."""
    stem = label.rstrip("0123456789")
    return stem, int(label[len(stem) :] or -1), label


def find_places(
    frame: pd.DataFrame,
    roles: Roles,
    rows: np.ndarray,
    options: ReadOptions,
    where: Where,
    typed: bool,
) -> Places:
    """Arrange the places of `frame`, given the row (N,) of each on the time axis.

    `typed` says that the table was text.
    """
    axes = tuple(role for role in AXES if role in roles.positions)
    if not axes and not roles.stations:
        return Places(Grid(), np.zeros(len(frame), np.int64))
    titles = [roles.positions[role] for role in axes]
    points = pd.DataFrame({name: require_numbers(frame[name], options, where) for name in titles})
    lost = points.isna().any(axis=1).to_numpy()

    def require_positions(needed: np.ndarray | bool) -> None:
        if np.any(lost & needed):
            line = where(int(np.argmax(lost & needed)))
            raise InputError(f"The position is missing at {line}. Fill it in, or delete the row.")

    if roles.stations:
        dim = "_".join(roles.stations)
        cells, labels = label_rows(frame[roles.stations], where)
        coords: dict[str, Any] = {dim: labels}
    else:
        require_positions(True)
        dim, coords = "place", {}
        cells = points.groupby(titles).ngroup().to_numpy()
        distinct, ticks = cells.max() + 1, points.nunique().tolist()
        revisited = len(pd.unique(rows * distinct + cells)) >= 1.5 * distinct or rows.max() == 0
        if distinct > max(*ticks, 0.4 * math.prod(ticks)) or (revisited and len(axes) == 1):
            return _on_grid(points)
        if not revisited:  # nameless and moving: the k-th place of each time shares a column
            cells = pd.Series(cells).groupby(rows).rank("dense").to_numpy(np.int64) - 1

    size, positions = int(cells.max()) + 1, None
    if axes:
        by_cell = points.groupby(cells)
        if (by_cell.nunique() <= 1).all(axis=None):
            positions = by_cell.first().to_numpy()
            require_positions(np.isnan(positions).any(axis=1)[cells])
            coords |= {name: (dim, positions[:, index]) for index, name in enumerate(titles)}
        else:
            require_positions(frame[roles.values].notna().any(axis=1).to_numpy())
            length = int(rows.max()) + 1
            cause = f"{size:,} tracks over {length:,} times make a table of mostly gaps."
            require_memory(length * size * len(axes), cause, "Set a longer data.step.")
            positions = np.full((length, size, len(axes)), np.nan)
            positions[rows[~lost], cells[~lost]] = points[~lost].to_numpy()
    grid, _ = Grid.of(xr.DataArray(np.zeros(size), coords, dims=dim), partial=True)
    if roles.stations:  # they are matched as text, and go back out as they came in
        ids = as_given(labels, frame[roles.stations], typed)
        grid = replace(grid, cells=grid.cells.assign_coords({dim: ids}))
    return Places(grid, cells, positions, axes, scattered=bool(axes))


def _on_grid(points: pd.DataFrame) -> Places:
    codes, ticks = zip(*(pd.factorize(points[name], sort=True) for name in points), strict=True)
    coords = [(name, tick.to_numpy()) for name, tick in zip(points, ticks, strict=True)]
    grid, _ = Grid.of(xr.DataArray(np.zeros([len(tick) for tick in ticks]), coords), partial=True)
    return Places(grid, grid.cells.values[codes], *grid.positions())
