"""Cutting a long record, or many episodes, into stretches that are filtered side by side."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_count
from hybrida.core.rows import Rows


class Stretch(NamedTuple):
    """`rows` (lanes, T, m), which in the first lane begin at row `time` of the record.

    Where the lanes begin anew, `lead_in` holds the rows just before, which may be none. `weight`
    is the factor on the stretch's mean loss that makes every observed value count the same.
    """

    rows: Rows
    time: int
    lead_in: Rows | None
    weight: float = 1.0


class Stretches(Protocol):
    """Endless passes through a record, each of `per_pass` stretches in `lanes` lanes.

    A stretch depends on its number alone, so training can resume anywhere.
    """

    lanes: int
    per_pass: int

    def __getitem__(self, number: int) -> Stretch: ...


class Lanes:
    """Parallel passes through one `record` (T, m), advancing `rows` at a time.

    Each lane runs through its own part, so a filter's state carries from one stretch to the next.
    A pass begins with `warm_up` rows on which the filter forgets the prior, and each pass is cut
    at another offset. A short record gets fewer lanes and less warm-up.
    """

    def __init__(
        self, record: Rows, lanes: int, rows: int, warm_up: int, lookahead: int = 0, seed: int = 0
    ) -> None:
        self.record, self.lookahead, self.seed = record.numbered(), lookahead, seed
        self.rows = check_count("rows", rows)
        usable = len(record) - lookahead
        if usable < rows:
            raise InputError(
                f"{len(record)} rows are too few: one step needs {rows + lookahead}. "
                "Give a longer record, or take fewer rows a step."
            )
        # Whole stretches, so that windows keep their places.
        warm_up = min(check_count("warm_up", warm_up, 0), usable // 2, usable - rows)
        self.warm_up = warm_up // rows * rows
        most = max(1, (usable - self.warm_up) // (2 * max(rows, self.warm_up)))
        self.lanes = min(check_count("lanes", lanes), most)
        self.per_pass = (usable - self.warm_up) // (self.lanes * rows)
        self._first = first_number(self.record)

    def __getitem__(self, number: int) -> Stretch:
        turn, place = divmod(number, self.per_pass)
        starts, take = self._starts(turn) + self.warm_up + place * self.rows, self.record.take
        lead_in = take(starts - self.warm_up, self.warm_up) if place == 0 else None
        rows = take(starts, self.rows + self.lookahead)
        return Stretch(rows, self._first + int(starts[0]), lead_in)

    def _starts(self, turn: int) -> Tensor:
        length = self.per_pass * self.rows
        slack = len(self.record) - self.lookahead - self.warm_up - self.lanes * length
        offset = np.random.default_rng([self.seed, turn]).integers(slack + 1)
        return torch.arange(self.lanes) * length + int(offset)


class Episodes:
    """Passes through `episodes` (E, T, m), each from the prior at its first row to its end.

    Episodes of similar length share the `lanes`, so that little time goes on padding, and each
    pass takes these groups in another order. With `rows` None, a stretch holds whole episodes.
    """

    def __init__(
        self, episodes: Rows, lanes: int, rows: int | None, lookahead: int = 0, seed: int = 0
    ) -> None:
        ends, self.seed = lengths(episodes.y), seed
        groups = ends.argsort(stable=True).tensor_split(-(-len(ends) // lanes))
        self.lanes, self._groups = len(groups[0]), []
        for group in groups:
            longest = int(ends[group].max())
            size, count = (rows, -(-longest // rows)) if rows else (max(2, longest - lookahead), 1)
            part = padded(_lanes_of(episodes, group, self.lanes), size * count + lookahead)
            part = part.numbered()
            self._groups.append(
                [
                    Stretch(part[at : at + size + lookahead], at, None if at else part[:0])
                    for at in range(0, size * count, size)
                ]
            )
        self.per_pass = sum(map(len, self._groups))
        self._mean = sum(observed(s.rows.y) for g in self._groups for s in g) / self.per_pass

    def __getitem__(self, number: int) -> Stretch:
        turn, place = divmod(number, self.per_pass)
        order = np.random.default_rng([self.seed, turn]).permutation(len(self._groups))
        stretch = [each for group in order for each in self._groups[group]][place]
        return stretch._replace(weight=observed(stretch.rows.y) / self._mean)


class Continuation:
    """The one stretch from row `start` of a `record` (T, m) on, led into by all the rows before."""

    lanes = per_pass = 1

    def __init__(self, record: Rows, start: int) -> None:
        record = record.numbered().map(lambda part: part.unsqueeze(0))
        self._stretch = Stretch(record[start:], start, record[:start])

    def __getitem__(self, number: int) -> Stretch:
        return self._stretch


def observed(y: Tensor) -> int:
    """The number of values observed in `y`."""
    return int((~y.isnan()).sum())


def first_number(rows: Rows) -> int:
    """The number of the first row, in the record that `rows` (T, m) were cut from."""
    return 0 if rows.numbers is None else int(rows.numbers[0])


def lengths(y: Tensor) -> Tensor:
    """The rows (...) of each record in `y` (..., T, m), up to its last observation."""
    numbers = torch.arange(1, y.shape[-2] + 1, device=y.device)
    return (~y.isnan().all(-1) * numbers).amax(-1)


def padded(rows: Rows, length: int) -> Rows:
    """`rows`, cut or lengthened to `length`. In added rows no time passes, and nothing is seen."""
    index = torch.arange(length, device=rows.y.device)
    longer = rows.map(lambda part: part[..., index.clamp(max=len(rows) - 1), :])
    return replace(longer, y=longer.y.masked_fill((index >= len(rows)).unsqueeze(-1), torch.nan))


def _lanes_of(episodes: Rows, group: Tensor, lanes: int) -> Rows:
    """The episodes `group`, and a blank copy of the last if that leaves a lane free."""
    index = torch.arange(lanes, device=group.device)
    part = episodes.map(lambda part: part[group[index.clamp(max=len(group) - 1)]])
    return replace(part, y=part.y.masked_fill((index >= len(group)).view(-1, 1, 1), torch.nan))
