"""Forecasts from many starts in rows that a fit did not see, and how they are scored."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from hybrida.core.errors import DivergenceError
from hybrida.core.rows import Rows
from hybrida.core.simulation import rollout
from hybrida.learning.ladder.blueprint import Model
from hybrida.learning.ladder.gated import simulate
from hybrida.learning.ladder.table import Table, latest
from hybrida.learning.objectives import measure_rows

_MOST_FORECASTS, _MOST_STARTS = 100_000, 2000
_SHORT, _LONG, _FARTHEST = 500, 3000, 500


@dataclass(frozen=True)
class HeldOut:
    """Which forecasts judge the rungs.

    Attributes:
        folds: For each fit, the rows that it may see, and the (episode, row) of its starts (S, 2).
        stride: How many rows lie between two starts.
        about: What is held out, in words.
        stretches: How many parts of those rows are scored apart.
    """

    table: Table
    horizon: int
    folds: list[tuple[Table, Tensor]]
    stride: float
    about: str
    stretches: int = 1

    @classmethod
    def of(cls, table: Table, horizon: int | None) -> "HeldOut":
        """Hold out the last episodes whole, or else the end of the record.

        A short record gives up a larger share, in turns, so that each fit sees most of it. With
        no `horizon`, it is ten rows or one cycle; or if inputs drive the record, all that is
        held out. It is never more than 500 rows.
        """
        spans, count = table.spans, table.count
        place = torch.arange(table.seen.numel()).view_as(table.seen)
        seen = place[table.seen]
        usual_gap, long = int(seen.diff().median()), int(seen[-1] - seen[0]) >= _LONG
        if len(spans := [span for span in spans if span[2] - span[1] > 1]) >= 3:
            held = max(1, round(len(spans) / 4))
            cuts = [int(place[spans[-held][0], 0])]
            starts, about = seen[seen >= cuts[0]], f"the last {held:,} episodes"
            reach = max(end - first for _, first, end in spans[-held:]) - 1
        else:
            share, turns = (0.2, 1) if long else (0.4 if count < _SHORT else 0.3, 3)
            held = max(3, round(share * count))
            cuts = [int(seen[count - held + held * turn // turns - 1]) + 1 for turn in range(turns)]
            starts, about = seen[count - held - 1 : -1], f"the last {held:,} observed rows"
            reach = min(int(seen[-1] - starts[0]), max(end - first for _, first, end in spans) - 1)
        usual = min(round(max((10, *table.periods))), max(1, count // 10), 100)
        # Where most rows are blank, a forecast must reach as far as the next observation.
        horizon = max(horizon or (reach if table.k else usual), usual_gap)
        horizon = max(1, min(horizon, reach, _FARTHEST))
        step = -(-len(starts) // max(1, min(_MOST_STARTS, _MOST_FORECASTS // horizon)))
        starts = starts[::step]
        turn = (torch.bucketize(starts + 1, torch.tensor(cuts), right=True) - 1).clamp(min=0)
        pairs = torch.stack([starts // place.shape[1], starts % place.shape[1]], -1)
        folds = [
            (table.without((place >= cut).unsqueeze(-1)), pairs[turn == index])
            for index, cut in enumerate(cuts)
            if (turn == index).any()
        ]
        stride = float(starts.diff().median()) if len(starts) > 1 else 1.0
        return cls(table, horizon, folds, stride, about, 8 if long else 1)

    @cached_property
    def starts(self) -> Tensor:
        """Those (S, 2) of all folds."""
        return torch.cat([starts for _, starts in self.folds])

    @property
    def independent(self) -> float:
        """Roughly how many forecasts err independently, given that they overlap."""
        return len(self.starts) * min(1.0, self.stride / self.horizon**0.5)

    @cached_property
    def targets(self) -> Tensor:
        """What was observed (S, horizon, m) after each start."""
        return self._ahead(self.starts).y[:, 1:]

    def _ahead(self, starts: Tensor, before: int = 0) -> Rows:
        """The rows from `before` each of `starts` to the horizon after it, padded at the end."""
        first, rows = starts[:, 1:] - before, len(self.table.rows)
        spans = torch.cat(
            [starts[:, :1], first, (starts[:, 1:] + self.horizon + 1).clamp(max=rows)], -1
        )
        return self.table.stretches(spans, before + self.horizon + 1)

    def forecasts(self, models: list[Model]) -> Tensor:
        """Those (S, horizon, m) of one model for each fold, or of one for all. NaN if it fails."""
        parts = [starts for _, starts in self.folds] if len(models) > 1 else [self.starts]
        try:
            return torch.cat([self._forecasts(*pair) for pair in zip(models, parts, strict=True)])
        except DivergenceError:
            return torch.full_like(self.targets, torch.nan)

    def _forecasts(self, model: Model, starts: Tensor) -> Tensor:
        lanes, system = self._ahead(starts), model.system
        step = system.along(lanes.timeline()).step
        states = rollout(step, _analyses(model, self.table, starts), len(lanes))
        return measure_rows(system, states, lanes, 0)[:, 1:]

    def variances(self, model: Model) -> Tensor:
        """The typical variance (horizon, m) that the filter of `model` gives its forecasts."""
        before = min(48, int(self.starts[:, 1].max()) // 2)
        starts = self.starts[self.starts[:, 1] >= before]
        linear = getattr(model.dynamics, "is_linear", False) or model.blueprint.surrogate == "Gated"
        rows = self._ahead(starts[:: -(-len(starts) // (3 if linear else 24))], before)
        rows.y[:, before + 1 :] = torch.nan
        var = model.filter(model.system, rows).predicted_var
        assert var is not None
        return var[:, before + 1 :].mean(0)

    def score(self, forecasts: Tensor) -> float:
        """The mean logarithm of the squared error, over columns and over octaves of the lead.

        So neither the columns' units nor the large errors of the longest leads decide alone. A
        long record is also scored in eight stretches, lest one odd event in it decide.
        """
        seen, std = ~self.targets.isnan() & self.table.varies, self.table.scales[1]
        if not forecasts[seen].isfinite().all():
            return torch.inf
        squares = ((forecasts - self.targets) / std).square().where(seen, 0)
        leads = torch.arange(1, self.horizon + 1)
        rows = (self.starts @ torch.tensor([len(self.table.rows), 1])).unsqueeze(-1) + leads
        rows = rows - rows.min()
        stretch = self.stretches * rows // (1 + rows[seen.any(-1)].max())
        bins = (
            self.stretches * leads.log2().long() + stretch.clamp(max=self.stretches - 1)
        ).flatten()
        sums, counts = (
            part.new_zeros(int(bins.max()) + 1, self.table.m).index_add(0, bins, part.flatten(0, 1))
            for part in (squares, seen.double())
        )
        logs = (sums / counts.clamp(min=1) + 1e-12).log()
        return float((logs * counts).sum() / counts.sum().clamp(min=1))


def _analyses(model: Model, table: Table, starts: Tensor) -> Tensor:
    """The state (S, n) at each of `starts`, given the observations up to it."""
    episode, row = starts.unbind(-1)
    if model.blueprint.surrogate == "Gated":  # its filter only carries the latest error along
        states, m = simulate(model, table), table.m
        last = latest(table.rows.y)[episode, row]
        at = episode.unsqueeze(-1), last.clamp(min=0), torch.arange(m)
        simulated = measure_rows(model.system, states, table.rows[: states.shape[1]], 0)
        errors = (table.rows.y[at] - simulated[at]).nan_to_num()
        since = (table.t[episode, row] - table.t[..., 0][at[:2]]) / table.interval
        errors = errors * torch.exp(-since / model.dynamics.memory())
        return states[episode, row] + torch.nn.functional.pad(errors, (0, states.shape[-1] - m))
    # A linear filter is quick on one long stretch; any other runs on several, side by side.
    length, warm_up = (2**40, 600) if model.dynamics.is_linear else (128, 96)
    groups, group = torch.stack([episode, row // length], -1).unique(dim=0, return_inverse=True)
    first, last = (
        row.new_zeros(len(groups)).scatter_reduce(0, group, row, kind, include_self=False)
        for kind in ("amin", "amax")
    )
    first = (first - warm_up).clamp(min=0)
    lanes = table.stretches(torch.stack([groups[:, 0], first, last + 1], -1))
    return model.filter(model.system, lanes).mean[group, row - first[group]]
