"""Cutting one long record into stretches that are filtered side by side."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_count


class Stretch(NamedTuple):
    """Rows `y` (lanes, T, m), which in the first lane begin at row `time` of the record.

    Where the lanes begin anew, `lead_in` holds the rows just before.
    """

    y: Tensor
    time: int
    lead_in: Tensor | None


class Lanes:
    """Parallel passes through a record `y` (T, m), advancing `rows` at a time.

    Each lane runs through its own part, so a filter's state carries from one stretch to the next.
    A pass begins with `warm_up` rows on which the filter forgets the prior, and each pass is cut
    at another offset. A stretch depends on its number alone, so training can resume anywhere.
    A short record gets fewer lanes and less warm-up.
    """

    def __init__(
        self, y: Tensor, lanes: int, rows: int, warm_up: int, lookahead: int = 0, seed: int = 0
    ) -> None:
        self.y, self.lookahead, self.seed = y, lookahead, seed
        self.rows = check_count("rows", rows)
        usable = len(y) - lookahead
        if usable < rows:
            raise InputError(
                f"{len(y)} rows are too few: one step needs {rows + lookahead}. "
                "Give a longer record, or take fewer rows a step."
            )
        # Whole stretches, so that windows keep their places.
        warm_up = min(check_count("warm_up", warm_up, 0), usable // 2, usable - rows)
        self.warm_up = warm_up // rows * rows
        most = max(1, (usable - self.warm_up) // (2 * max(rows, self.warm_up)))
        self.lanes = min(check_count("lanes", lanes), most)
        self.per_pass = (usable - self.warm_up) // (self.lanes * rows)

    def __getitem__(self, number: int) -> Stretch:
        turn, place = divmod(number, self.per_pass)
        starts = self._starts(turn) + self.warm_up + place * self.rows
        lead_in = self._take(starts - self.warm_up, self.warm_up) if place == 0 else None
        return Stretch(self._take(starts, self.rows + self.lookahead), int(starts[0]), lead_in)

    def _starts(self, turn: int) -> Tensor:
        length = self.per_pass * self.rows
        slack = len(self.y) - self.lookahead - self.warm_up - self.lanes * length
        offset = np.random.default_rng([self.seed, turn]).integers(slack + 1)
        return torch.arange(self.lanes) * length + int(offset)

    def _take(self, starts: Tensor, rows: int) -> Tensor:
        return self.y[(starts.unsqueeze(-1) + torch.arange(rows)).to(self.y.device)]
