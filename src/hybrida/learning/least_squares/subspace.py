"""A first guess at linear dynamics, straight from the data, by a subspace method."""

from typing import Any

import torch
from torch import Tensor

from hybrida.core.errors import InputError
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.surrogates import Linear, Readout

_SLOWEST = 0.999
"""The largest modulus of an eigenvalue, so that the first simulation stays finite."""
_RIDGES = (1e-10, 1e-6, 1e-4, 1e-2)
"""Smooth inputs leave directions of the past that hold only noise. The best of these damps them."""


@torch.no_grad()
def start_from_subspace(system: StateSpace, y: Any, inputs: Any = None) -> None:
    """Set the affine part of a dense surrogate by canonical variate analysis (Larimore 1990).

    The states are the combinations of the past that best predict the future, once the future's
    inputs are allowed for. Regressing each on the one before gives the dynamics, with no search.
    The first m states are the columns themselves, less what a `Readout` takes from the inputs.

    Args:
        system: Its dynamics is a `Linear`, `MLP`, `Quadratic` or `Feedback` with form="step". It
            observes its first m variables, directly or by a `Readout`.
        y: Rows (..., T, m) at a regular step. Only stretches without gaps are used.
        inputs: (..., T, k).
    """
    model, rows = system.dynamics, Rows.of(y, inputs)
    if not isinstance(model, Linear) or model.form != "step":
        raise InputError(
            'A subspace start needs a Linear, MLP, Quadratic or Feedback with form="step".'
        )
    n, m, readout = system.n, rows.y.shape[-1], system.observe
    if n < m:
        raise InputError(f"A subspace start needs a state of at least the {m} columns, not {n}.")
    mean, std = (part.expand(n)[:m] for part in (model.mean, model.std))
    if isinstance(readout, Readout):
        mean, std = readout.output_mean, readout.output_std
    z = ((rows.y - mean) / std).double()
    u = z[..., :0] if rows.inputs is None else rows.inputs.double()
    if u.shape[-1] != model.input_count:
        raise InputError(f"The surrogate takes {model.input_count} inputs, not {u.shape[-1]}.")
    u = (u - model.input_mean) / model.input_std if model.input_count else u
    direct = isinstance(readout, Readout) and readout.input_count > 0
    dynamics, feedthrough = _identified(z, u, n, direct)
    model.linear.weight.copy_(dynamics[:, :-1] - torch.eye(n, n + u.shape[-1]).to(z))
    model.linear.bias.copy_(dynamics[:, -1])
    if direct:
        readout.linear.weight[:, -u.shape[-1] :] = feedthrough  # type: ignore[attr-defined]


def _identified(y: Tensor, u: Tensor, n: int, direct: bool) -> tuple[Tensor, Tensor]:
    """[A B c] (n, n + k + 1) and D (m, k) of x' = A x + B u + c and y = x[:m] + D u."""
    m, k, lags = y.shape[-1], u.shape[-1], 0
    both = torch.cat([y, u], -1)
    # The longest past and future that leave several windows for each coefficient.
    for lags in range(max(10, 2 * n), -(-n // m) - 1, -1):
        if both.shape[-2] > 2 * lags:
            windows = both.unfold(-2, 2 * lags + 1, 1).flatten(0, -3).mT
            windows = windows[~windows.isnan().any((1, 2))]
            if len(windows) >= 4 * lags * (m + 2 * k):
                break
    else:
        raise InputError(
            f"A subspace start for {n} states needs at least {4 * lags * (m + 2 * k)} stretches of "
            f"{2 * lags + 1} rows without a gap. Give a longer record, or start without it."
        )
    found = [_realised(windows, m, n, direct, ridge) for ridge in _RIDGES]
    return min(found, key=lambda each: each[0])[1:]


def _realised(
    windows: Tensor, m: int, n: int, direct: bool, ridge: float
) -> tuple[float, Tensor, Tensor]:
    """The error of forecasts through the second half of `windows` (W, T, m + k), and the model."""
    lags, k = windows.shape[1] // 2, windows.shape[2] - m
    past, later = (windows[:, at : at + lags].flatten(1) for at in (0, 1))
    future, ones = windows[:, lags:-1], windows.new_ones(len(windows), 1)
    given = torch.cat([future[..., m:].flatten(1), ones], -1)
    outputs, known = (v - given @ _regress(given, v) for v in (future[..., :m].flatten(1), past))
    left, right = _whitener(outputs, ridge), _whitener(known, ridge)
    weights = right @ torch.linalg.svd((outputs @ left).mT @ (known @ right))[2][:n].mT
    x, after = ((each - past.mean(0)) @ weights for each in (past, later))
    now, inputs = future[:, 0].split([m, k], -1)
    seen = _regress(torch.cat([x, ones, inputs[:, : k * direct]], -1), now)
    # A change of basis makes the first m states the columns, and gives the others unit variance.
    hidden = torch.linalg.svd(seen[:n])[0][:, m:]
    basis = torch.cat([seen[:n], hidden / (x @ hidden).std(0).clamp(min=1e-12)], -1)
    x, after = (each @ basis + torch.nn.functional.pad(seen[n], (0, n - m)) for each in (x, after))
    dynamics = _regress(torch.cat([x, inputs, ones], -1), after).mT.clone()
    radius = torch.linalg.eigvals(dynamics[:, :n]).abs().max()
    dynamics[:, :n] *= (_SLOWEST / radius).clamp(max=1)
    feedthrough, error = seen[n + 1 :], 0.0
    for now, inputs in (row.split([m, k], -1) for row in future.unbind(1)):
        error += float((x[:, :m] + inputs[:, : k * direct] @ feedthrough - now).square().mean())
        x = torch.cat([x, inputs, ones], -1) @ dynamics.mT
    return error, dynamics, feedthrough.mT


def _regress(factors: Tensor, targets: Tensor) -> Tensor:
    """The least-squares coefficients, of least norm where the `factors` are dependent."""
    return torch.linalg.pinv(factors.mT @ factors, 1e-13, True) @ (factors.mT @ targets)


def _whitener(samples: Tensor, ridge: float) -> Tensor:
    values, vectors = torch.linalg.eigh(samples.mT @ samples / len(samples))
    return vectors * (values.clamp(min=0) + ridge * values[-1] + 1e-30).rsqrt()
