"""How much sharper observations are than their forecasts, which costs some analyses digits."""

import warnings

import torch

from hybrida.methods.method import Run, Series
from hybrida.numerics.transforms import transformed

_SHARPEST = 1e12
"""The ratio of variances up to which an analysis that forms a Gram matrix keeps a few digits."""


@torch.no_grad()
def sharpness(run: Run, series: Series) -> float:
    """The largest ratio of a forecast's variance to that of an observation of it."""
    noise, var = run.system.obs_noise, series["predicted_var"]
    rows = range(run.start, run.start + (var.shape[-2] if noise.varies else 1))
    errors = torch.stack([noise.at(time).diagonal(var[..., 0, :]) for time in rows], -2)
    return float((var / errors).masked_fill(run.y.isnan() | var.isnan(), 0).max())


def warn_if_too_sharp(method: object, run: Run, series: Series) -> None:
    """Say so if an ensemble's analysis has lost its digits, unless the run blew up anyway."""
    if run.y.is_meta or transformed() or (ratio := sharpness(run, series)) <= _SHARPEST:
        return
    if series["forecast_mean"].isfinite().all():
        warnings.warn(
            f"An observation's variance is {ratio:.0e} times smaller than its forecast's, so "
            f"rounding may spoil {type(method).__name__}'s estimate. Raise obs_noise or narrow the "
            "prior, or use SerialEnKF or KalmanFilter, which keep their digits.",
            stacklevel=2,
        )
