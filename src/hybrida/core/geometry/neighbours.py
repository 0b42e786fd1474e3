"""Finding the places near other places with a spatial tree, in time linear in their number."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from hybrida.core.arrays import to_numpy
from hybrida.core.geometry.points import Points


def neighbours(
    geometry: Points, centres: Tensor, places: Tensor, reach: float, pairs: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """The `places` (m, d) within `reach` of each of `centres` (k, d), a run of centres at a time.

    Yields their `index` and whether it was `found`, each (centres in the run, p), where p >= 1 is
    the most that one of these centres has. The runs hold about `pairs` entries each, so a cluster
    of places widens only the runs that touch it. Where nothing was found the index is 0. The
    tree measures straight lines, so on a sphere it also finds a few places beyond `reach`.
    """
    from scipy.spatial import cKDTree

    box = np.array([period or 0.0 for period in geometry.period], dtype=float)
    tree = cKDTree(_wrap(geometry.project(places), box), boxsize=box)
    queries = _wrap(geometry.project(centres), box)
    reach = reach * (1 + 1e-9) + 1e-100  # the tree leaves out a place that lies on the boundary
    counts = tree.query_ball_point(queries, reach, return_length=True).clip(min=1)
    start = 0
    while start < len(queries):
        widths = np.maximum.accumulate(counts[start : start + pairs // counts[start] + 1])
        size = max(1, int((widths * np.arange(1, len(widths) + 1) <= pairs).sum()))
        ranks = range(1, widths[size - 1] + 1)
        _, nearest = tree.query(queries[start : start + size], ranks, distance_upper_bound=reach)
        index = torch.from_numpy(nearest.astype(np.int32)).to(places.device)
        found = index < len(places)
        yield index * found, found
        start += size


def _wrap(points: Tensor, box: np.ndarray) -> np.ndarray:
    """`points` (k, d) with each periodic coordinate brought into [0, period)."""
    array = to_numpy(points)
    period = np.where(box > 0, box, 1)
    # Twice, because the remainder of a tiny negative number rounds to the period itself.
    return np.where(box > 0, array % period % period, array)
