"""How far an estimate or a forecast is from a reference."""

from collections.abc import Callable

import torch
from torch import Tensor

from hybrida.core.arrays import takes_arrays
from hybrida.core.errors import InputError


@takes_arrays
def rmse(estimate: Tensor, truth: Tensor, burn_in: int = 0) -> Tensor:
    """The time mean (...), after `burn_in` rows, of the spatial RMS error of (..., T, n)."""
    if not 0 <= burn_in < truth.shape[-2]:
        raise InputError(f"burn_in={burn_in} leaves none of the {truth.shape[-2]} rows to score.")
    return (estimate - truth)[..., burn_in:, :].square().mean(-1).sqrt().mean(-1)


@takes_arrays
def forecast_error(dynamics: Callable[[Tensor], Tensor], truth: Tensor) -> Tensor:
    """The RMS error (leads,) of free runs from the first row of each `truth` (starts, leads, n).

    Lead 0 has no error. From the lead at which any run blows up, the error is infinite.
    """
    x, errors = truth[..., 0, :], []
    for lead, target in enumerate(truth.unbind(-2)):
        x = dynamics(x) if lead else x
        errors.append((x - target).square().mean().sqrt())
    return torch.stack(errors).nan_to_num(torch.inf, torch.inf)


@takes_arrays
def valid_time(errors: Tensor, climate_std: Tensor | float) -> float:
    """The lead, in rows, at which `errors` (leads,) first pass half of saturation.

    Saturation is sqrt(2) * `climate_std`, and the crossing is interpolated between rows. If the
    errors never get there, the last lead is returned, as a lower bound.
    """
    threshold = float(climate_std) / 2**0.5
    beyond = (errors > threshold).nonzero()
    if len(beyond) == 0:
        return float(len(errors) - 1)
    lead = int(beyond[0])
    if lead == 0:
        return 0.0
    before, after = errors[lead - 1 : lead + 1].tolist()
    return lead - 1 + (threshold - before) / (after - before)
