"""The observations of a job, split for training and for testing."""

import dataclasses
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida import data
from hybrida.core.angles import whole_turns
from hybrida.core.covariance import Diagonal
from hybrida.core.errors import InputError, check_count
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.data.benchmarks import Benchmark, read_benchmark
from hybrida.data.labelled import error_covariance
from hybrida.workflow import clock, fields
from hybrida.workflow.config.specs import DataSpec, Spec
from hybrida.workflow.runs import console
from hybrida.workflow.stations import Layout, Network, Tracks, has_coordinates, regular_layout
from hybrida.workflow.summary import DataSummary
from hybrida.workflow.systems import covers_any_gap, known_variance

_SPIN_UP = 2000
"""The rows before the scored ones for a driven system, whose stores may be slow to fill."""


@dataclass(frozen=True)
class Split:
    """`rows` (..., T, m) whose first is at `start`, and their `truth` (..., T, n)."""

    rows: Rows
    truth: Tensor | None = None
    start: int = 0

    @property
    def y(self) -> Tensor:
        """The observations (..., T, m)."""
        return self.rows.y

    def to(self, device: str) -> "Split":
        """The same on `device`."""
        truth = None if self.truth is None else self.truth.to(device)
        return Split(self.rows.to(device), truth, self.start)


@dataclass(frozen=True)
class Experiment:
    """Everything that a job knows of its observations.

    The splits are in the working space of `record.transform`, where bounds no longer apply.

    Attributes:
        record: The file; or for a twin, the first test run.
        train: One record (T, m), or episodes (E, T, m), for training, validation and tuning.
        test: Runs or episodes (runs, T, m) that are scored after `burn_in` rows.
        tested_on: What those rows are, in words.
        interval: The model time between rows, if known.
        network: Where the places of `record` lie, if they are not the cells of `summary`.
        train_rows, test_row: How many rows of `record` train, and the first of them in `test`.
        for_physics: If bounds warp the working space, the same experiment in the data's units.
    """

    record: data.Record
    summary: DataSummary
    train: Split
    test: Split
    burn_in: int
    tested_on: str
    interval: float | None = None
    network: Network | None = None
    train_rows: int = 0
    test_row: int = 0
    for_physics: "Experiment | None" = None

    def to(self, device: str) -> "Experiment":
        """The same with its observations on `device`."""
        return replace(self, train=self.train.to(device), test=self.test.to(device))

    @property
    def tests_on_new_rows(self) -> bool:
        """Whether the rows that are scored lie outside `train`."""
        return self.train_rows <= self.test_row + self.burn_in

    def given_to(self, system: StateSpace) -> "Experiment":
        """The experiment without what `system` has no use for. It must take the times."""
        if self.record.continuous and not covers_any_gap(system, self.summary):
            self.record.require_even()
        train, test = (replace(s, rows=taken_by(system, s.rows)) for s in (self.train, self.test))
        if self.network is None:  # the test rows may fill cells that training took for land
            test = replace(test, rows=replace(test.rows, y=fields.on_sea(system, test.y)))
        record = self.record if system.takes_inputs else replace(self.record, forcing=None)
        return replace(self, record=record, train=train, test=test)

    def layout(self) -> dict[str, Any]:
        """The description of the data that a trained run stores."""
        if self.network is None:
            return self.record.layout()
        shared = {key: getattr(self.record, key) for key in ("forcing", "bounds", "angles")}
        return replace(self.network.grid, **shared).layout()

    def in_units(self, values: Tensor) -> Tensor:
        """`values` (..., m) of the working space, in the data's units."""
        if not (self.record.bounds or self.record.angles):
            return values
        return torch.from_numpy(self.record.transform.inverse(values)).to(values)

    def departures(self, predicted: Tensor, y: Tensor) -> Tensor:
        """`predicted` - `y` (..., m), with each angle's the short way round."""
        differences, angles = predicted - y, self.summary.angles
        if not angles:
            return differences
        periods = y.new_tensor([angles.get(column, 0.0) for column in range(y.shape[-1])])
        return differences - whole_turns(differences, periods)

    def observed_by(self, system: StateSpace, spec: Spec, beyond: int = 0) -> StateSpace:
        """`system` with the places and errors of the file, good for `beyond` rows past its end."""
        if self.network is not None:
            if isinstance(system.observe, Tracks):
                system = system.replace(observe=system.observe.gridded)
            system = self.network.attach(system, beyond, self.train.y)
            system = system.replace(angles=self.record.transform.periods)
        if (errors := self._errors(spec)) is None:
            return system
        if len(self.record.episodes) > 1:  # they run side by side, and so must share their errors
            if (np.nanmax(errors, 0, initial=0) > np.nanmin(errors, 0, initial=np.inf)).any():
                console.note("Episodes share their errors, so each column's median one is used.")
            errors = torch.from_numpy(errors).nanmedian(0, keepdim=True).values.numpy()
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
        return replace(self, record=table, summary=summary, network=None)

    def known_errors(self, spec: Spec) -> np.ndarray | None:
        """The standard deviations (rows, m) of the training rows' errors, if they are given."""
        if (errors := self._errors(spec)) is not None:
            return errors[: self.train_rows]
        if spec.data.noise_std is None:
            return None
        return (
            known_variance(spec.data.noise_std, self.summary)
            .sqrt()
            .expand(1, self.summary.m)
            .numpy()
        )

    def _errors(self, spec: Spec) -> np.ndarray | None:
        """The standard deviations (T, m) in the working space, unless `data.noise_std` has them."""
        record, given = self.record, spec.data.noise_std
        if given is None:
            return record.transformed().errors
        if not record.transform.warps:
            return None
        std = known_variance(given, self.summary).sqrt().numpy()
        return record.transform.forward_errors(record.values, std)


