"""The unscented Kalman filter, which samples the model at a few points instead of linearising."""

import warnings

import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_positive
from hybrida.core.estimate import Belief
from hybrida.methods.kalman.filter import KalmanFilter
from hybrida.methods.kalman.linear import Part, function_of, is_linear
from hybrida.methods.method import Run, Series
from hybrida.numerics.derivatives import Function
from hybrida.numerics.factors import covariance_factor
from hybrida.numerics.transforms import readable


def unscented_transform(
    function: Function, mean: Tensor, modes: Tensor, alpha: float, beta: float, kappa: float
) -> tuple[Tensor, Tensor]:
    """The mean (..., q) of `function` of N(`mean`, `modes`^T `modes`), and its covariance's factor.

    The factor (..., 2n + 1, q) holds the slope along each row of `modes` (..., n, n), and then the
    parts due to curvature, which are uncorrelated with the input. This is the scaled transform of
    Julier, regrouped into squares so that the centre point's negative weight does no harm.
    """
    n = modes.shape[-2]
    reach = alpha * (n + kappa) ** 0.5
    offsets = torch.cat([torch.zeros_like(modes[..., :1, :]), modes, -modes], dim=-2)
    points = mean.unsqueeze(-2).add(offsets, alpha=reach).to(mean.dtype)
    centre, ahead, behind = function(points).to(modes.dtype).split_with_sizes([1, n, n], -2)
    bends = (ahead + behind - 2 * centre) / (2 * reach**2)
    shift = bends.sum(-2, keepdim=True)
    parts = [
        (ahead - behind) / (2 * reach),
        reach * (bends - shift / n),
        (beta + alpha**2 * kappa / n) ** 0.5 * shift,
    ]
    return (centre + shift).squeeze(-2), torch.cat(parts, dim=-2)


class UnscentedKalmanFilter(KalmanFilter):
    """A Kalman filter whose moments come from 2n + 1 runs of the model, with no derivatives.

    Costs O(n^3) a row, and is linear in the number of independent observations.

    Args:
        inflation: Scales the forecast's standard deviations before each analysis.
        alpha, kappa: The points lie alpha sqrt(n + kappa) standard deviations from the mean.
        beta: The weight of curvature in the covariance; 2 suits a Gaussian.
    """

    differentiates = ()

    def __init__(
        self,
        inflation: Tensor | float = 1.0,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        super().__init__(inflation)
        self.alpha, self.beta, self.kappa = check_positive("alpha", alpha), beta, kappa

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        mean, var = series["forecast_mean"].detach(), series["forecast_var"].detach()
        # The curvature is a second difference of the model's output, divided by this.
        reach = self.alpha**2 * (mean.shape[-1] + self.kappa)
        if reach < 1 and readable(mean):
            rounding = torch.finfo(mean.dtype).eps * mean.abs() / reach
            if ((rounding > var.sqrt() / 10) & (var > 0)).any():
                warnings.warn(
                    f"alpha={self.alpha} puts the points so close that {mean.dtype}'s rounding "
                    "spoils the estimate. Raise alpha towards 1, or use float64.",
                    stacklevel=2,
                )
        return super().finish(run, series, belief)

    def propagate(
        self, run: Run, part: Part, mean: Tensor, root: Tensor, time: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        n = mean.shape[-1]
        if not (n + self.kappa > 0 and self.beta + self.alpha**2 * self.kappa / n >= 0):
            raise InputError(
                f"beta={self.beta} and kappa={self.kappa} can give negative variances for {n} "
                "variables. Keep kappa above -n, and beta at least -alpha^2 kappa / n."
            )
        if is_linear(run, part):  # the points would give just this
            return super().propagate(run, part, mean, root, time)
        modes, weights = covariance_factor(root), (self.alpha, self.beta, self.kappa)
        value, factor = unscented_transform(function_of(run, part, time), mean, modes, *weights)
        return value.to(mean.dtype), factor, torch.nn.functional.pad(modes, (0, 0, 0, n + 1)), None
