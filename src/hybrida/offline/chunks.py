"""Cutting the state into chunks of whole water columns, and the local analysis of one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.spatial import cKDTree

from hybrida.core.errors import DivergenceError
from hybrida.core.geometry.sphere import EARTH_RADIUS, Sphere
from hybrida.core.observation import Observation
from hybrida.methods.ensemble.domains import Domains
from hybrida.methods.ensemble.local import letkf_analysis
from hybrida.methods.ensemble.localization import GaspariCohn
from hybrida.methods.ensemble.members import inflate
from hybrida.offline.model_state import Field


class Observed(NamedTuple):
    """`places` (m, 3), `values` and `errors` (m,), and what members `predicted` (members, m)."""

    places: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class Chunk:
    """The `fields` of one mesh at its `cells` (k,), each analysed at its place in `centres` (k, 3).

    A member's part of it is a block (layers of all the fields, k).
    """

    fields: list[Field]
    cells: np.ndarray
    centres: np.ndarray

    @property
    def size(self) -> int:
        """The numbers in a block."""
        return len(self.cells) * sum(len(field.sea) for field in self.fields)

    def take(self, tables: dict[str, np.ndarray]) -> np.ndarray:
        """The block of the fields' `tables`."""
        return np.concatenate([tables[field.name].take(self.cells, 1) for field in self.fields])

    def put(self, block: np.ndarray, tables: dict[str, np.ndarray]) -> None:
        """The inverse of `take`, for a flattened `block`."""
        ends = np.cumsum([len(field.sea) for field in self.fields])
        parts = np.split(block.reshape(-1, len(self.cells)), ends[:-1])
        for field, part in zip(self.fields, parts, strict=True):
            tables[field.name][:, self.cells] = part


@dataclass(frozen=True)
class Scheme:
    """The keys of the same names. `half_width` and `tile` are in km."""

    half_width: float
    inflation: float
    tile: float | None
    chunk: int

    def cut(self, fields: list[Field], members: int, places: np.ndarray) -> list[Chunk]:
        """Chunks of the columns that observations at `places` (m, 3), or inflation, can change."""
        tree, chunks = cKDTree(places), []
        for mesh in dict.fromkeys(field.mesh for field in fields):
            own = [field for field in fields if field.mesh == mesh]
            cells = np.flatnonzero(np.any([field.sea.any(0) for field in own], axis=0))
            if not len(cells):
                continue
            domain, centres = self._domains(mesh.points[cells])
            nearby = tree.query_ball_point(centres, 2 * self.half_width, return_length=True)[domain]
            sizes = np.bincount(domain)[domain]
            # A batch is padded to its largest domain, and tiles are crowded near a grid's poles.
            kind = np.ceil(3 * np.log2(sizes))
            order = np.lexsort((domain, kind))
            order = order[(nearby[order] > 0) | (self.inflation != 1)]
            load = members * sum(len(field.sea) for field in own) + nearby / sizes
            number = load[order].cumsum() // self.chunk
            breaks = 1 + np.flatnonzero(np.diff(number) + np.diff(kind[order]))
            runs = np.split(order, breaks)
            chunks += [Chunk(own, cells[run], centres[domain[run]]) for run in runs if len(run)]
        return chunks

    def _domains(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The domain (k,) of each of `points` (k, 3), and the centres of the domains.

        They are settled for the whole mesh, so that the result does not depend on the chunks.
        """
        boxes = points if self.tile is None else np.floor(points / self.tile)
        groups = pd.DataFrame(points).groupby(list(boxes.T))
        centres = groups.mean().to_numpy()
        lengths = np.linalg.norm(centres, axis=-1, keepdims=True)
        return groups.ngroup().to_numpy(), centres * (EARTH_RADIUS / lengths)

    @torch.no_grad()
    def analyse(
        self, chunk: Chunk, blocks: np.ndarray, observed: Observed, device: torch.device
    ) -> np.ndarray:
        """The analysis of flattened `blocks` (members, size), with NaN for what stays as it is."""
        reach = 2 * self.half_width
        low, high = chunk.centres.min(0) - reach, chunk.centres.max(0) + reach
        near = ((observed.places >= low) & (observed.places <= high)).all(-1)
        ensemble = self._inflated(blocks, device)
        if near.any():
            x, y, z = chunk.centres.T
            sphere = Sphere(np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x)))
            places, values, errors = (torch.from_numpy(a[near]).to(device) for a in observed[:3])
            taper = GaspariCohn(self.half_width).to(device)
            domains = Domains.near(
                taper, sphere.to(device), places, likelihood=False, load=len(blocks)
            )
            predicted = self._inflated(observed.predicted[:, near], device)
            observation = Observation.of(values, errors.square())
            ensemble = letkf_analysis(ensemble, predicted, observation, domains).ensemble
        updated = ensemble.cpu().numpy().astype(blocks.dtype)
        if not np.isfinite(updated).all():
            raise DivergenceError(
                "The analysis is not finite. Look for fill values that the members' files do not "
                "declare, and for observation errors near zero."
            )
        updated[:, (blocks == blocks[0]).all(0)] = np.nan  # land, and whatever the members share
        return updated

    def _inflated(self, rows: np.ndarray, device: torch.device) -> torch.Tensor:
        ensemble = torch.from_numpy(rows).to(device, torch.float64)
        return ensemble if self.inflation == 1 else inflate(ensemble, self.inflation)