def taken_by(system: StateSpace, rows: Rows) -> Rows:
    """`rows` without the inputs or the numbers that `system` does not ask for."""
    inputs = rows.inputs if system.takes_inputs else None
    return replace(rows, inputs=inputs, numbers=rows.numbers if system.needs_time else None)


def rows_of(record: data.Record, summary: DataSummary, like: Tensor) -> Rows:
    """`record` in the working space, on the clock of `summary`: (T, m), or episodes (E, T, m)."""
    times = numbers = None
    if not record.continuous:
        numbers = clock.row_numbers(record, summary.clock)
    elif summary.interval is None:
        times = clock.fractional_rows(record, summary.clock)
    else:
        times = record.model_times
    arrays = [record.transformed().values, record.inputs, times, numbers]
    if len(record.episodes) > 1:
        arrays = [*map(record.pad, arrays)]
    y, inputs, t, first = (None if each is None else torch.tensor(each) for each in arrays)
    assert y is not None
    rows = Rows.of(y.to(like), None if inputs is None else inputs.to(like), t)
    if first is None:
        return rows
    return replace(rows, numbers=(first[..., :1].long() + torch.arange(len(rows))).to(like.device))


def read_record(given: DataSpec, trained: Layout | None = None) -> data.Record:
    """The observations that `given` names or holds, with the inputs of a `trained` run."""
    if given.benchmark is not None:
        return benchmark_of(given).record
    source = data.sample_path(str(given.sample)) if given.path is None else given.path
    for key, each in (("path", source), ("inputs_path", given.inputs_path)):
        if isinstance(each, str) and re.fullmatch(r"<\w+>", each):
            raise InputError(
                f"The run was trained on a {each[1:-1]}, so give it data: data.{key}=FILE."
            )
    return (
        source
        if isinstance(source, data.Record)
        else data.read(source, like=trained, **_reading(given))
    )


def benchmark_of(given: DataSpec) -> Benchmark:
    """The public benchmark that `given` names."""
    return read_benchmark(str(given.benchmark), given.path, **_reading(given))


def _reading(given: DataSpec) -> dict[str, Any]:
    return {each.name: getattr(given, each.name) for each in dataclasses.fields(data.ReadOptions)}


