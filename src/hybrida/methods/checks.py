"""What a method asks of a call before its first row, and of the observation errors."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hybrida.core.arrays import is_mapped, plain
from hybrida.core.covariance import Dense, Diagonal, TimeVarying
from hybrida.core.errors import InputError
from hybrida.core.estimate import State
from hybrida.core.probe import Needs, probe
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.numerics.matrices import cholesky

_NETCDF_FILL = 9.969209968386869e36
_LARGEST_FACTORED = 1000
"""The most observations whose error matrix is factored just to check it."""


def prepare(
    method: nn.Module,
    system: StateSpace,
    y: Any,
    inputs: Any = None,
    times: Any = None,
    state: State | None = None,
) -> tuple[StateSpace, Rows, Tensor]:
    """Check a call. Gives the system bound to its rows, those rows, and the prior's mean.

    The last two have one batch shape, and the observations and the mean one dtype.
    """
    if not isinstance(system, StateSpace):
        raise InputError(f"Call method(system, y) with a StateSpace, not {type(system).__name__}.")
    mean = system.prior.mean
    if not isinstance(state, State | None):
        raise InputError(f"state must be an earlier estimate's state, not {type(state).__name__}.")
    start, belief = (0, {}) if state is None else (state.time, state.belief)
    rows = Rows.of(y, inputs, times)
    rows = rows if isinstance(y, Tensor | Rows) else rows.to(mean.device)
    y = rows.y
    if y.device != mean.device:
        raise InputError(f"y is on {y.device}, the system on {mean.device}. Move one with .to().")
    _check_values(y)
    try:
        batch = np.broadcast_shapes(y.shape[:-2], mean.shape[:-1])
    except ValueError:
        raise InputError(
            f"The batch axes of y, {tuple(y.shape[:-2])}, do not fit those of the prior's mean, "
            f"{tuple(mean.shape[:-1])}."
        ) from None
    if any(value.shape[: len(batch)] != batch for value in belief.values()):
        raise InputError(f"state comes from a run with another batch shape than {tuple(batch)}.")
    dtype = torch.promote_types(y.dtype, mean.dtype)
    mean = system.prior.mean_in(dtype).expand(*batch, -1)
    has_rows = y.ndim >= 2 and y.shape[-2] > 0
    if has_rows:
        rows = replace(rows, y=y.to(dtype)).map(lambda part: part.expand(*batch, -1, -1))
        lanes = rows.numbers is not None and system.needs_row_number
        lanes = lanes and (
            bool(batch) or "t" not in (system.dynamics_takes | system.observe_takes).names
        )
        if lanes and not torch.equal(rows.numbers, Rows(rows.y).numbered(start).numbers):  # type: ignore[arg-type]
            raise InputError(
                "This system looks its rows up by the int `time`, so it cannot run on stretches "
                "that begin elsewhere than at the state's row. Let it take `t` or `inputs` instead."
            )
        system = system.along(rows.timeline(start, belief), dtype)
    m = system.count_observations(mean, start)
    if not has_rows or y.shape[-1] != m:
        raise InputError(
            f"y has shape {tuple(y.shape)}, but the system gives {m} observations a time, so y "
            f"must be (..., T, {m}) with T >= 1. Mark what was not observed with NaN."
        )
    system = system.expecting(m, len(batch))
    check_obs_noise(method, system, rows.y, start)
    _check_randomness(method, system)
    differentiated = {k for part in method.modules() for k in getattr(part, "differentiates", ())}
    alone = ["dynamics"] if getattr(method, "steps_one_state", False) else []
    probe(system, mean, start, Needs(frozenset(differentiated), True, frozenset(alone)))
    return system, rows, mean


def _check_values(y: Tensor) -> None:
    values = plain(y)
    if y.is_meta or not (values.abs() > _NETCDF_FILL / 2).any():
        return
    faults = {"infinite": values.isinf(), "NetCDF's fill value": values.float() == _NETCDF_FILL}
    for fault, wrong in faults.items():
        if wrong.any():
            where = tuple(wrong.nonzero()[0].tolist())
            raise InputError(f"y is {fault} at {where}. Mark what was not observed with NaN.")


def _check_randomness(method: nn.Module, system: StateSpace) -> None:
    parts = method.modules() if system.stochastic else ()
    if any(getattr(part, "needs_repeatable_model", False) for part in parts):
        raise InputError(
            f"{type(method).__name__} runs the model several times for one step, so it cannot take "
            "a stochastic one. Use an ensemble or particle filter, or move the randomness into "
            "model_noise."
        )


@torch.no_grad()
def check_obs_noise(
    method: nn.Module, system: StateSpace, y: Tensor, start: int, thorough: bool = False
) -> None:
    """Refuse errors that `method` cannot divide by, on the entries observed in `y` (..., T, m).

    Correlated errors are tried on the fullest row only, unless the check is `thorough`.
    """
    noise, exact = system.obs_noise, getattr(method, "exact_observations", False)
    if (
        y.is_meta
        or is_mapped(y)
        or (isinstance(noise, Dense) and getattr(noise, "_regular", False))
    ):
        return
    if isinstance(noise, Diagonal) and (exact or plain(noise.var() > 0).all()):
        return
    present = (~y.isnan()).reshape(-1, *y.shape[-2:])
    if isinstance(noise, TimeVarying):
        noise.at(start + y.shape[-2] - 1)  # which says if it is too short
        rows = slice(start, start + y.shape[-2])
        _refuse(present & noise.unknown[rows], start, "obs_noise is NaN", "Give it a variance.")
        variances = noise.var()[rows]
    else:
        times = range(start, start + (y.shape[-2] if thorough and noise.varies else 1))
        variances = torch.stack([noise.at(time).diagonal(y) for time in times])
    if not exact:
        remedy = (
            f"{type(method).__name__} divides by each observation's error, so give it a small "
            "variance. KalmanFilter and KalmanSmoother take exact observations."
        )
        _refuse(
            present & (variances <= 0), start, "obs_noise must be positive, but is zero", remedy
        )
    inverts = any(getattr(part, "inversion", None) is not None for part in method.modules())
    if inverts or y.shape[-1] > _LARGEST_FACTORED or (exact and not thorough):
        return
    counts = present.sum(-1)
    for row in range(y.shape[-2]) if thorough else [int(counts.amax(0).argmax())]:
        current, seen = noise.at(start + row), present[counts[:, row].argmax(), row]
        if isinstance(current, Diagonal):
            continue
        matrix = current.dense(y.new_zeros(y.shape[-1]).double())[seen][:, seen]
        pivots = cholesky(matrix).diagonal().square()
        if not plain(pivots > 4 * torch.finfo(pivots.dtype).eps * matrix.diagonal()).all():
            raise InputError(
                f"obs_noise is singular for what row {start + row} observes: some combination of "
                "those observations has no error. Add a small variance to its diagonal, or drop "
                "the observations that repeat others."
            )


def _refuse(wrong: Tensor, start: int, what: str, remedy: str) -> None:
    """Raise for the first True in `wrong` (problems, T, m)."""
    if not is_mapped(wrong) and wrong.any():
        row, column = wrong.any(0).nonzero()[0].tolist()
        raise InputError(f"{what} for observation {column} of row {start + row}. {remedy}")
