"""The observations of a job, split for training and for testing: from a file, or simulated."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida import data
from hybrida.app import console
from hybrida.app.build import build
from hybrida.app.limits import check_twin
from hybrida.app.settings import Settings
from hybrida.app.stations import Layout, Network, Tracks, has_coordinates, regular_layout
from hybrida.app.systems import Frame
from hybrida.core.covariance import Diagonal
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.simulation import simulate
from hybrida.core.system import Gaussian, StateSpace
from hybrida.data.labelled import error_covariance
from hybrida.numerics.random import seeded, uniform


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
class Problem:
    """Everything that a job knows of its observations.

    Attributes:
        record: The file; or for a twin, the first test run.
        train: One record (T, m), for training, validation and tuning.
        test: Runs (runs, T, m) that are scored after `burn_in` rows.
        tested_on: What those rows are, in words.
        interval: The model time between rows, if known.
        network: Where the places of `record` lie, if they are not the cells of `frame`.
    """

    record: data.Record
    frame: Frame
    train: Split
    test: Split
    burn_in: int
    tested_on: str
    interval: float | None = None
    network: Network | None = None

    def to(self, device: str) -> "Problem":
        """The same with its observations on `device`."""
        return dataclasses.replace(self, train=self.train.to(device), test=self.test.to(device))

    def layout(self) -> dict[str, Any]:
        """The description of the data that a trained run stores."""
        return (self.record if self.network is None else self.network.grid).layout()

    def observed_by(self, system: StateSpace, settings: Settings, beyond: int = 0) -> StateSpace:
        """`system` with the places and errors of the file, good for `beyond` rows past its end."""
        if self.network is not None:
            if isinstance(system.observe, Tracks):
                system = system.replace(observe=system.observe.gridded)
            system = self.network.attach(system, beyond, self.train.y)
        if (errors := self._errors(settings)) is None:
            return system
        return system.replace(obs_noise=error_covariance(errors, 0, beyond).to(self.train.y))

    def storable(self, system: StateSpace, settings: Settings) -> StateSpace:
        """`system` on its own grid, and with the file's typical error, for later files."""
        if (errors := self._errors(settings)) is not None:
            variances = torch.tensor(errors).square().to(self.train.y)
            if self.frame.shape:  # a variable's cells are pooled
                variances = variances.unflatten(-1, (self.frame.variables, -1)).mT.flatten(0, 1)
            typical = variances.nanmedian(0).values.nan_to_num(1.0)
            typical = typical.repeat_interleave(errors.shape[1] // len(typical))
            typical = typical.median() if self.frame.std.ndim == 0 else typical
            system = system.replace(obs_noise=Diagonal(typical, learn=True))
        return system if self.network is None else self.network.detach(system, self.train.y)

    def drawable(self) -> "Problem":
        """The problem as the figures should see it: stations are columns, and not a grid."""
        if self.network is None:
            return self
        record = self.record
        table = data.Record(record.values, record.labels, record.time_axis)
        frame = Frame.of(self.train.y, (), ring=False)
        return dataclasses.replace(self, record=table, frame=frame, network=None)

    def _errors(self, settings: Settings) -> np.ndarray | None:
        """The file's standard deviations (T, m), unless `data.noise_std` overrules them."""
        return self.record.errors if settings["data"]["noise_std"] is None else None


def is_twin(settings: Settings) -> bool:
    """Whether the observations are simulated."""
    return settings["data"]["path"] is None and settings["data"]["sample"] is None


def read_record(settings: Settings) -> data.Record:
    """The file that `settings` name."""
    given = settings["data"]
    options = {field.name: given[field.name] for field in dataclasses.fields(data.ReadOptions)}
    path = data.sample_path(given["sample"]) if given["path"] is None else str(given["path"])
    return data.read(path, **options)


def locate(
    settings: Settings, record: data.Record, trained: Layout | None
) -> tuple[data.Record, Network | None]:
    """Match `record` to the `trained` layout if any, and find places that lie off the grid."""
    ring, spans = settings["system"]["ring"], settings["data"]["grid"]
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
    settings: Settings, record: data.Record, test_share: float, network: Network | None = None
) -> Problem:
    """Split `record` in time. With no rows to test on, the held-out ones are scored instead."""
    y, rows = _placed(torch.tensor(record.values), settings), len(record.values)
    cut = settings["data"]["train_rows"] or round(rows * (1 - test_share))
    cut = min(check_count("data.train_rows", cut), rows)
    if y[:cut].isnan().all():
        raise InputError(f"{record.source}: The first {cut} rows hold no observation.")
    first, kind = cut, "that training never saw"
    if cut == rows:
        first = rows - max(1, round(settings["training"]["validation"] * rows))
        kind = "that were held out for validation"
    burn_in, ring = min(settings["compare"]["burn_in"], first), settings["system"]["ring"]
    return Problem(
        record,
        network.frame(y[:cut]) if network else Frame.of(y[:cut], record.shape, ring, record),
        Split(y[:cut]),
        Split(y[None, first - burn_in :], start=first - burn_in),
        burn_in,
        f"the last {rows - first:,} rows, {kind}",
        network=network,
    )


