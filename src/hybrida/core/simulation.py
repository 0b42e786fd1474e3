"""Running a model forward: free forecasts, and the truth and observations of twin experiments."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hybrida.core.errors import DivergenceError, InputError, check_count
from hybrida.core.system import StateSpace
from hybrida.numerics.random import Randomness


def rollout(step: Callable[[Tensor, int], Tensor], x: Tensor, times: int, start: int = 0) -> Tensor:
    """The trajectory (..., times, n) that begins with `x` (..., n) at row `start`.

    `step(x, time)` advances one row, as `StateSpace.step` does.
    """
    states = [x]
    for time in range(start, start + times - 1):
        states.append(step(states[-1], time))
    return torch.stack(states, dim=-2)


def check_finite(finite: Tensor, what: str, remedy: str, start: int = 0) -> None:
    """Raise for the earliest False in `finite` (..., T), whose first row is at time `start`."""
    if finite.is_meta or finite.all():
        return
    time, *entry = (~finite).movedim(-1, 0).nonzero()[0].tolist()
    where = f" in batch entry {tuple(entry)}" if entry else ""
    raise DivergenceError(f"{what} stopped being finite at time {start + time}{where}. {remedy}")


def simulate(
    system: StateSpace,
    times: int,
    batch: Sequence[int] | int = (),
    generator: Randomness = None,
) -> tuple[Tensor, Tensor]:
    """Draw a truth (*batch, times, n) and its noisy observations (*batch, times, m).

    Both are data: they carry no gradient, even if the system has learnable parameters.
    """
    check_count("times", times)
    batch = (batch,) if isinstance(batch, int) else tuple(batch)
    mean = system.prior.mean
    try:
        mean = mean.expand(torch.broadcast_shapes((*batch, 1), mean.shape))
    except RuntimeError:
        raise InputError(
            f"batch={batch} does not fit the prior's mean, of shape {tuple(mean.shape)}."
        ) from None
    system.count_observations(mean)
    with torch.no_grad():
        first = mean + system.prior.cov.sample(mean, generator)
        truth = rollout(lambda x, time: system.noisy_step(x, time, generator), first, times)
        check_finite(truth.isfinite().all(-1), "The simulation", "Shorten the model's time step.")
        rows = []
        for time, x in enumerate(truth.unbind(-2)):
            exact = system.measure(x, time)
            rows.append(exact + system.obs_noise.at(time).sample(exact, generator))
    return truth, torch.stack(rows, dim=-2)
