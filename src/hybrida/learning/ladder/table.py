"""The rows that the ladder learns from, and the stretches that it cuts from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from hybrida.core.rows import Rows

_WILD, _LONG_GAP = 8.0, 8.0


@dataclass(frozen=True)
class Table:
    """Episodes `rows` (E, T, m) in float64. One record is one episode.

    Attributes:
        periods: The length in rows of each cycle that the record may have.
        interval: The typical gap between two rows, in the unit of the times; 1 without times.
        noise: The observation errors' variances (m,), if they are known.
    """

    rows: Rows
    periods: tuple[float, ...] = ()
    interval: float = 1.0
    noise: Tensor | None = None

    @property
    def m(self) -> int:
        """The number of columns."""
        return self.rows.y.shape[-1]

    @property
    def k(self) -> int:
        """The number of inputs."""
        return 0 if self.rows.inputs is None else self.rows.inputs.shape[-1]

    @property
    def even(self) -> bool:
        """Whether the rows are a regular step apart."""
        return self.rows.times is None

    @property
    def t(self) -> Tensor:
        """The time of each row, (E, T, 1), as a model gets it."""
        t = self.rows.numbered().numbers if self.even else self.rows.times
        assert t is not None
        return t.double().unsqueeze(-1)

    @cached_property
    def seen(self) -> Tensor:
        """Whether each row (E, T) holds an observation."""
        return ~self.rows.y.isnan().all(-1)

    @cached_property
    def count(self) -> int:
        """The number of rows that hold an observation."""
        return int(self.seen.sum())

    @cached_property
    def spans(self) -> list[tuple[int, int, int]]:
        """For each episode with observations: its number, its first such row, and their end."""
        found = [(e, seen.nonzero()[:, 0]) for e, seen in enumerate(self.seen)]
        return [(e, int(rows[0]), int(rows[-1]) + 1) for e, rows in found if len(rows)]

    @property
    def filled(self) -> float:
        """The share of the values within the `spans` that were observed."""
        rows = sum(end - first for _, first, end in self.spans)
        return int((~self.rows.y.isnan()).sum()) / (rows * self.m)

    @cached_property
    def scales(self) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation (m,) of the columns."""
        mean, std = _moments(self.rows.y.flatten(0, 1))
        return mean, torch.where(self.varies, std, torch.where(mean != 0, 1e-3 * mean.abs(), 1.0))

    @cached_property
    def varies(self) -> Tensor:
        """Whether each column (m,) takes more than one value."""
        mean, std = _moments(self.rows.y.flatten(0, 1))
        return std > 1e-13 * mean.abs()

    @cached_property
    def input_scales(self) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation (k,) of the inputs, up to the last observation."""
        assert self.rows.inputs is not None
        mean, std = _moments(torch.cat([self.rows.inputs[e, :end] for e, _, end in self.spans]))
        return mean, torch.where(std > 1e-13 * mean.abs(), std, mean.abs().clamp(min=1))

    @property
    def z(self) -> Tensor:
        """The standardised observations, (E, T, m)."""
        return (self.rows.y - self.scales[0]) / self.scales[1]

    @property
    def u(self) -> Tensor:
        """The standardised inputs, (E, T, k)."""
        if self.rows.inputs is None:
            return self.rows.y[..., :0]
        return (self.rows.inputs - self.input_scales[0]) / self.input_scales[1]

    def without(self, hidden: Tensor) -> "Table":
        """This table, in which the values `hidden` (E, T, m) or (E, T, 1) were never observed."""
        return self.of(self.rows.y.masked_fill(hidden, torch.nan))

    def of(self, y: Tensor) -> "Table":
        """This table with the observations `y` (E, T, m)."""
        return replace(self, rows=replace(self.rows, y=y))

    def stretches(self, spans: list[tuple[int, int, int]] | Tensor, length: int = 0) -> Rows:
        """The rows from `first` to `end` of each (episode, first, end), as one padded batch."""
        episode, first, end = torch.as_tensor(spans).unsqueeze(-1).unbind(-2)
        wanted = first + torch.arange(length or int((end - first).max()))
        index = wanted.minimum(end - 1)
        rows = self.rows.numbered().map(lambda part: part[episode, index])
        assert rows.numbers is not None
        y = rows.y.masked_fill((wanted > index).unsqueeze(-1), torch.nan)
        return replace(rows, y=y, numbers=rows.numbers + wanted - index)

    def lanes(self, length: int, warm_up: int) -> tuple[Rows, Tensor]:
        """Stretches of at most `length` rows to run side by side, and which rows (L, T) count.

        A stretch overlaps the one before by `warm_up` rows, in which its filter finds the state.
        A long gap between two times begins a new one, since all lanes would wait for its steps.
        """
        lanes, unscored = [], []
        for episode, first, end in self.spans:
            gaps = self.t[episode, first:end, 0].diff() > _LONG_GAP * self.interval
            edges = [first, *(first + 1 + gaps.nonzero()[:, 0]).tolist(), end]
            for a, b in pairwise(edges):
                pieces = max(1, -(-(b - a - warm_up) // (length - warm_up)))
                cuts = [a + (b - a - warm_up) * i // pieces for i in range(pieces + 1)]
                lanes += [(episode, c, d + warm_up) for c, d in pairwise(cuts)]
                unscored += [warm_up // 2] + [warm_up] * (pieces - 1)
        rows = self.stretches(lanes)
        return rows, torch.arange(len(rows)) >= torch.tensor(unscored).unsqueeze(-1)

    def outliers(self) -> Tensor:
        """Where (E, T, m) one of the very few values lies that dwarf all others in its column."""
        found = torch.zeros_like(self.rows.y, dtype=torch.bool)
        for column, y in enumerate(self.rows.y.unbind(-1)):
            if len(values := y[~y.isnan()]) >= 8:
                distance = (y - values.median()).abs()
                few = 1 + len(values) // 200
                usual = distance[~y.isnan()].topk(few + 1).values[-1]
                found[..., column] = (distance > _WILD * usual) & (usual > 0)
        return found


def _moments(values: Tensor) -> tuple[Tensor, Tensor]:
    mean = values.nanmean(0).nan_to_num()
    return mean, (values - mean).square().nanmean(0).sqrt().nan_to_num()


def latest(y: Tensor) -> Tensor:
    """For each entry of `y` (..., T, m), the last row up to its own that was observed, or -1."""
    index = torch.arange(y.shape[-2]).unsqueeze(-1)
    return torch.where(y.isnan(), -1, index).cummax(-2).values


def previous(y: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """The observation before each of `y` (..., T, m), or NaN, and the time since then."""
    row = torch.nn.functional.pad(latest(y), (0, 0, 1, -1), value=-1)
    before = y.gather(-2, row.clamp(min=0)).masked_fill(row < 0, torch.nan)
    return before, t - t.expand_as(y).gather(-2, row.clamp(min=0))
