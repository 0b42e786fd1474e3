"""Twin experiments: observations that are simulated from a known truth."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida import data
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.rows import Rows
from hybrida.core.simulation import simulate
from hybrida.core.system import Gaussian, StateSpace
from hybrida.numerics.random import normal, seeded, uniform
from hybrida.workflow.config.specs import Spec, TwinSpec
from hybrida.workflow.experiment import Experiment, Split
from hybrida.workflow.limits import check_twin
from hybrida.workflow.summary import DataSummary


def simulated(spec: Spec, verb: str = "compare") -> Experiment:
    """A twin experiment: a record to train on, and independent runs to test on."""
    twin, burn_in = spec.twin, spec.compare.burn_in
    if spec.model is None:
        raise InputError(
            "There are no observations. Give data.path=FILE, or choose an experiment that "
            "simulates them, such as experiment=lorenz96; `hybrida list` shows all."
        )
    physics = spec.build(spec.model)
    truth = physics if twin.truth is None else spec.build(twin.truth)
    n = _size(physics, spec)
    check_twin(spec, verb, n)
    observe = spec.build(spec.system.observe) or (lambda x: x)
    start = torch.tensor(twin.start_mean, dtype=torch.float64)
    size = n if truth is physics else _size(truth, spec)
    if start.numel() not in (1, size):
        raise InputError(f"twin.start_mean needs one number, or {size}: one for each variable.")
    noise_std = np.array(spec.data.noise_std, dtype=float)
    if not (noise_std > 0).all():
        raise InputError(f"data.noise_std must be positive, not {noise_std}.")
    system = StateSpace(
        truth,
        observe if size == n else lambda x: observe(x[..., :n]),
        prior=Gaussian(start.expand(size), twin.start_std**2),
        obs_noise=noise_std**2,
        model_noise=spec.build(twin.model_noise),
        stochastic=spec.system.stochastic,
    ).double()

    def draw(times: int, batch: tuple[int, ...], stream: int) -> Split:
        generator, skip = seeded(spec.seed, stream), twin.spin_up
        inputs = _inputs(twin, (*batch, skip + times), seeded(spec.seed, 5, stream))
        drawn = simulate(system, skip + times, batch, generator, inputs=inputs)
        x, y = (part[..., skip:, :] for part in drawn)
        seen = max(1, round(check_positive("twin.observed", twin.observed) * y.shape[-1]))
        y = y.masked_fill(uniform(y.shape, y, generator).argsort(-1) >= seen, torch.nan)
        inputs = None if inputs is None else inputs[..., skip:, :].to(spec.like)
        return Split(Rows(y.to(spec.like), inputs), x[..., :n].to(spec.like))

    runs, rows = (
        check_count(f"twin.{key}", getattr(twin, key)) for key in ("test_runs", "test_times")
    )
    train = draw(check_count("twin.times", twin.times), (), 0)
    test = draw(burn_in + rows, (runs,), 1)
    interval = getattr(physics, "dt", 1.0) * getattr(physics, "steps", 1)
    m, ring = train.y.shape[-1], spec.system.ring
    names = None if ring else [f"x{i}" for i in range(m)]
    if (inputs := test.rows.inputs) is not None:  # a forecast needs them beyond the last row
        last = inputs[0, -1].cpu().double()
        later = _inputs(twin, (spec.horizon or 1,), seeded(spec.seed, 5, 2), last)
        inputs = torch.cat([inputs[0].cpu().double(), later])  # type: ignore[list-item]
    record = data.Record.from_array(test.y[0], names, interval, inputs=inputs)
    record = dataclasses.replace(record, source="simulated")
    summary = DataSummary.of(train.y, record.shape, ring).driven_by(train.rows)
    tested_on = f"{runs} new trajectories of {rows:,} times"
    return Experiment(record, summary, train, test, burn_in, tested_on, interval)


def _inputs(
    twin: TwinSpec, shape: tuple[int, ...], generator: torch.Generator, last: Tensor | None = None
) -> Tensor | None:
    """Autoregressive inputs (*shape, k) that go on from `last` (k,); None if the twin has none."""
    if not check_count("twin.inputs", twin.inputs, 0):
        return None
    kept = math.exp(-1 / check_positive("twin.input_memory", twin.input_memory))
    std = torch.tensor(check_positive("twin.input_std", twin.input_std), dtype=torch.float64)
    shocks = std * normal((*shape[:-1], 1 + shape[-1], twin.inputs), std, generator)
    rows = [shocks[..., 0, :] if last is None else last]
    for shock in shocks[..., 1:, :].unbind(-2):
        rows.append(kept * rows[-1] + (1 - kept**2) ** 0.5 * shock)
    return torch.stack(rows[1:], -2)


def _size(model: Any, spec: Spec) -> int:
    size = getattr(model, "n", None) or spec.system.n or spec.model.get("n")
    if size is None:
        raise InputError("The model does not say how many variables it has: set system.n.")
    return size
