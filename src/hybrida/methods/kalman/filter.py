"""The Kalman filter, extended by autograd Jacobians where the system is nonlinear."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.parameters import Positive
from hybrida.methods.filter import Filter
from hybrida.methods.kalman.backward import Cycle
from hybrida.methods.kalman.lanes import by_lanes, lanes_pay
from hybrida.methods.kalman.linear import Part, linearise
from hybrida.methods.kalman.parallel import blocks, in_blocks, scan_serves
from hybrida.methods.kalman.steady import filter_linear
from hybrida.methods.kalman.update import (
    check_exact_observations,
    noise_root,
    stack,
    update,
    variances,
)
from hybrida.methods.method import Run, Series
from hybrida.numerics.factors import covariance_root, triangularise
from hybrida.numerics.matrices import symmetrise
from hybrida.numerics.transforms import tracked, transformed

_STEPS = ("cycle", "forecast", "analyse", "report")


class KalmanFilter(Filter):
    """The exact filter of a linear Gaussian system, and the extended filter of any other.

        forecast:  x <- f(x),                 P <- A P A^T + Q
        analysis:  x <- x + K (y - h(x)),     P <- P - K H P,     K = P H^T (H P H^T + R)^-1

    P is carried as a square root, so a very wide prior and `obs_noise=0` are both safe. A row costs
    O((n + m)^3). A long record of a small system is filtered many rows at a time: by a parallel
    scan if it is declared linear, as by `Affine`. The state's `belief` holds the last `mean` and
    `cov`.

    Args:
        inflation: Scales the forecast's standard deviations before each analysis.
    """

    exact_observations = needs_repeatable_model = True
    differentiates: tuple[str, ...] = ("dynamics", "observe")

    def __init__(self, inflation: Tensor | float = 1.0) -> None:
        super().__init__()
        self.inflation = Positive("inflation", inflation)

    def matrices(self, n: int, m: int) -> tuple[int, int]:
        return 6 * n * n + 3 * n * m + 2 * m * min(m, 4 * n), 0

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        belief = belief and {"mean": belief["mean"], "root": _root_of(belief)}
        series, belief = super().assimilate(run, belief)
        return series, belief | {"cov": _square(belief["root"]).to(belief["mean"].dtype)}

    def filter_rows(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        if self._runs_as_written("propagate") and scan_serves(run) and self._inflation(run) is None:
            return filter_linear(self, run, belief)
        if self.compiled is not True and self._runs_as_written() and lanes_pay(run):
            return in_blocks(self, run, belief, by_lanes)
        return super().filter_rows(run, belief)

    def beliefs(self, run: Run) -> Iterator[Belief]:
        too_large = run.prior_mean.numel() * run.system.n > 2**16  # to keep a block of roots
        if too_large or not self._runs_as_written():
            yield from super().beliefs(run)
            return
        keeper, belief = copy.copy(self), None
        vars(keeper)["_keep"] = lambda run, cycle: {"root": cycle.analysis["root"]}
        for rows in blocks(run):
            part = replace(run, y=run.y[..., rows, :], start=run.start + rows.start, _kept={})
            series, belief = keeper._natively(part, belief) or keeper.filter_rows(part, belief)
            yield {"mean": series["mean"], "root": series["root"]}

    def _runs_as_written(self, *more: str) -> bool:
        """Whether its steps are this class's own, which take many rows at once and keep nothing."""
        own = all(getattr(type(self), k) is getattr(KalmanFilter, k) for k in _STEPS + more)
        return own and vars(self).keys().isdisjoint(_STEPS + more)

    def start(self, run: Run) -> Belief:
        mean = run.prior_mean
        root = noise_root(run, "prior", run.system.prior.cov, mean)
        return {"mean": mean, "root": root.expand(*mean.shape, -1)}

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        mean, root, noise = belief["mean"], belief["root"], run.system.model_noise
        if root.shape[-2] > root.shape[-1]:  # a forecast of a forecast
            root = triangularise(root)
        mean, root, _, slope = self.propagate(run, "dynamics", mean, root, time)
        kept = {} if slope is None else {"slope": slope}
        if noise is None:
            return {"mean": mean, "root": root} | kept
        kept["noise"] = noise_root(run, "model_noise", noise.at(time), mean)
        return {"mean": mean, "root": stack(root, kept["noise"])} | kept

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        mean, root, time = belief["mean"], belief["root"], observation.time
        if (factor := self._inflation(run)) is not None:
            factor = observation.where_any(factor, 1)
            root = root * factor
        predicted, responses, root, slope = self.propagate(run, "observe", mean, root, time)
        change, root, fit = update(run, root, predicted, responses, observation)
        analysis = {"mean": (mean + change).to(mean.dtype), "root": root}
        return analysis, fit | self._keep(
            run, Cycle(belief, analysis, observation, fit, slope, factor)
        )

    def propagate(
        self, run: Run, part: Part, mean: Tensor, root: Tensor, time: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Pass N(`mean`, `root`^T `root`) through `part` of the system.

        Returns:
            The output's mean (..., q). The columns (..., k, q) and (..., k, n) of a joint root of
            the output and the input. The transposed Jacobian (..., n, q), if there is one.
        """
        value, slope = linearise(run, part, mean, time)
        return value, root @ slope, root, slope

    def report(self, belief: Belief) -> Series:
        mean = belief["mean"]
        return {"mean": mean, "var": variances(belief["root"]).to(mean.dtype)}

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        check_exact_observations(run, series)
        return series

    def _inflation(self, run: Run) -> Tensor | None:
        """The factor in float64, or None if it does nothing."""

        def look() -> Tensor | None:
            factor = self.inflation().to(run.y.device, torch.float64)
            idle = not (tracked(factor) or factor.is_meta) and bool((factor == 1).all())
            return None if idle else factor

        return run.once("inflation", look)

    def _keep(self, run: Run, cycle: Cycle) -> Series:
        """What a smoother keeps of each cycle."""
        return {}


def _square(root: Tensor) -> Tensor:
    return symmetrise(root.mT @ root)


def _root_of(belief: Belief) -> Tensor:
    """The root of a state's `cov`: its own, which has more digits, unless `cov` was changed."""
    root, cov = belief.get("root"), belief.get("cov")
    if root is not None and (cov is None or transformed() or root.is_meta):
        return root.double()
    assert cov is not None
    if root is not None and root.requires_grad >= cov.requires_grad:
        std = variances(root.detach()).sqrt().unsqueeze(-2)
        room = 100 * torch.finfo(cov.dtype).eps * std * std.mT + torch.finfo(cov.dtype).tiny
        if ((_square(root.detach()) - cov.detach()).abs() <= room).all():
            return root.double()
    return covariance_root(cov.double())
