"""The iterative ensemble Kalman smoother of Bocquet and Sakov."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.methods.ensemble.inflation import MultiplicativeInflation, as_inflation
from hybrida.methods.ensemble.members import anomalies, inflate, rotate
from hybrida.methods.ensemble.sampling import Sampling
from hybrida.methods.ensemble.stacking import Stacked, at_last_row, measure_rows
from hybrida.methods.method import Run, Series
from hybrida.methods.windowed import Window, Windowed
from hybrida.numerics.matrices import identity, inverse_root
from hybrida.numerics.samples import moments


class Iterate(NamedTuple):
    """An ensemble in terms of the prior's anomalies, and the evidence of its linearisation.

    The mean has moved by `weights` (..., 1, members) prior standard deviations. `transform` and
    its `inverse` (..., members, members) shape the anomalies. `log_likelihood` is (..., 1, 1).
    """

    weights: Tensor
    transform: Tensor
    inverse: Tensor
    log_likelihood: Tensor


def gauss_newton_step(iterate: Iterate, predicted: Tensor, observation: Observation) -> Iterate:
    """The next iterate, given what the current one's members predict, (..., members, m).

    The regression of the predictions on the members stands in for the tangent model.
    """
    members = predicted.shape[-2]
    departures = observation.departures(predicted).double()
    spread = iterate.inverse @ anomalies(departures) * -((members - 1) ** -0.5)
    innovation = departures.mean(-2, keepdim=True) + iterate.weights @ spread
    precision = identity(members, spread) + spread @ spread.mT
    transform, log_det = inverse_root(precision)
    half = innovation @ spread.mT @ transform
    squares = innovation.square().sum((-2, -1)) - half.square().sum((-2, -1))
    log_likelihood = observation.log_density(squares, log_det)[..., None, None]
    return Iterate(half @ transform, transform, precision @ transform, log_likelihood)


class IEnKS(Windowed):
    """The iterative EnKS: Gauss-Newton in the ensemble's span, over a sliding window.

    Each iteration reruns the members through the window, so no adjoint is needed. With model
    noise, each member's own draws are updated along with its first state. `filter_mean` is the
    estimate of a row when it was newest. The gradient is that of the iterations as they ran.

    Args:
        members: The ensemble's size. An iteration costs O(members^3) besides the model runs.
        lag: The window holds lag + 1 rows.
        inflation: A factor on the spread at the start of each window.
        shift: Rows from one window to the next, up to lag + 1.
        iterations: The most Gauss-Newton steps in a window.
        tolerance: Stop once the mean moves by less than this many prior standard deviations.
        rotate, keep_ensemble, sampling: As for `EnsembleFilter`.
    """

    needs_repeatable_model = True

    def __init__(
        self,
        members: int,
        lag: int = 1,
        inflation: Tensor | float | MultiplicativeInflation = 1.0,
        *,
        shift: int = 1,
        iterations: int = 10,
        tolerance: float = 1e-2,
        rotate: bool = False,
        keep_ensemble: bool = False,
        sampling: Sampling | None = None,
    ) -> None:
        super().__init__(check_count("lag", lag, 0) + 1, shift)
        self.members = check_count("members", members, 2, "one member has no spread")
        self.inflation = as_inflation(inflation)
        if not isinstance(self.inflation, MultiplicativeInflation):
            raise InputError("IEnKS takes a factor or a MultiplicativeInflation as its inflation.")
        self.iterations = check_count("iterations", iterations)
        self.tolerance = check_positive("tolerance", tolerance)
        self.rotate = rotate
        self.keep_ensemble = keep_ensemble
        self.sampling = sampling or Sampling()

    def start(self, run: Run) -> Belief:
        mean = run.prior_mean.unsqueeze(-2)
        ensemble = mean.expand(*mean.shape[:-2], self.members, -1)
        ensemble = ensemble + self.sampling(run.system.prior.cov, ensemble, run.generator)
        return {"ensemble": ensemble, "noise": ensemble[..., :0]}

    def analyse(self, run: Run, belief: Belief, window: Window) -> tuple[Belief, Series]:
        system, n = run.system, run.system.n
        observation = Stacked.from_rows(window.observations)
        observed, fresh = observation.any[..., None, None], len(window.observations)
        factor = torch.where(observed, self.inflation().to(run.y), 1)
        first = inflate(belief["ensemble"], factor)
        # The unknowns: the first state, then the noise of each step, if there is any.
        prior = self._with_noise(run, torch.cat([first, belief["noise"]], dim=-1), window)

        def trajectory(unknowns: Tensor) -> list[Tensor]:
            x, *noise = unknowns.split(n, dim=-1)
            states = [x]
            for k in range(window.length - 1):
                x = system.step(states[-1], window.start + k)
                states.append(x + noise[k] if noise else x)
            return states

        unknowns, states = prior, trajectory(prior)
        forecast = torch.stack(states, dim=-3)
        eye = identity(self.members, prior.double())
        iterate = Iterate(torch.zeros_like(eye[:1]), eye, eye, prior.new_zeros(1, 1))
        done = torch.zeros_like(observed)
        for _ in range(self.iterations):
            predicted = measure_rows(system, states[-fresh:], observation.times[0])
            step = gauss_newton_step(iterate, predicted, observation)
            change = (step.weights - iterate.weights).detach().norm(dim=-1, keepdim=True)
            # A finished problem stands still, so that its result does not depend on the others.
            iterate = Iterate(
                *(torch.where(done, a, b) for a, b in zip(iterate, step, strict=True))
            )
            done = done | (change < self.tolerance)
            mixture = iterate.transform - eye + iterate.weights * (self.members - 1) ** -0.5
            unknowns = prior + mixture.to(prior.dtype) @ anomalies(prior)
            states = trajectory(unknowns)
            if not done.is_meta and done.all():
                break

        series = self._report(run, window, forecast, torch.stack(states, dim=-3))
        series["log_likelihoods"] = at_last_row(iterate.log_likelihood[..., 0, 0], window.length)
        series["converged"] = done[..., 0].expand(series["log_likelihoods"].shape)
        if fresh < self.shift:  # this window will be fitted again
            return belief, series
        if window.advance == window.length:
            states.append(self._step_out(run, states[-1], window.start + window.length - 1))
        joint = torch.cat([states[window.advance], unknowns[..., (window.advance + 1) * n :]], -1)
        if self.rotate:
            joint = torch.where(observed, rotate(joint, run.generator), joint)
        return {"ensemble": joint[..., :n], "noise": joint[..., n:]}, series

    def _with_noise(self, run: Run, unknowns: Tensor, window: Window) -> Tensor:
        """Append draws of the model noise for the steps that are new to this window."""
        noise, n = run.system.model_noise, run.system.n
        if noise is None:
            return unknowns
        steps = range(window.start + unknowns.shape[-1] // n - 1, window.start + window.length - 1)
        draws = [self.sampling(noise.at(time), unknowns[..., :n], run.generator) for time in steps]
        return torch.cat([unknowns, *draws], dim=-1)

    def _step_out(self, run: Run, ensemble: Tensor, time: int) -> Tensor:
        """Advance from a window's last row to the first of one that does not overlap it."""
        ensemble, noise = run.system.step(ensemble, time), run.system.model_noise
        if noise is None:
            return ensemble
        return ensemble + self.sampling(noise.at(time), ensemble, run.generator)

    def _report(self, run: Run, window: Window, forecast: Tensor, analysis: Tensor) -> Series:
        """The series of a window, from its ensembles (..., length, members, n)."""
        seen = measure_rows(run.system, forecast.unbind(-3), window.start)
        predicted = seen.unflatten(-1, (window.length, -1)).transpose(-3, -2)
        series = {"ensemble": analysis} if self.keep_ensemble else {}
        for prefix, each in (("", analysis), ("forecast_", forecast), ("predicted_", predicted)):
            series[f"{prefix}mean"], series[f"{prefix}var"] = moments(each)
        return series
