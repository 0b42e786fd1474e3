"""The iterative ensemble Kalman smoother of Bocquet and Sakov."""

import torch
from torch import Tensor

from hybrida.core.arrays import plain
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.methods.ensemble.domains import Domains, localise
from hybrida.methods.ensemble.inflation import MultiplicativeInflation, as_inflation
from hybrida.methods.ensemble.local import in_chunks, local_likelihood
from hybrida.methods.ensemble.localization import CorrelationCutoff, Taper, check_localization
from hybrida.methods.ensemble.members import anomalies, inflate, rotate
from hybrida.methods.ensemble.sampling import Sampling
from hybrida.methods.ensemble.stacking import Stacked, at_last_row, measure_rows
from hybrida.methods.method import Run, Series
from hybrida.methods.sharpness import warn_if_too_sharp
from hybrida.methods.windowed import Window, Windowed
from hybrida.numerics.gram import least_cost
from hybrida.numerics.matrices import identity, inverse_root
from hybrida.numerics.samples import centred, moments


def gauss_newton_step(
    iterate: Tensor, spread: Tensor, departure: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The next iterate. The regression of predictions on members stands in for the tangent model.

    Args:
        iterate: An ensemble in terms of the prior's anomalies, (..., 1 + 2 members, members): the
            mean's move in standard deviations, the transform of the anomalies, and its inverse.
        spread, departure: What that ensemble predicts, whitened, as the root (..., m, members) of
            a covariance and the departure (..., m, 1) of the mean.

    Returns:
        The iterate, and the squares and log-determinant (...) in this linearisation's evidence.
    """
    weights, _, inverse = _parts(iterate)
    spread = inverse @ spread.mT
    innovation = departure.mT + weights @ spread
    precision = identity(spread.shape[-2], spread) + spread @ spread.mT
    transform, log_det = inverse_root(precision)
    weights = innovation @ spread.mT @ transform @ transform
    squares = least_cost(weights, spread, innovation)
    return torch.cat([weights, transform, precision @ transform], -2), squares, log_det


def _parts(iterate: Tensor) -> tuple[Tensor, ...]:
    return iterate.split_with_sizes([1, iterate.shape[-1], iterate.shape[-1]], -2)


class IEnKS(Windowed):
    """The iterative EnKS: Gauss-Newton in the ensemble's span, over a sliding window.

    Each iteration reruns the members through the window, so no adjoint is needed. With model
    noise, each member's own draws are updated along with its first state. `filter_mean` is the
    estimate of a row when it was newest. The gradient is that of the iterations as they ran.

    Args:
        members: The ensemble's size. An iteration costs O(members^3) besides the model runs.
        lag: The window holds lag + 1 rows.
        inflation: A factor on the spread at the start of each window.
        localization: A taper of distance. Each place then iterates on the observations near it
            (Bocquet 2016), so the taper must cover how far a signal travels within the window.
        shift: Rows from one window to the next, up to lag + 1.
        iterations: The most Gauss-Newton steps in a window.
        tolerance: Stop once the mean moves by less than this many prior standard deviations.
        rotate, keep_ensemble, sampling, tile: As for `EnsembleFilter`.
    """

    needs_repeatable_model = True

    def __init__(
        self,
        members: int,
        lag: int = 1,
        inflation: Tensor | float | MultiplicativeInflation = 1.0,
        localization: Taper | None = None,
        *,
        shift: int = 1,
        iterations: int = 10,
        tolerance: float = 1e-2,
        rotate: bool = False,
        keep_ensemble: bool = False,
        sampling: Sampling | None = None,
        tile: float | None = None,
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
        if isinstance(localization, CorrelationCutoff):
            raise InputError("IEnKS localises by distance: give it a taper such as GaspariCohn.")
        self.localization = check_localization(localization)
        self.tile = None if tile is None else check_positive("tile", tile)

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        series, belief = super().assimilate(run, belief)
        warn_if_too_sharp(self, run, series)
        return series, belief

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
        # Each domain has an iterate of its own. Without localisation there is one domain.
        iterate = torch.cat([torch.zeros_like(eye[:1]), eye, eye]).unsqueeze(0)
        done, evidence = torch.zeros_like(observed), None
        for _ in range(self.iterations):
            predicted = measure_rows(system, states[-fresh:], observation.times[0])
            departures = observation.departures(predicted).double()
            centre, deviations = centred(departures)
            table = torch.cat([deviations * -((self.members - 1) ** -0.5), centre], -2).mT
            if (domains := self._domains(run, predicted, observation)) is None:
                parts = table.unsqueeze(-3).split_with_sizes([self.members, 1], -1)
                step, squares, log_det = gauss_newton_step(iterate, *parts)
                found = observation.log_density(squares[..., 0], log_det[..., 0])
                evidence = found if evidence is None else evidence.where(done[..., 0, 0], found)
            else:
                if evidence is None:  # the prior's: later linearisations differ by domain
                    evidence = local_likelihood(table, observation, domains)
                each = iterate.expand(*table.shape[:-2], domains.count, -1, -1)
                step = in_chunks(lambda *x: gauss_newton_step(*x)[0], each, table, domains.chunks)
            change = (step - iterate)[..., :1, :].detach().norm(dim=-1).amax(-2, keepdim=True)
            # A finished problem stands still, so that its result does not depend on the others.
            iterate = torch.where(done.unsqueeze(-1), iterate, step)
            done = done | (change < self.tolerance)
            weights, transform, _ = _parts(iterate)
            mixture = (transform - eye + weights * (self.members - 1) ** -0.5).to(prior.dtype)
            if domains is None:
                unknowns = prior + mixture.squeeze(-3) @ anomalies(prior)
            else:
                unknowns = prior + domains.join(domains.split(anomalies(prior)) @ mixture.mT)
            states = trajectory(unknowns)
            if not done.is_meta and plain(done).all():
                break

        assert evidence is not None
        series = self._report(run, window, forecast, torch.stack(states, dim=-3))
        series["log_likelihoods"] = at_last_row(evidence, window.length)
        series["converged"] = done[..., 0].expand(series["log_likelihoods"].shape)
        if fresh < self.shift:  # this window will be fitted again
            return belief, series
        if window.advance == window.length:
            states.append(self._step_out(run, states[-1], window.start + window.length - 1))
        joint = torch.cat([states[window.advance], unknowns[..., (window.advance + 1) * n :]], -1)
        if self.rotate:
            joint = torch.where(observed, rotate(joint, run.generator), joint)
        return {"ensemble": joint[..., :n], "noise": joint[..., n:]}, series

    def _domains(self, run: Run, predicted: Tensor, observation: Observation) -> Domains | None:
        if self.localization is None:
            return None
        domains = localise(run, predicted, observation, self.localization, True, self.tile, True)
        assert isinstance(domains, Domains)
        return domains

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
