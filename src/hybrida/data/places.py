"""Gather the rows of a long table by place: grid cells, stations or moving tracks."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.columns import Roles
from hybrida.data.grid import Grid
from hybrida.data.names import AXES
from hybrida.data.numerals import require_numbers
from hybrida.data.options import ReadOptions
from hybrida.data.screening import Where
from hybrida.data.spacing import require_memory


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
    parts = [keys[name].astype(str).str.strip().str.normalize("NFC") for name in keys]
    codes, labels = pd.factorize(parts[0].str.cat(parts[1:], sep=" ") if parts[1:] else parts[0])
    order = sorted(range(len(labels)), key=lambda index: _natural(labels[index]))
    return np.argsort(order)[codes], np.array(labels, dtype=str)[order]


def _natural(label: str) -> tuple[str, int, str]:
    """Station 2 comes before station 10."""
    stem = label.rstrip("0123456789")
    return stem, int(label[len(stem) :] or -1), label


def find_places(
    frame: pd.DataFrame,
    roles: Roles,
    rows: np.ndarray,
    kinds: np.ndarray,
    options: ReadOptions,
    where: Where,
) -> Places:
    """Arrange the places of `frame`, whose rows have the time `rows` and variable `kinds` (N,)."""
    axes = tuple(role for role in AXES if role in roles.positions)
    if not axes and not roles.stations:
        return Places(Grid(), np.zeros(len(frame), np.int64))
    titles = [roles.positions[role] for role in axes]
    points = pd.DataFrame({name: require_numbers(frame[name], options, where) for name in titles})
    lost = points.isna().any(axis=1).to_numpy()
    if axes and lost.any():
        lost = lost & (frame[roles.values].notna().any(axis=1).to_numpy() | (not roles.stations))
        if lost.any():
            raise InputError(f"The position is missing at {where(int(lost.argmax()))}. Fill it in.")

    if roles.stations:
        dim = "_".join(roles.stations)
        cells, labels = label_rows(frame[roles.stations], where)
        coords = {dim: labels}
    else:
        dim, coords = "place", {}
        cells = points.groupby(titles).ngroup().to_numpy()
        distinct = cells.max() + 1
        sizes = points.nunique()
        revisited = len(frame) >= 1.5 * distinct * (kinds.max() + 1) or rows.max() == 0
        filled = distinct > max(sizes.max(), 0.4 * math.prod(sizes.tolist()))
        if filled or (revisited and len(axes) == 1):
            return _on_grid(points)
        if not revisited:  # nameless and moving: the k-th observation of each time shares a column
            order = np.argsort(cells, kind="stable")
            ranks = pd.Series(order).groupby([rows[order], kinds[order]]).cumcount().to_numpy()
            cells = ranks[np.argsort(order)]
            if kinds.any():  # the variables of one column must share its position
                cells = pd.Series(points.groupby(titles).ngroup()).groupby(rows).rank("dense")
                cells = cells.to_numpy(np.int64) - 1

    size, positions = int(cells.max()) + 1, None
    if axes:
        by_cell = points.groupby(cells)
        if (by_cell.nunique() <= 1).all(axis=None):
            positions = by_cell.first().to_numpy()
            coords |= {name: (dim, positions[:, index]) for index, name in enumerate(titles)}
        else:
            length = int(rows.max()) + 1
            cause = f"{size:,} tracks over {length:,} times make a table of mostly gaps."
            require_memory(length * size * len(axes), cause, "Set a longer data.step.")
            positions = np.full((length, size, len(axes)), np.nan)
            positions[rows, cells] = points.to_numpy()
    grid, _ = Grid.of(xr.DataArray(np.zeros(size), coords, dims=dim), partial=True)
    return Places(grid, cells, positions, axes, scattered=bool(axes))


def _on_grid(points: pd.DataFrame) -> Places:
    codes, ticks = zip(*(pd.factorize(points[name], sort=True) for name in points), strict=True)
    coords = [(name, tick.to_numpy()) for name, tick in zip(points, ticks, strict=True)]
    grid, _ = Grid.of(xr.DataArray(np.zeros([len(tick) for tick in ticks]), coords), partial=True)
    return Places(grid, grid.cells.values[codes], *grid.positions())
