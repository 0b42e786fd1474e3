"""The slope of a model's dynamics or operator: read off if it is linear, else by autograd."""

from typing import Literal

import torch
from torch import Tensor

from hybrida.core.errors import InputError
from hybrida.methods.method import Run
from hybrida.numerics.derivatives import Function, value_and_jacobian
from hybrida.numerics.matrices import identity
from hybrida.numerics.random import normal, seeded
from hybrida.numerics.transforms import readable, transformed

Part = Literal["dynamics", "observe"]

_FAR = 2.0**50
"""So far from zero that no offset leaves its rounding in a slope, and yet within float32."""


def is_linear(run: Run, part: Part) -> bool:
    """Whether `part` of the system is declared to be affine in the state."""

    def look() -> bool:
        wraps = part == "observe" and run.system.angles
        return bool(getattr(getattr(run.system, part), "is_linear", False)) and not wraps

    return run.once(("linear", part), look)


def function_of(run: Run, part: Part, time: int) -> Function:
    """`part` of the system at row `time`."""
    call = run.system.step if part == "dynamics" else run.system.measure
    return lambda x: call(x, time)


def linearise(run: Run, part: Part, mean: Tensor, time: int) -> tuple[Tensor, Tensor]:
    """The value (..., q) of `part` at `mean` (..., n), and its transposed Jacobian in float64."""
    if is_linear(run, part):
        slope, offset = affine_map(run, part, mean, time)
        return (mean.double().unsqueeze(-2) @ slope + offset).squeeze(-2).to(mean.dtype), slope
    size = mean.shape[-1] if part == "dynamics" else run.y.shape[-1]
    value, jacobian = value_and_jacobian(function_of(run, part, time), mean, size)
    run.once(("slope", part), lambda: _check_slope(part, value, jacobian))
    return value, jacobian.mT.double()


def _check_slope(part: Part, value: Tensor, jacobian: Tensor) -> None:
    """Refuse to start where the model has a value but no slope, as a range has at its origin."""
    if readable(value) and value.isfinite().all() and not jacobian.isfinite().all():
        raise InputError(
            f"{part} has no finite derivative at the first estimate, as happens to a square root "
            "or a bearing at zero. Move the prior's mean off that point, or use "
            "UnscentedKalmanFilter or an ensemble filter, which take no derivatives."
        )


def affine_map(run: Run, part: Part, like: Tensor, time: int) -> tuple[Tensor, Tensor]:
    """The slope (..., n, q) and offset (..., 1, q) of a linear `part`, for states `like` (..., n).

    They come from one call on n + 1 states, which serves the whole run unless they vary by row.
    """
    system, function = run.system, function_of(run, part, time)
    takes = system.dynamics_takes if part == "dynamics" else system.observe_takes
    given = set() if system.timeline is None else system.timeline.columns.keys() - {"number"}
    names = takes.names | ({"dt"} if part == "dynamics" else set())  # a gap of zero takes no step
    if takes.required or "time" in names or names & given:
        return _read_off(run, part, function, like.shape[:-1])
    batch = run.prior_mean.shape[:-1]
    slope, offset = run.once(("affine", part), lambda: _read_off(run, part, function, batch))
    if batch and like.ndim > run.prior_mean.ndim:  # many rows at once
        return slope.unsqueeze(-3), offset.unsqueeze(-3)
    return slope, offset


def _read_off(run: Run, part: Part, function: Function, batch: torch.Size) -> tuple[Tensor, Tensor]:
    n = run.system.n
    corners = run.once("corners", lambda: _FAR * identity(n + 1, run.prior_mean)[:, :n])
    far, offset = function(corners.repeat(*batch, 1, 1)).double().split_with_sizes([n, 1], -2)
    slope = (far - offset) / _FAR
    if not transformed() and not slope.is_meta:
        run.once(("declared", part), lambda: _check(run, part, function, slope, offset))
    return slope, offset


@torch.no_grad()
def _check(run: Run, part: Part, function: Function, slope: Tensor, offset: Tensor) -> None:
    """Try the declaration on a few states around the prior's mean and its mirror image."""
    mean = run.prior_mean.unsqueeze(-2)
    std = run.system.prior.cov.diagonal(run.prior_mean).sqrt().unsqueeze(-2)
    x = mean + (std + mean.abs() / 100) * normal((2, run.system.n), mean, seeded(0))
    x = torch.cat([x, -x], -2)
    x = x if x.ndim == slope.ndim else x.unsqueeze(-3)  # many rows at once
    x = x.expand(*slope.shape[:-2], -1, -1)
    found, x = function(x.clone()), x.double()
    room = 1e-4 * (x.abs() @ slope.abs() + offset.abs())
    wrong = ~((found - x @ slope - offset).abs() <= room + 1e-5 * room.amax(-1, keepdim=True))
    if (wrong & found.isfinite()).any():
        raise InputError(
            f"{part} has is_linear = True, but it is not an affine function of the state. Set it "
            "to False, and the filter will linearise it at each row."
        )
