"""Running a model forward: free forecasts, and the truth and observations of twin experiments."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from hybrida.core.arrays import as_tensor, is_mapped, plain
from hybrida.core.covariance import TimeVarying
from hybrida.core.errors import DivergenceError, InputError, check_count
from hybrida.core.in_place import Copier
from hybrida.core.probe import Needs, probe
from hybrida.core.rows import Rows
from hybrida.core.stepping import NativeSteps, step_columns
from hybrida.core.system import StateSpace, advance
from hybrida.core.timeline import Arguments
from hybrida.numerics.native import FEWEST_ROWS, CannotCompile
from hybrida.numerics.random import Randomness
from hybrida.numerics.transforms import transformed

_SIMULATING = Needs(repeatable=False, without_members=frozenset({"dynamics", "observe"}))


def rollout(
    step: Callable[..., Tensor],
    x: Tensor,
    times: Any,
    start: int = 0,
    *,
    inputs: Any = None,
    compile: bool | Literal["auto"] = False,
) -> Tensor:
    """The trajectory (..., T, n) that begins with `x` (..., n) at row `start`.

    Args:
        step: `step(x, time)` advances one row, as `StateSpace.step` does. It may also be a model
            itself: an `ODE`, or any module or function that could be a system's `dynamics`.
        times: The number T of rows, or their times (..., T).
        inputs: The inputs (..., T, k) of each row. Their batch axes, and those of `times`, are the
            first axes of `x`; members may follow.
        compile: Run a small model's steps as generated C, or warn why not. With "auto", do so only
            where that is faster, and warn of nothing.
    """
    x, ours = as_tensor(x, "x"), str(getattr(step, "__module__", "")).startswith("hybrida.")
    plain_call = inputs is None and not compile and _is_count(times)
    if ours and plain_call and inspect.isfunction(step):  # as 4D-Var's are, thousands of times
        return _stacked(step, x, range(start, start + times - 1))
    owner, takes, timeline = getattr(step, "__self__", None), Arguments.of(step), None
    system = owner if isinstance(owner, StateSpace) and step == owner.step else None
    is_model = hasattr(step, "row_arguments") or not _takes_row_number(step)
    if inputs is None and _is_count(times) and not is_model:
        count = times
    else:
        blank = _blank_rows(times, inputs, x)
        count, timeline = len(blank), blank.timeline(start)
        x, is_model = _with_batch(x, blank.y.shape[:-2]), is_model or bool(takes.names - {"time"})
        if is_model:
            step = partial(advance, step, takes)
            if timeline is not None and "t" in takes.names:
                timeline.check_precision(x.dtype)
        elif isinstance(owner, StateSpace):
            owner.along(timeline, x.dtype)  # for its checks
    if compile and count > (FEWEST_ROWS if compile == "auto" else 2) and not transformed():
        if system is not None:
            takes, timeline = system.dynamics_takes, timeline or system.timeline
        try:
            if "time" in takes.names or not (is_model or system):
                raise CannotCompile("its step takes the int time")
            columns = step_columns(timeline, start, count - 1, x)
            spacing = timeline.spacing if timeline else None
            steps = NativeSteps(lambda x, row, _: step(x, row), spacing, compile == "auto")
            return steps(x, start, columns)
        except CannotCompile as refusal:
            if compile != "auto":
                warnings.warn(f"rollout runs uncompiled: {refusal}.", stacklevel=2)
    if not is_model and not ours:
        step = partial(Copier(), step)
    rows = range(start, start + count - 1)
    return _stacked(step, x, rows if timeline is None else map(timeline.__getitem__, rows))


def _stacked(step: Callable[..., Tensor], x: Tensor, rows: Iterable[int]) -> Tensor:
    states = [x]
    for time in rows:
        states.append(step(states[-1], time))
    return torch.stack(states, dim=-2)


def _takes_row_number(step: Callable[..., Tensor]) -> bool:
    """Whether `step` is called as `step(x, time)`, unlike a model such as `step(x, dt=0.1)`."""
    try:
        signature = inspect.signature(getattr(step, "forward", step))
        return not signature.bind(None, 0).arguments.keys() & {"inputs", "dt"}
    except (TypeError, ValueError):
        return False


def _is_count(times: Any) -> bool:
    return not isinstance(times, Sequence) and getattr(times, "ndim", 0) == 0


def _blank_rows(times: Any, inputs: Any, like: Tensor) -> Rows:
    """Rows without observations, at `times` or as many as that."""
    if _is_count(times):
        count, times = check_count("times", times), None
    else:
        count = check_count("The number of times", np.shape(times)[-1])
    return Rows.of(like.new_full((count, 1), torch.nan), inputs, times)


def _with_batch(x: Tensor, batch: Sequence[int]) -> Tensor:
    """`x` (..., n), expanded so that its first axes cover `batch`."""
    shape = (1,) * (len(batch) + 1 - x.ndim) + tuple(x.shape)
    try:
        return x.expand(*np.broadcast_shapes(shape[: len(batch)], batch), *shape[len(batch) :])
    except ValueError:
        raise InputError(
            f"The batch axes {tuple(batch)} of the inputs and times must be the first axes of x, "
            f"which has shape {tuple(x.shape)}."
        ) from None


def check_finite(finite: Tensor, what: str, remedy: str, start: int = 0) -> None:
    """Raise for the earliest False in `finite` (..., T), whose first row is at time `start`."""
    if finite.is_meta or plain(finite).all():
        return
    if is_mapped(finite):
        raise DivergenceError(f"{what} stopped being finite. {remedy}")
    time, *entry = (~finite).movedim(-1, 0).nonzero()[0].tolist()
    where = f" in batch entry {tuple(entry)}" if entry else ""
    raise DivergenceError(f"{what} stopped being finite at time {start + time}{where}. {remedy}")


def simulate(
    system: StateSpace,
    times: Any,
    batch: Sequence[int] | int = (),
    generator: Randomness = None,
    *,
    inputs: Any = None,
) -> tuple[Tensor, Tensor]:
    """Draw a truth (*batch, T, n) and its noisy observations (*batch, T, m).

    Both are data: they carry no gradient, even if the system has learnable parameters.

    Args:
        times: The number T of rows, or their times (..., T). Where a time is NaN, as in the
            padding of a shorter batch entry, the truth stands still and nothing is observed.
        batch: The shape of a batch of independent draws.
        generator: Private randomness; by default torch's global stream is used.
        inputs: The inputs (..., T, k) of each row.
    """
    batch = (batch,) if isinstance(batch, int) else tuple(batch)
    mean = system.prior.mean
    blank = _blank_rows(times, inputs, mean)
    try:
        batch = np.broadcast_shapes(batch, mean.shape[:-1], blank.y.shape[:-2])
    except ValueError:
        raise InputError(
            f"batch={batch} does not fit the prior's mean, of shape {tuple(mean.shape)}, or the "
            f"batch axes {tuple(blank.y.shape[:-2])} of the inputs and times."
        ) from None
    mean, count = mean.expand(*batch, -1), len(blank)
    timeline = blank.map(lambda part: part.expand(*batch, -1, -1)).timeline()
    system = system.along(timeline, mean.dtype)
    system = system.expecting(system.count_observations(mean), len(batch))
    if batch:
        probe(system, mean, 0, _SIMULATING)
    with torch.no_grad():
        first = mean + system.prior.cov.sample(mean, generator)
        truth = rollout(lambda x, time: system.noisy_step(x, time, generator), first, count)
        check_finite(truth.isfinite().all(-1), "The simulation", "Shorten the model's time step.")
        rows = []
        for time, x in enumerate(truth.unbind(-2)):
            exact = system.measure(x, time)
            rows.append(exact + system.obs_noise.at(time).sample(exact, generator))
    y = torch.stack(rows, dim=-2)
    if isinstance(noise := system.obs_noise, TimeVarying):
        y = y.masked_fill(noise.unknown[:count], torch.nan)
    if blank.times is not None:
        stands = torch.nn.functional.pad(blank.times.diff() == 0, (1, 0)) | blank.times.isnan()
        y = y.masked_fill(stands.unsqueeze(-1), torch.nan)
    return truth, y
