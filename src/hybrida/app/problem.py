"""The observations of a job, split for training and for testing: from a file, or simulated."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida import data
from hybrida.app.build import build
from hybrida.app.settings import Settings
from hybrida.app.systems import Frame
from hybrida.core.covariance import Diagonal, TimeVarying
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.simulation import simulate
from hybrida.core.system import Gaussian, StateSpace
from hybrida.numerics.random import seeded, uniform


@dataclass(frozen=True)
class Split:
    """Observations `y` (..., T, m) whose first row is at `start`, and their `truth` (..., T, n)."""

    y: Tensor
    truth: Tensor | None = None
    start: int = 0


@dataclass(frozen=True)
class Problem:
    """Everything that a job knows of its observations.

    Attributes:
        record: The file; or for a twin, the first test run.
        train: One record (T, m), for training, validation and tuning.
        test: Runs (runs, T, m) that are scored after `burn_in` rows.
        tested_on: What those rows are, in words.
        interval: The model time between rows, if known.
    """

    record: data.Record
    frame: Frame
    train: Split
    test: Split
    burn_in: int
    tested_on: str
    interval: float | None = None

    def layout(self) -> dict[str, Any]:
        """The description of the data that a trained run stores."""
        return self.record.layout()

    def observed_by(self, system: StateSpace, settings: Settings, beyond: int = 0) -> StateSpace:
        """`system` with the errors that the file gives, good for `beyond` rows past its end."""
        if (variances := self._variances(settings)) is None:
            return system
        typical = variances.nanmedian(0).values.nan_to_num(1.0)
        filled = torch.where(variances.isnan(), typical, variances)
        if (filled == typical).all():
            return system.replace(obs_noise=typical)
        return system.replace(
            obs_noise=TimeVarying(torch.cat([filled, typical.expand(beyond, -1)]))
        )

    def storable(self, system: StateSpace, settings: Settings) -> StateSpace:
        """`system` with the file's typical error, for later files that give none of their own."""
        if (variances := self._variances(settings)) is None:
            return system
        typical = (
            variances.nanmedian() if self.frame.std.ndim == 0 else variances.nanmedian(0).values
        )
        return system.replace(obs_noise=Diagonal(typical.nan_to_num(1.0), learn=True))

    def _variances(self, settings: Settings) -> Tensor | None:
        """The file's error variances (T, m), unless `data.noise_std` overrules them."""
        if self.record.errors is None or settings["data"]["noise_std"] is not None:
            return None
        return torch.tensor(self.record.errors).square().to(self.train.y)


def is_twin(settings: Settings) -> bool:
    """Whether the observations are simulated."""
    return settings["data"]["path"] is None and settings["data"]["sample"] is None


def read_record(settings: Settings) -> data.Record:
    """The file that `settings` name."""
    given = settings["data"]
    options = {field.name: given[field.name] for field in dataclasses.fields(data.ReadOptions)}
    path = data.sample_path(given["sample"]) if given["path"] is None else str(given["path"])
    return data.read(path, **options)


def from_record(settings: Settings, record: data.Record, test_share: float) -> Problem:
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
    burn_in = min(settings["compare"]["burn_in"], first)
    return Problem(
        record,
        Frame.of(y[:cut], record.shape, settings["system"]["ring"], record),
        Split(y[:cut]),
        Split(y[None, first - burn_in :], start=first - burn_in),
        burn_in,
        f"the last {rows - first:,} rows, {kind}",
    )


def simulated(settings: Settings) -> Problem:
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