def locate(
    spec: Spec, record: data.Record, trained: Layout | None, continuous: bool = False
) -> tuple[data.Record, Network | None]:
    """Match `record` to the `trained` layout if any, and find places that lie off the grid.

    With `continuous`, the trained model takes times that do not fit its step.
    """
    ring, spans = spec.system.ring, spec.data.grid
    if trained is None:
        if spans is None and record.scattered and (ring or record.moving):
            console.note("Each place is taken as a variable. Set data.grid to put them on a grid.")
        return record, None if spans is None else Network.of(record, regular_layout(spans), ring)
    try:
        if not (record.scattered and has_coordinates(trained)):
            return record.conform(trained, continuous=continuous), None
    except InputError:  # a table's places may be evenly spaced, and still lie off the grid
        if not (record.grid.partial and record.position_names and has_coordinates(trained)):
            raise
    record = record.conform(trained, keep_places=True, continuous=continuous)
    return record, Network.of(record, trained, ring)


def from_record(
    spec: Spec,
    record: data.Record,
    test_share: float,
    network: Network | None = None,
    trained: DataSummary | None = None,
) -> Experiment:
    """Split `record` in time, or between its episodes.

    With no rows to test on, the held-out ones are scored instead. `trained` is the summary of the
    run that `record` is for.
    """
    cut, first, tested_on = _cuts(spec, record, test_share)
    if np.isnan(record.values[:cut]).all():
        raise InputError(f"{record.source}: The first {cut} rows hold no observation.")
    if trained is None:  # the test rows must not shape the transform either
        record = record.with_transform_of(record.rows(slice(cut)))
    seen, several = record.rows(slice(cut)), len(record.episodes) > 1
    y = torch.tensor(seen.transformed().values).to(spec.like)
    summary = network.summary(y) if network else DataSummary.of(y, record.shape, spec.system.ring)
    summary = summary.dated_by(seen, placed=network is None)
    if trained is not None:
        summary = trained if network else summary
        summary = replace(summary, clock=trained.clock, interval=trained.interval)
    burn_in = spec.compare.burn_in if record.forcing is None else _SPIN_UP
    burn_in = 0 if several else min(max(burn_in, spec.compare.burn_in), first)
    train = rows_of(seen, summary, spec.like)
    test = rows_of(record.rows(slice(first - burn_in, None)), summary, spec.like)
    test = test.map(lambda part: part.reshape(-1, *part.shape[-2:]))
    plain = None
    if trained is None and record.transform.warps:
        plain = from_record(spec, record.clipped(), test_share, network)
    return Experiment(
        record,
        summary.driven_by(train),
        Split(train),
        Split(test, start=0 if several else first - burn_in),
        1 if several and len(test) > 1 else burn_in,  # nothing comes before an episode's first row
        tested_on,
        network=network,
        train_rows=cut,
        test_row=first - burn_in,
        for_physics=plain,
    )


def _cuts(spec: Spec, record: data.Record, test_share: float) -> tuple[int, int, str]:
    """The number of rows that train, the first that is scored, and those that are in words."""
    rows, given = len(record.values), spec.data.train_rows
    if len(record.episodes) > 1:
        ends, noun = [0, *(episode.rows.stop for episode in record.episodes)], "episodes"
    else:
        # Inputs may begin long before the observations, and end after them.
        seen = np.flatnonzero(~np.isnan(record.values).all(1) & (record.forcing is not None))
        start, stop = (int(seen[0]), int(seen[-1]) + 1) if len(seen) else (0, rows)
        ends, noun = range(start, stop + 1), "rows"  # type: ignore[assignment]
    count = len(ends) - 1
    kept = min(max(1, round(count * (1 - test_share))), count - (count > 1 and test_share > 0))
    if given is not None:
        kept = int(np.searchsorted(ends, check_count("data.train_rows", given), "right")) - 1
        if kept < 1:
            raise InputError(
                f"{record.source}: data.train_rows={given} leaves nothing to train on. Raise it to "
                f"{ends[1]} or more."
            )
    if kept < count:
        scored = f"the last {_counted(count - kept, noun)}, that training never saw"
        return ends[kept], ends[kept], scored
    if not spec.training.validation:
        return (
            rows,
            ends[0],
            f"the {_counted(count, noun)} that it was trained on, which flatters it",
        )
    held = min(max(1, round(spec.training.validation * count)), count)
    why = "which chose the weights and tuned the method, and so flatter it"
    return rows, ends[count - held], f"the last {_counted(held, noun)}, {why}"


def _counted(count: int, noun: str) -> str:
    return noun[:-1] if count == 1 else f"{count:,} {noun}"