def simulated(settings: Settings, verb: str = "compare") -> Problem:
    """A twin experiment: a record to train on, and independent runs to test on."""
    twin, burn_in = settings["twin"], settings["compare"]["burn_in"]
    if settings["model"] is None:
        raise InputError(
            "There are no observations. Give data.path=FILE, or choose an experiment that "
            "simulates them, such as experiment=lorenz96; `hybrida list` shows all."
        )
    physics = build(settings["model"])
    truth = physics if twin["truth"] is None else build(twin["truth"])
    n = _size(physics, settings)
    check_twin(settings, verb, n)
    observe = build(settings["system"]["observe"]) or (lambda x: x)
    start = torch.tensor(twin["start_mean"], dtype=torch.float64)
    size = n if truth is physics else _size(truth, settings)
    if start.numel() not in (1, size):
        raise InputError(f"twin.start_mean needs one number, or {size}: one for each variable.")
    noise_std = np.array(settings["data"]["noise_std"], dtype=float)
    if not (noise_std > 0).all():
        raise InputError(f"data.noise_std must be positive, not {noise_std}.")
    system = StateSpace(
        truth,
        observe if size == n else lambda x: observe(x[..., :n]),
        prior=Gaussian(start.expand(size), twin["start_std"] ** 2),
        obs_noise=noise_std**2,
        model_noise=build(twin["model_noise"]),
    ).double()

    def draw(times: int, batch: tuple[int, ...], stream: int) -> Split:
        generator, skip = seeded(settings["seed"], stream), twin["spin_up"]
        x, y = (part[..., skip:, :] for part in simulate(system, skip + times, batch, generator))
        seen = max(1, round(check_positive("twin.observed", twin["observed"]) * y.shape[-1]))
        y = y.masked_fill(uniform(y.shape, y, generator).argsort(-1) >= seen, torch.nan)
        return Split(_placed(y, settings), _placed(x[..., :n], settings))

    runs, rows = (check_count(f"twin.{key}", twin[key]) for key in ("test_runs", "test_times"))
    train = draw(check_count("twin.times", twin["times"]), (), 0)
    test = draw(burn_in + rows, (runs,), 1)
    interval = getattr(physics, "dt", 1.0) * getattr(physics, "steps", 1)
    m, ring = train.y.shape[-1], settings["system"]["ring"]
    names = None if ring else [f"x{i}" for i in range(m)]
    record = data.Record.from_array(test.y[0], names, interval)
    record = dataclasses.replace(record, source="simulated")
    frame = Frame.of(train.y, record.shape, ring)
    tested_on = f"{runs} new trajectories of {rows:,} times"
    return Problem(record, frame, train, test, burn_in, tested_on, interval)


def _size(model: Any, settings: Settings) -> int:
    size = getattr(model, "n", None) or settings["system"]["n"] or settings["model"].get("n")
    if size is None:
        raise InputError("The model does not say how many variables it has: set system.n.")
    return size


def _placed(values: Tensor, settings: Settings) -> Tensor:
    return values.to(settings["device"], getattr(torch, settings["dtype"]))
