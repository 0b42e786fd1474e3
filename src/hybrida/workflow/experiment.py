"""The observations of a job, split for training and for testing."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida import data
from hybrida.core.covariance import Diagonal
from hybrida.core.errors import InputError, check_count
from hybrida.core.system import StateSpace
from hybrida.data.labelled import error_covariance
from hybrida.workflow.config.specs import DataSpec, Spec
from hybrida.workflow.runs import console
from hybrida.workflow.stations import Layout, Network, Tracks, has_coordinates, regular_layout
from hybrida.workflow.systems import DataSummary


@dataclass(frozen=True)
class Split:
    """Observations `y` (..., T, m) whose first row is at `start`, and their `truth` (..., T, n)."""

    y: Tensor
    truth: Tensor | None = None
    start: int = 0

    def to(self, device: str) -> "Split":
        """The same on `device`."""
        truth = None if self.truth is None else self.truth.to(device)
        return Split(self.y.to(device), truth, self.start)


@dataclass(frozen=True)
class Experiment:
    """Everything that a job knows of its observations.

    Attributes:
        record: The file; or for a twin, the first test run.
        train: One record (T, m), for training, validation and tuning.
        test: Runs (runs, T, m) that are scored after `burn_in` rows.
        tested_on: What those rows are, in words.
        interval: The model time between rows, if known.
        network: Where the places of `record` lie, if they are not the cells of `summary`.
    """

    record: data.Record
    summary: DataSummary
    train: Split
    test: Split
    burn_in: int
    tested_on: str
    interval: float | None = None
    network: Network | None = None

    def to(self, device: str) -> "Experiment":
        """The same with its observations on `device`."""
        return dataclasses.replace(self, train=self.train.to(device), test=self.test.to(device))

    def layout(self) -> dict[str, Any]:
        """The description of the data that a trained run stores."""
        return (self.record if self.network is None else self.network.grid).layout()

    def observed_by(self, system: StateSpace, spec: Spec, beyond: int = 0) -> StateSpace:
        """`system` with the places and errors of the file, good for `beyond` rows past its end."""
        if self.network is not None:
            if isinstance(system.observe, Tracks):
                system = system.replace(observe=system.observe.gridded)
            system = self.network.attach(system, beyond, self.train.y)
        if (errors := self._errors(spec)) is None:
            return system
        return system.replace(obs_noise=error_covariance(errors, 0, beyond).to(self.train.y))

    def storable(self, system: StateSpace, spec: Spec) -> StateSpace:
        """`system` on its own grid, and with the file's typical error, for later files."""
        if (errors := self._errors(spec)) is not None:
            variances = torch.tensor(errors).square().to(self.train.y)
            if self.summary.shape:  # a variable's cells are pooled
                variances = variances.unflatten(-1, (self.summary.variables, -1)).mT.flatten(0, 1)
            typical = variances.nanmedian(0).values.nan_to_num(1.0)
            typical = typical.repeat_interleave(errors.shape[1] // len(typical))
            typical = typical.median() if self.summary.std.ndim == 0 else typical
            system = system.replace(obs_noise=Diagonal(typical, learn=True))
        return system if self.network is None else self.network.detach(system, self.train.y)

    def drawable(self) -> "Experiment":
        """The experiment as the figures should see it: stations are columns, and not a grid."""
        if self.network is None:
            return self
        record = self.record
        table = data.Record(record.values, record.labels, record.time_axis)
        summary = DataSummary.of(self.train.y, (), ring=False)
        return dataclasses.replace(self, record=table, summary=summary, network=None)

    def _errors(self, spec: Spec) -> np.ndarray | None:
        """The file's standard deviations (T, m), unless `data.noise_std` overrules them."""
        return self.record.errors if spec.data.noise_std is None else None


def read_record(given: DataSpec) -> data.Record:
    """The observations that `given` names or holds."""
    options = {
        field.name: getattr(given, field.name) for field in dataclasses.fields(data.ReadOptions)
    }
    source = data.sample_path(str(given.sample)) if given.path is None else given.path
    if isinstance(source, str) and re.fullmatch(r"<\w+>", source):
        raise InputError(
            f"The run was trained on a {source[1:-1]}, so give it data: data.path=FILE."
        )
    return source if isinstance(source, data.Record) else data.read(source, **options)


def locate(
    spec: Spec, record: data.Record, trained: Layout | None
) -> tuple[data.Record, Network | None]:
    """Match `record` to the `trained` layout if any, and find places that lie off the grid."""
    ring, spans = spec.system.ring, spec.data.grid
    if trained is None:
        if spans is None and record.scattered and (ring or record.moving):
            console.note("Each place is taken as a variable. Set data.grid to put them on a grid.")
        return record, None if spans is None else Network.of(record, regular_layout(spans), ring)
    try:
        if not (record.scattered and has_coordinates(trained)):
            return record.conform(trained), None
    except InputError:  # a table's places may be evenly spaced, and still lie off the grid
        if not (record.grid.partial and record.position_names and has_coordinates(trained)):
            raise
    record = record.conform(trained, keep_places=True)
    return record, Network.of(record, trained, ring)


def from_record(
    spec: Spec, record: data.Record, test_share: float, network: Network | None = None
) -> Experiment:
    """Split `record` in time. With no rows to test on, the held-out ones are scored instead."""
    y, rows = torch.tensor(record.values).to(spec.like), len(record.values)
    cut = spec.data.train_rows or round(rows * (1 - test_share))
    cut = min(check_count("data.train_rows", cut), rows)
    if y[:cut].isnan().all():
        raise InputError(f"{record.source}: The first {cut} rows hold no observation.")
    first, kind = cut, "that training never saw"
    if cut == rows:
        first = rows - max(1, round(spec.training.validation * rows))
        kind = "that were held out for validation"
    burn_in, ring = min(spec.compare.burn_in, first), spec.system.ring
    return Experiment(
        record,
        network.summary(y[:cut])
        if network
        else DataSummary.of(y[:cut], record.shape, ring, record),
        Split(y[:cut]),
        Split(y[None, first - burn_in :], start=first - burn_in),
        burn_in,
        f"the last {rows - first:,} rows, {kind}",
        network=network,
    )
