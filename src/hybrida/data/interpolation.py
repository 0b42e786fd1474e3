"""Where places lie among the points of a grid, and the weights that interpolate to them."""

from collections.abc import Sequence

import numpy as np

from hybrida.core.errors import InputError
from hybrida.core.geometry import Grid
from hybrida.core.operators import Interpolation
from hybrida.data.layout import Layout, axes_of, describe_axes
from hybrida.data.names import some
from hybrida.data.record import Record


def locate(
    points: np.ndarray,
    at: np.ndarray,
    margin: float | None = None,
    period: float | None = None,
    closed: bool = False,
) -> np.ndarray:
    """The fractional index of each of `at` among the increasing `points` (n,); NaN outside.

    Args:
        margin: How far beyond an end still counts as that end; by default, float32's rounding.
        period: After which the coordinate repeats, as 360 for a longitude.
        closed: Whether the last point is next to the first: an index over n - 1 lies between them.
    """
    margin = 1e-6 * np.abs(points).max() if margin is None else margin
    if period is not None:
        if closed:
            points, margin = np.append(points, points[0] + period), 0.0
        at = (at - points[0] + margin) % period + points[0] - margin
    inside = (at >= points[0] - margin) & (at <= points[-1] + margin)
    return np.where(inside, np.interp(at, points, np.arange(len(points))), np.nan)


def neighbours(
    orders: Sequence[np.ndarray], indices: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The flat cells (m, 2^d) around m places, and their linear weights: zero outside the grid.

    For each of d axes, `orders` sorts its points, and `indices` (m,) is what `locate` gave.
    """
    shape, places = [len(order) for order in orders], np.stack(indices, axis=-1)
    linear = Interpolation(Grid(shape, periodic=True), np.nan_to_num(places))
    cells = np.ravel_multi_index(np.ix_(*orders), shape).ravel()[linear.corners.numpy()]
    return cells, linear.weights.numpy() * ~np.isnan(places).any(-1, keepdims=True)


def cell_indices(record: Record, layout: Layout, *, periodic: bool = False) -> np.ndarray:
    """Where the places of `record` lie on the grid of `layout`, in fractions of a cell.

    The result has the shape of `record.positions`, with one last entry for each axis of the grid,
    and 0 where a track has no position. A longitude that goes round the globe wraps, and so does
    every axis if `periodic`: an index between n - 1 and n lies between the last cell and the first.
    The outer halves of the other edge cells count as their centres.
    """
    axes = axes_of(layout)
    if record.positions is None or not axes or {a.role for a in axes} - {*record.position_names}:
        raise InputError(
            f"{record.source}: To lie on the run's grid ({describe_axes(axes)}), observations need "
            f"those coordinates, and have {some(record.position_names) or 'none'}. Set data.place."
        )
    indices = []
    for axis in axes:
        at = record.positions[..., record.position_names.index(axis.role)]
        points = axis.points.astype(np.float64)
        margin = np.diff(points).max() / 2 if len(points) > 1 else 1e-6  # the edge cells' extent
        period = 360 if axis.role == "lon" else np.ptp(points) + 2 * margin if periodic else None
        closed = period is not None and bool(period - np.ptp(points) <= 2.02 * margin)
        indices.append(locate(points, at, margin, period, closed))
        if (outside := np.isnan(indices[-1]) & ~np.isnan(at)).any():
            raise InputError(
                f"{record.source}: {record.labels[np.argwhere(outside)[0, -1]]} lies at "
                f"{axis.name}={at[outside][0]:g}, outside the run's grid "
                f"({describe_axes([axis])}). Remove it from the file."
            )
    return np.nan_to_num(np.stack(indices, axis=-1))
