"""Which rows of a file a run was trained on, told from a sample of its training values."""

import numpy as np
import torch
from torch import Tensor

from hybrida.data import Record
from hybrida.data.timeaxis import is_dated

_SAMPLED, _OF_EACH_EPISODE = 1000, 8


def sample(record: Record) -> Tensor:
    """(k, 5) for some values of `record`: the time, column, value, episode and episode's end."""
    parts, points = record.split(), []
    for number, part in enumerate(parts):
        seen, times = np.flatnonzero(~np.isnan(part.values)), _times(part)
        count = min(len(seen), max(_SAMPLED // len(parts), _OF_EACH_EPISODE))
        chosen = seen[np.linspace(0, len(seen) - 1, count).astype(int)]
        rows, columns = np.unravel_index(chosen, part.values.shape)
        found = (times[rows], columns, part.values[rows, columns], number, times[-1])
        points.append(np.stack(np.broadcast_arrays(*found), -1))
    return torch.from_numpy(np.concatenate(points))


def rows_seen(episode: Record, trained: Tensor) -> int:
    """How many of the first rows of `episode` the training that left the sample `trained` saw.

    It is one of the training's episodes if they agree on most values that they have at equal times.
    """
    when, column, value, number, end = trained.numpy().T
    times, slack = _times(episode), 0.25 * np.diff(_times(episode)).min(initial=episode.interval)
    rows = np.searchsorted(times, when - slack).clip(max=len(times) - 1)
    own = episode.values[rows, column.astype(int).clip(max=episode.values.shape[1] - 1)]
    shared = (np.abs(times[rows] - when) <= slack) & ~np.isnan(own)
    agree = shared & np.isclose(own, value, rtol=1e-4, atol=0)
    agreeing, compared = (np.bincount(number.astype(int), each) for each in (agree, shared))
    last = end[(2 * agreeing > compared)[number.astype(int)]].max(initial=-np.inf)
    return int(np.searchsorted(times, last + slack))


def _times(record: Record) -> np.ndarray:
    return record.model_times if is_dated(record.times) else record.times.astype(np.float64)
