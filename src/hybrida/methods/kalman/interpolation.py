"""Optimal interpolation: the Kalman analysis with a covariance that never changes."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrida.core.covariance import Covariance, as_covariance
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.parameters import as_tensor, hold
from hybrida.methods.filter import Filter
from hybrida.methods.kalman.linear import linearise
from hybrida.methods.method import Run, Series
from hybrida.numerics.matrices import cholesky, cholesky_log_det, identity


class Correction(NamedTuple):
    """The `increment` (..., n) to the background, and the `reduction` (..., n) of its variance."""

    increment: Tensor
    reduction: Tensor


def global_correction(
    cross: Tensor, total: Tensor, departure: Tensor, present: Tensor
) -> tuple[Correction, Tensor]:
    """The best linear correction from the values `present` (..., m), and their log-likelihood.

    `cross` (..., n, m) is B H^T, `total` (..., m, m) is H B H^T + R, and `departure` is (..., m).
    """
    seen, total = present.unsqueeze(-2), total.double()
    factor = cholesky(torch.where(seen & seen.mT, total, identity(total.shape[-1], total)))
    rows = torch.cat([departure.unsqueeze(-2), cross], -2).double() * seen
    solved = torch.linalg.solve_triangular(factor, rows.mT, upper=False)
    white, links = solved[..., :1], solved[..., 1:]
    constants = present.sum(-1).double() * math.log(2 * math.pi) + cholesky_log_det(factor)
    evidence = -(white.square().sum((-2, -1)) + constants).to(departure.dtype) / 2
    return Correction((links * white).sum(-2), links.square().sum(-2)), evidence


def local_correction(
    cross: Tensor, total: Tensor, departure: Tensor, chosen: Tensor, used: Tensor
) -> Correction:
    """Correct each variable from its own observations: those `chosen` (..., n, p) and `used`.

    `cross` (..., n, m) is B H^T, `total` (..., m, m) is H B H^T + R, and `departure` is (..., m).
    """

    def select(values: Tensor, index: Tensor) -> Tensor:
        return values.gather(-1, index.flatten(values.ndim - 1)).view(index.shape).double()

    pairs = chosen.unsqueeze(-1) * total.shape[-1] + chosen.unsqueeze(-2)
    local = select(total.flatten(-2), pairs)
    both = used.unsqueeze(-1) & used.unsqueeze(-2)
    factor = cholesky(torch.where(both, local, identity(chosen.shape[-1], local)))
    sides = torch.stack([select(departure, chosen), select(cross, chosen)], -1) * used.unsqueeze(-1)
    white, links = torch.linalg.solve_triangular(factor, sides, upper=False).unbind(-1)
    return Correction((links * white).sum(-1), links.square().sum(-1))


class OptimalInterpolation(Filter):
    """Correct each forecast with a fixed background covariance B.

    B is only applied to vectors; B H^T (n, m) and H B H^T (m, m) are formed. The global analysis
    costs O(m^3 + n m^2) a row. With data selection, each variable solves a system of its p
    observations, in O(n p^3), and there is no likelihood. `var` is the error variance that the
    analysis would have if B were right.

    Args:
        background: B, as any covariance. None means the prior's.
        climatology: A state (n,) to correct at every row. None means the model's forecast.
        radius: Use only the observations within this distance of each variable.
        nearest: Use at most this many observations for each variable, the nearest that are present.
    """

    exact_observations = steps_one_state = True
    differentiates = ("observe",)
    climatology: Tensor | None

    def __init__(
        self,
        background: Any = None,
        climatology: Any = None,
        *,
        radius: float | None = None,
        nearest: int | None = None,
    ) -> None:
        super().__init__()
        self.background = None if background is None else as_covariance(background, "background")
        if climatology is None:
            self.climatology = None
        else:
            if not as_tensor(climatology, "climatology").isfinite().all():
                raise InputError("climatology must be finite: fill its gaps first.")
            hold(self, "climatology", climatology)
        self.radius = None if radius is None else check_positive("radius", radius)
        self.nearest = None if nearest is None else check_count("nearest", nearest)

    def matrices(self, n: int, m: int) -> tuple[int, int]:
        return 3 * n * m + 3 * m * m, 0

    def start(self, run: Run) -> Belief:
        n, size = run.system.n, self._covariance(run, run.start).size
        if size not in (None, n):
            raise InputError(f"background has size {size}, but the state has {n} variables.")
        if self.climatology is not None and self.climatology.shape not in [(), (n,)]:
            shape = tuple(self.climatology.shape)
            raise InputError(f"climatology must be a number or have shape ({n},), not {shape}.")
        return self._background(run, run.prior_mean, run.start)

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        mean = belief["mean"]
        mean = run.system.step(mean, time) if self.climatology is None else mean
        return self._background(run, mean, time + 1)

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        mean, time = belief["mean"], observation.time
        predicted, slope = linearise(run, "observe", mean, time)
        slope = slope.mT.to(mean.dtype).expand(*predicted.shape, -1)
        cross = self._covariance(run, time).multiply(slope).mT
        among = slope @ cross
        fit = {"predicted_mean": predicted, "predicted_var": among.diagonal(0, -2, -1).clone()}
        total = among.double() + run.system.obs_noise.at(time).dense(predicted.double())
        departure = observation.residuals(predicted.unsqueeze(-2)).squeeze(-2)
        if self.radius is None and self.nearest is None:
            present = observation.present
            change, fit["log_likelihoods"] = global_correction(cross, total, departure, present)
        else:
            change = local_correction(cross, total, departure, *self._select(run, observation))
        # Where the observations are all but exact, rounding may take the difference below zero.
        var = (belief["var"] - change.reduction).clamp_min(0)
        return {"mean": mean + change.increment.to(mean), "var": var.to(mean)}, fit

    def report(self, belief: Belief) -> Series:
        return dict(belief)

    def _covariance(self, run: Run, time: int) -> Covariance:
        return (run.system.prior.cov if self.background is None else self.background).at(time)

    def _background(self, run: Run, mean: Tensor, time: int) -> Belief:
        if self.climatology is not None:
            mean = self.climatology.to(mean).expand_as(mean)
        return {"mean": mean, "var": self._covariance(run, time).diagonal(mean).expand_as(mean)}

    def _select(self, run: Run, observation: Observation) -> tuple[Tensor, Tensor]:
        """The indices (..., n, p) of each variable's observations, and which of them count."""
        system = run.system

        def by_distance() -> tuple[Tensor, Tensor]:
            places = system.obs_locations(run.prior_mean, observation.time)
            assert system.geometry is not None  # obs_locations has checked
            distance, order = system.geometry.distances(b=places).sort(stable=True)
            near = distance <= (self.radius or torch.inf)
            most = max(1, int(near.sum(-1).max()))
            return order[:, :most], near[:, :most]

        order, near = (
            by_distance() if system.observes_in_time else run.once("selection", by_distance)
        )
        usable = observation.present[..., order] & near
        first = usable.logical_not().argsort(stable=True)[..., : self.nearest]
        return order.expand_as(usable).gather(-1, first), usable.gather(-1, first)
