"""What `fit` is given, as rows; and which of them are trained on and which held out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from hybrida.core.errors import InputError
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.learning.lanes import (
    Continuation,
    Episodes,
    Lanes,
    Stretches,
    lengths,
    observed,
    padded,
)
from hybrida.learning.objectives import Objective
from hybrida.learning.recipe import Recipe
from hybrida.methods.method import is_labelled


def as_rows(system: StateSpace, y: Any, inputs: Any, times: Any) -> tuple[StateSpace, Rows]:
    """The checked rows of one record (T, m), or of several episodes (E, T, m), and their system."""
    if not isinstance(system, StateSpace):
        raise InputError(f"fit trains a StateSpace, not {type(system).__name__}.")
    if isinstance(y, list | tuple) and y and (is_labelled(y[0]) or np.ndim(y[0]) == 2):
        given = zip(y, _each("inputs", inputs, y), _each("times", times, y), strict=True)
        rows = _stacked([_episode(system, number, *each) for number, each in enumerate(given)])
    else:
        system, rows = _checked(system, y, inputs, times)
    if not observed(rows.y):
        raise InputError("y holds no observation to learn from.")
    if rows.y.ndim == 3:
        if system.prior.mean.ndim > 1:
            raise InputError("Episodes share one prior: give its mean no batch axes.")
        seen = lengths(rows.y) > 0
        rows = rows.map(lambda part: part[seen].squeeze(0))
    return system, rows


def _checked(system: StateSpace, y: Any, inputs: Any, times: Any) -> tuple[StateSpace, Rows]:
    if is_labelled(y):
        from hybrida.data.labelled import unlabel

        system, y, *_ = unlabel(system, y, 0, inputs, times)
        inputs = times = None
    rows, mean = Rows.of(y, inputs, times), system.prior.mean
    rows = rows if isinstance(y, torch.Tensor | Rows) else rows.to(mean.device)
    if rows.y.ndim not in (2, 3) or not len(rows):
        raise InputError(
            f"Training takes one record (T, m) or episodes (E, T, m), not {tuple(rows.y.shape)}. "
            "One variable needs a last axis of 1."
        )
    if rows.y.isinf().any():
        where = tuple(rows.y.isinf().nonzero()[0].tolist())
        raise InputError(f"y is infinite at {where}. Mark what was not observed with NaN.")
    system.along(rows.timeline())  # which refuses inputs and times that the system cannot use
    dtype = torch.promote_types(rows.y.dtype, mean.dtype)
    numbers = rows.numbers if rows.y.ndim == 3 else None  # they put episodes on one clock
    return system, replace(rows, y=rows.y.to(dtype), numbers=numbers)


def _each(name: str, value: Any, episodes: Sequence[Any]) -> Sequence[Any]:
    if value is None:
        return [None] * len(episodes)
    if not isinstance(value, list | tuple) or len(value) != len(episodes):
        raise InputError(f"y is a list of {len(episodes)} episodes, so {name} must be one too.")
    return value


def _episode(system: StateSpace, number: int, y: Any, inputs: Any, times: Any) -> Rows:
    try:
        own, rows = _checked(system, y, inputs, times)
    except InputError as error:
        raise InputError(f"Episode {number}: {error}") from None
    if rows.y.ndim != 2:
        raise InputError(f"Episode {number} must be (T, m), not {tuple(rows.y.shape)}.")
    if own.obs_noise is not system.obs_noise:
        raise InputError(f"Episode {number} states its own errors, but episodes share obs_noise.")
    return rows


def _stacked(episodes: list[Rows]) -> Rows:
    kinds = [[getattr(p, "shape", [0])[1:] for p in (e.y, e.inputs, e.times)] for e in episodes]
    if odd := [number for number, kind in enumerate(kinds) if kind != kinds[0]]:
        raise InputError(f"Episode {odd[0]} has other columns, inputs or times than episode 0.")
    longest = max(map(len, episodes))
    parts = zip(
        *((r.y, r.inputs, r.times) for r in (padded(e, longest) for e in episodes)), strict=True
    )
    stacked: list[Any] = [None if part[0] is None else torch.stack(part) for part in parts]
    return Rows(*stacked)


class Split:
    """Which of `rows` are held out: the last episodes whole, or else the end of the one record."""

    def __init__(self, rows: Rows, objective: Objective, recipe: Recipe) -> None:
        self.objective, self.recipe, share = objective, recipe, recipe.validation
        self.rows = None if objective.takes_all_rows else objective.rows or recipe.rows
        self.first, self.end = 0, len(rows.y)
        if rows.y.ndim == 3 and not objective.takes_episodes:
            raise InputError(f"{type(objective).__name__} trains on one record, not on episodes.")
        if rows.y.ndim == 3:
            objective.limit_to(int(lengths(rows.y).max()))
            self.held = min(max(1, round(share * self.end)), self.end - 1) if share else 0
            return
        start = 0
        if rows.inputs is not None:  # they may begin long before the observations, and end later
            start, self.end = len(rows) - int(lengths(rows.y.flip(0))), int(lengths(rows.y))
            self.first = max(0, start - recipe.warm_up) if self.rows else 0
        count = self.end - start
        objective.limit_to(count // 8)
        ahead = objective.lookahead
        if self.rows and not objective.rows:
            self.rows = min(self.rows, max(1, count // 8 if share else count - ahead))
        least = (self.rows or 2) + ahead
        self.held = max(round(share * count), least) if share else 0
        if count < self.held + least:
            raise InputError(f"{count} rows are too few to train on and to hold some out.")
        for name, part in (("last", slice(self.cut, self.end)), ("first", slice(self.cut))):
            if len(y := rows.y[part]) and not observed(y):
                use = "held out for validation" if name == "last" else "left for training"
                raise InputError(f"The {name} {len(y)} rows, {use}, hold no observation.")

    @property
    def cut(self) -> int:
        """The first row, or episode, that is held out."""
        return self.end - self.held

    def training(self, rows: Rows) -> Rows:
        """The rows that are trained on."""
        return rows.map(lambda part: part[: self.cut])

    def stretches(self, rows: Rows, one_lane: bool, seed: int) -> tuple[Stretches, Stretches]:
        """Those to train on, and those to check on. With nothing held out, they cover the same."""
        recipe, ahead, size = self.recipe, self.objective.lookahead, self.rows
        lanes = 1 if one_lane and rows.y.ndim == 2 else recipe.lanes
        lanes = len(rows.y) if self.objective.takes_all_rows else lanes
        most = min(lanes, self.objective.lanes or lanes)
        if rows.y.ndim == 3:
            held = rows.map(lambda part: part[self.cut if self.held else 0 :])
            trained = Episodes(self.training(rows), most, size, ahead, seed)
            return trained, Episodes(held, lanes, size, ahead)
        if size is None:
            whole = Episodes(rows[: self.cut].map(lambda part: part[None]), 1, None, ahead)
            return whole, Continuation(rows[: self.end], self.cut) if self.held else whole
        rows = rows.numbered()[self.first : self.end]
        cut, count = len(rows) - self.held, self.held or len(rows)
        part = Lanes(rows[:cut], most, size, recipe.warm_up, ahead, seed)
        warm_up = min(part.warm_up, (count - ahead) // size * size)
        return part, Lanes(rows[max(0, len(rows) - count - warm_up) :], lanes, size, warm_up, ahead)
