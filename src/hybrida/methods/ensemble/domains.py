"""The plan of a local analysis: which variables share a domain, and which observations it uses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrida.core.geometry import Points
from hybrida.core.geometry.neighbours import neighbours
from hybrida.core.observation import Observation
from hybrida.methods.ensemble.localization import CorrelationCutoff, Localization, Taper, Tapers
from hybrida.methods.ensemble.stacking import Stacked
from hybrida.methods.method import Run

_CHUNK = 2**18
"""The numbers gathered at a time: enough to hide Python's overhead, few enough to stay in cache."""

_LARGEST_GROUP = 32
"""The most observations whose joint density is taken at once, at a cost cubic in their number."""


class Chunk(NamedTuple):
    """For a run of k domains, `which` (k, p) observations they use, and their `scale` (k, p, 1).

    The scale is the root of the taper's weight, and zero where a domain has fewer than p.
    """

    which: Tensor
    scale: Tensor


@dataclass(frozen=True)
class Domains:
    """Everything about a local analysis that stays the same from one row to the next.

    Attributes:
        n: The number of state variables.
        chunks: The observations of each domain.
        earlier: For each group of observations, those near it in the groups before it. The
            likelihood needs them.
        columns: (domains, q), the variables of each domain, padded. None if each has its own.
        slots: (n,), where each variable stands in the flattened `columns`.
        threshold: The least correlation at which an observation is used, if any.
        groups: The observations of each group. None if each is a group of its own.
    """

    n: int
    chunks: list[Chunk]
    earlier: list[Chunk] | None
    columns: Tensor | None = None
    slots: Tensor | None = None
    threshold: float | None = None
    groups: Chunk | None = None

    @classmethod
    def near(
        cls,
        taper: Taper,
        geometry: Points,
        places: Tensor,
        *,
        tile: float | None = None,
        likelihood: bool = True,
        load: int = 20,
        threshold: float | None = None,
    ) -> "Domains":
        """One domain for each place of `geometry`, with the observations at `places` (m, d).

        With `tile`, the variables in one box of that side share a domain at their centroid, and the
        observations in one such box form a group. `load` is the number of members times that of
        problems, and only sets the size of the chunks.
        """
        reach, pairs = getattr(taper, "reach", math.inf), max(1, _CHUNK // load)

        def search(centres: Tensor, group: Tensor | None = None) -> Iterator[Chunk]:
            done = 0
            for index, found in neighbours(geometry, centres, places, reach, pairs):
                own = torch.arange(done, done + len(index), device=index.device).unsqueeze(-1)
                done += len(index)
                if group is not None:
                    index, found = _compact(index, found & (group[index] < own))
                weight = taper(geometry.distance(centres[own], places[index])).double()
                used = found & (weight > 0)
                # The root's slope is infinite at zero, which would turn the gradient into NaN.
                yield Chunk(index, (weight.masked_fill(~used, 1).sqrt() * used).unsqueeze(-1))

        centres, columns, slots = _group(geometry.coordinates, tile)
        earlier, groups = None, None
        if likelihood:
            group = torch.arange(len(places), device=places.device)
            if tile is not None and threshold is None:  # a threshold is each observation's own
                middles, which, spots = _group(places, tile, even=True)
                if which is not None and spots is not None:
                    filled = torch.zeros_like(which, dtype=torch.bool)
                    filled.view(-1)[spots] = True
                    groups, group = Chunk(which, filled.unsqueeze(-1)), spots // which.shape[-1]
            earlier = list(search(places if groups is None else middles, group))
        chunks = list(search(centres))
        return cls(geometry.size, chunks, earlier, columns, slots, threshold, groups)

    @classmethod
    def everywhere(cls, n: int, predicted: Tensor, likelihood: bool = True) -> "Domains":
        """One domain for each of `n` variables, with all of `predicted` (..., members, m)."""
        m = predicted.shape[-1]
        size = max(1, _CHUNK // predicted.numel())
        index = torch.arange(m, device=predicted.device)
        ones = predicted.new_ones(1, m, 1, dtype=torch.float64)
        sizes = [min(size, n - start) for start in range(0, n, size)]
        chunks = [Chunk(index.expand(k, m), ones.expand(k, m, 1)) for k in sizes]
        if not likelihood:
            return cls(n, chunks, None)
        before = [(index < own.unsqueeze(-1)).unsqueeze(-1) for own in index.split(size)]
        return cls(n, chunks, [Chunk(index.expand(len(mask), m), mask) for mask in before])

    @property
    def count(self) -> int:
        """The number of domains."""
        return self.n if self.columns is None else len(self.columns)

    def split(self, ensemble: Tensor) -> Tensor:
        """Regroup c states side by side, (..., members, c n), as (..., domains, q c, members)."""
        rows = ensemble.unflatten(-1, (-1, self.n)).transpose(-3, -1)
        return rows if self.columns is None else rows[..., self.columns, :, :].flatten(-3, -2)

    def join(self, rows: Tensor) -> Tensor:
        """The inverse of `split`."""
        if self.columns is not None:
            rows = rows.unflatten(-2, (self.columns.shape[-1], -1)).flatten(-4, -3)
            rows = rows[..., self.slots, :, :]
        return rows.transpose(-3, -1).flatten(-2)


def localise(
    run: Run,
    predicted: Tensor,
    observation: Observation,
    localization: Localization,
    local: bool,
    tile: float | None,
    likelihood: bool,
) -> Tapers | Domains:
    """The domains of a row if `local`, else its tapers; found anew only if observations move."""
    system = run.system
    kept: dict[str, Any] = run.once(("localization", predicted.shape[-1]), dict)
    if kept and not system.observes_in_time:  # only such an operator's places can move
        return kept["plan"]
    taper: Taper | None = localization
    threshold = None
    if isinstance(localization, CorrelationCutoff):
        threshold, taper = localization.threshold, localization.taper
    if taper is None:
        everywhere = Domains.everywhere(system.n, predicted, likelihood)
        kept["plan"] = replace(everywhere, threshold=threshold)
        return kept["plan"]
    times = observation.times if isinstance(observation, Stacked) else (observation.time,)
    places = torch.cat([system.obs_locations(run.prior_mean, time) for time in times])
    if kept and torch.equal(places, kept["places"]):
        return kept["plan"]
    assert system.geometry is not None  # obs_locations has checked
    kept["places"] = places
    if local:
        kept["plan"] = Domains.near(
            taper,
            system.geometry,
            places,
            tile=tile,
            likelihood=likelihood,
            load=predicted[..., 0].numel(),
            threshold=threshold,
        )
    else:
        kept["plan"] = Tapers.of(taper, system.geometry, places)
    return kept["plan"]


def _compact(index: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
    """Move what was `found` (k, p) to the front of each row, and drop the columns left empty."""
    order = found.argsort(dim=-1, descending=True, stable=True)
    order = order[:, : max(1, int(found.sum(-1).max()))]
    return index.gather(-1, order), found.gather(-1, order)


def _group(
    points: Tensor, tile: float | None, even: bool = False
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The centres (domains, d), `columns` and `slots` of the domains that cover `points` (n, d).

    With `even`, a crowded box is split, so that padding the others to its size costs little.
    """
    keys = points.detach() if tile is None else ((points - points.amin(0)) / tile).floor()
    label = torch.zeros(len(points), dtype=torch.long, device=points.device)
    for axis in keys.unbind(-1):  # unique(dim=0) is a hundred times slower
        combined = label * len(points) + axis.unique(return_inverse=True)[1]
        _, label, sizes = combined.unique(return_inverse=True, return_counts=True)
    if len(sizes) == len(points):
        return points, None, None
    position = label.argsort(stable=True).argsort() - (sizes.cumsum(0) - sizes)[label]
    if even:
        most = min(_LARGEST_GROUP, 2 * len(points) // len(sizes))
        combined, position = label * len(points) + position // most, position % most
        _, label, sizes = combined.unique(return_inverse=True, return_counts=True)
    centres = points.new_zeros(len(sizes), points.shape[-1]).index_add(0, label, points)
    columns = label.new_zeros(len(sizes), int(sizes.max()))
    columns[label, position] = torch.arange(len(points), device=points.device)
    return centres / sizes.unsqueeze(-1), columns, label * columns.shape[-1] + position
