"""The Kalman filter and smoother for large states of which each row observes a small part."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.core.capacity import require_room
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.operators import Identity, Selection
from hybrida.methods.filter import Filter
from hybrida.methods.kalman.backward import Cycle, keep, smooth
from hybrida.methods.kalman.filter import KalmanFilter
from hybrida.methods.kalman.update import has_exact_observations
from hybrida.methods.method import Run, Series
from hybrida.methods.sharpness import sharpness
from hybrida.numerics.derivatives import Linearisation, value_and_jacobian
from hybrida.numerics.matrices import cholesky, cholesky_log_det, identity, matvec, symmetrise
from hybrida.numerics.transforms import transformed


class _Innovation(NamedTuple):
    """A row's p values, whitened by their predicted covariance.

    `departure` is (..., p). `slope` and `links` (..., p, n) are their derivative with respect to
    the state, and their covariance with it.
    """

    departure: Tensor
    slope: Tensor
    links: Tensor


class SparseKalmanFilter(KalmanFilter):
    """The estimates of `KalmanFilter`, without a product of two n x n matrices.

    A row with p observed values costs O(p n^2), and the tangent model on 2 n vectors. That pays
    where the dynamics is cheap and the operator selects variables, as for a gappy field. The
    covariance is updated by subtraction, which loses digits where an observation is far sharper
    than its forecast. Such a run is done again in the square-root form of `KalmanFilter`.
    """

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        if not (transformed() or has_exact_observations(run)):
            first = belief and {"mean": belief["mean"], "cov": belief["cov"]}
            series, last = Filter.assimilate(self, run, first)
            if run.y.is_meta or not sharpness(run, series) > self._sharpest(run.y.dtype):
                return series, last
            run = replace(run, progress=lambda rows: None)
        working, per_row = self.matrices(run.system.n, run.y.shape[-1])[0], self._kept_by_row
        require_room(
            8
            * (
                working * run.y[..., 0, 0].numel()
                + per_row * run.system.n**2 * run.y[..., 0].numel()
            ),
            f"{type(self).__name__} with observations this much sharper than their forecasts",
            "Narrow the prior, raise obs_noise, or use float64.",
            run.y.device,
        )
        return super().assimilate(replace(run, _kept={"square roots": True}), belief)

    _kept_by_row = 0
    """The n x n matrices that the square-root form keeps of each row."""

    def _sharpest(self, dtype: torch.dtype) -> float:
        """The largest ratio of a forecast's variance to its observation's that leaves digits."""
        return 1e8 if dtype == torch.float64 else 1e4

    def start(self, run: Run) -> Belief:
        if run.once("square roots", bool):
            return super().start(run)
        mean = run.prior_mean
        return {"mean": mean, "cov": run.system.prior.cov.dense(mean).expand(*mean.shape, -1)}

    def report(self, belief: Belief) -> Series:
        if "root" in belief:
            return super().report(belief)
        # A copy: a view of the diagonal would keep every covariance of the run in memory.
        return {"mean": belief["mean"], "var": belief["cov"].diagonal(dim1=-2, dim2=-1).clone()}

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        if "root" in belief:
            return super().forecast(run, belief, time)
        mean, linear = _linearise(run, belief["mean"], belief["cov"], time)
        cov = symmetrise(linear.tangent(linear.tangent(belief["cov"]).mT))
        if (noise := run.system.model_noise) is not None:
            now = noise.at(time)
            cov = cov + (
                run.once("noise", lambda: now.dense(mean)) if now is noise else now.dense(mean)
            )
        return {"mean": mean, "cov": cov}

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        if "root" in belief:
            return super().analyse(run, belief, observation)
        return self._update(run, belief, observation)[:2]

    def _update(
        self, run: Run, belief: Belief, observation: Observation
    ) -> tuple[Belief, Series, _Innovation]:
        mean, system, time = belief["mean"], run.system, observation.time
        factor = torch.where(observation.any, self.inflation().to(mean), 1)
        cov = belief["cov"] * factor[..., None, None].square()
        if isinstance(system.observe, Identity | Selection) and not system.angles:
            predicted, var = system.measure(mean), system.measure(cov.diagonal(0, -2, -1).clone())
            columns = run.once("operator", lambda: system.measure(identity(cov.shape[-1], cov)))
        else:
            predicted, jacobian = value_and_jacobian(lambda x: system.measure(x, time), mean)
            columns, var = jacobian.mT, (jacobian @ cov * jacobian).sum(-1)
        # A batch is padded to its fullest row with missing entries, which whitening has made zero.
        most = run.once("fullest", lambda: _fullest(run.y))[time - run.start]
        kept = (~observation.present).argsort(stable=True)[..., :most]
        departure, slope = (
            rows.gather(-1, kept.unsqueeze(-2).expand(*rows.shape[:-1], -1)).mT
            for rows in (
                observation.departures(predicted.unsqueeze(-2)),
                observation.whiten(columns),
            )
        )
        links = slope @ cov
        among = links.double() @ slope.mT.double()
        root = cholesky(identity(among.shape[-1], among) + among)
        sides = torch.cat([departure, slope, links], -1).double()
        white = torch.linalg.solve_triangular(root, sides, upper=False).to(cov)
        departure, (slope, links) = white[..., 0], white[..., 1:].chunk(2, -1)
        evidence = observation.log_density(departure.square().sum(-1), cholesky_log_det(root))
        return (
            {"mean": mean + matvec(links.mT, departure), "cov": cov - links.mT @ links},
            {"predicted_mean": predicted, "predicted_var": var, "log_likelihoods": evidence},
            _Innovation(departure, slope, links),
        )


class SparseKalmanSmoother(SparseKalmanFilter):
    """The estimates of `KalmanSmoother`, at one product of two n x n matrices a row.

    It keeps O(sqrt(T) n^2) numbers: the backward pass filters each stretch of rows a second time.
    """

    _kept_by_row = 10

    def _sharpest(self, dtype: torch.dtype) -> float:
        return 1e5 if dtype == torch.float64 else 1e4  # the backward pass squares the loss

    def _keep(self, run: Run, cycle: Cycle) -> Series:
        return keep(run, cycle)

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        row = observation.time - run.start
        if "root" not in belief and row % math.isqrt(run.y.shape[-2]) == 0:
            _marks(run).append((row, belief))
        return super().analyse(run, belief, observation)

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        if "root" in belief:
            return smooth(run, super().finish(run, series, belief))[0]
        # The slope and curvature of the later rows' log-likelihood, about the next forecast.
        pull, curvature = torch.zeros_like(belief["mean"]), torch.zeros_like(belief["cov"])
        rows = list(run.observations())
        means: list[Tensor] = []
        variances = []
        for first, forecast in reversed(_marks(run)):
            stretch, rows = self._replay(run, forecast, rows[first:]), rows[:first]
            for time, analysis, (departure, slope, links) in reversed(stretch):
                mean, cov = analysis["mean"], analysis["cov"]
                if means:
                    linear = _linearise(run, mean, curvature + pull.unsqueeze(-1), time)[1]
                    curvature = symmetrise(linear.adjoint(linear.adjoint(curvature).mT))
                    pull = linear.adjoint(pull.unsqueeze(-2).expand_as(cov))[..., 0, :]
                means.append(mean + matvec(cov, pull))
                variances.append(cov.diagonal(0, -2, -1) - (cov @ curvature * cov).sum(-1))
                pull = pull + matvec(slope.mT, departure - matvec(links, pull))
                bent = links @ curvature
                half = slope.mT @ ((slope + bent @ links.mT @ slope) / 2 - bent)
                curvature = curvature + half + half.mT
        return series | {
            "filter_mean": series["mean"],
            "mean": torch.stack(means[::-1], dim=-2),
            "var": torch.stack(variances[::-1], dim=-2),
        }

    def _replay(
        self, run: Run, belief: Belief, rows: list[Observation]
    ) -> list[tuple[int, Belief, _Innovation]]:
        """Each of `rows` analysed again, from the forecast `belief` of the first."""
        steps: list[tuple[int, Belief, _Innovation]] = []
        for row in rows:
            belief = self.forecast(run, belief, row.time - 1) if steps else belief
            belief, _, innovation = self._update(run, belief, row)
            steps.append((row.time, belief, innovation))
        return steps


def _fullest(y: Tensor) -> list[int]:
    """For each row of `y` (..., T, m), the most values present in any batch entry; at least 1."""
    return (~y.isnan()).sum(-1).reshape(-1, y.shape[-2]).amax(0).clamp(min=1).tolist()


def _marks(run: Run) -> list[tuple[int, Belief]]:
    """The rows at which the smoother's stretches begin, and their forecasts."""
    return run.once("marks", list)


def _linearise(run: Run, mean: Tensor, cov: Tensor, time: int) -> tuple[Tensor, Linearisation]:
    """The next state (..., n), and the dynamics linearised for the n rows of `cov` at once."""
    value = run.system.step(mean.unsqueeze(-2), time).squeeze(-2)
    copies = mean.unsqueeze(-2).expand(*mean.shape, -1)
    tracked = value.requires_grad or (cov.requires_grad and torch.is_grad_enabled())
    return value, Linearisation(lambda x: run.system.step(x, time), copies, tracked)
