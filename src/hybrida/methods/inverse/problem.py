"""One inverse problem: its checked input, and the runs of its forward model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida.core.arrays import as_tensor, plain
from hybrida.core.black_box import NO_GRADIENT, BlackBox, opaque
from hybrida.core.covariance import Covariance, as_covariance
from hybrida.core.errors import DivergenceError, InputError
from hybrida.core.observation import Observation
from hybrida.methods.inverse.bounds import Bounds
from hybrida.methods.inverse.tapering import Taper
from hybrida.methods.inverse.valid_members import ValidMembers
from hybrida.numerics.random import Randomness


@dataclass(frozen=True)
class InverseProblem:
    """Find x with `forward`(x) near the data. Ensembles here are free of their `bounds`.

    `errors` draws errors of the data, as `Covariance.sample` does.
    """

    forward: Callable[[Tensor], Any]
    observation: Observation
    errors: Callable[[Tensor, Randomness], Tensor]
    bounds: Bounds | None
    taper: Taper | None
    generator: Randomness
    progress: Callable[[int], object] | None = None

    def confine(self, ensemble: Tensor) -> Tensor:
        """`ensemble` (..., members, n) in the user's terms."""
        return ensemble if self.bounds is None else self.bounds.confine(ensemble)

    def predict(
        self, ensemble: Tensor, valid: ValidMembers | None = None
    ) -> tuple[Tensor, ValidMembers]:
        """The data (..., members, m) that `ensemble` predicts, in float64, and who is left.

        A member fails if it predicts NaN or infinity for anything that was observed.
        """
        x = self.confine(ensemble)
        alive = finite_rows(x) if valid is None else finite_rows(x) & valid.alive
        predicted = self._run(x, ValidMembers(alive), first=valid is None)
        after = ValidMembers(alive & finite_rows(predicted.square()))
        if predicted.requires_grad and not isinstance(self.forward, BlackBox):
            # Masking cannot keep a failed run's NaN out of the gradient, so it must not be run.
            while plain(after.alive != alive).any():
                alive, predicted = after.alive, self._run(x, after)
                after = ValidMembers(alive & finite_rows(predicted.square()))
        if self.progress is not None:
            self.progress(1)
        return after.mask(predicted), after

    def perturbations(self, predicted: Tensor, valid: ValidMembers) -> Tensor:
        """Centred draws of the data's errors, in the shape of `predicted` (..., members, m)."""
        return valid.anomalies(self.errors(predicted, self.generator))

    def misfit(self, predicted: Tensor, valid: ValidMembers) -> Tensor:
        """The mean square (...) of the whitened departures, over members and data."""
        with torch.no_grad():
            squares = valid.mean_square(self.observation.departures(predicted))
            return squares / self.observation.present.sum(-1).clamp_min(1)

    def _run(self, x: Tensor, valid: ValidMembers, first: bool = False) -> Tensor:
        wanted = (*x.shape[:-1], self.observation.values.shape[-1])
        if isinstance(self.forward, BlackBox):  # which spends no run on a row of NaN
            x = x.masked_fill(~valid.alive.unsqueeze(-1), torch.nan)
            # If all fail at once the function is at fault; if all fail later, the step was.
            result = self.forward(x, size=None if first else wanted[-1])
        else:
            result = _call(self.forward, valid.stand_in(x))
        if result.shape != wanted:
            raise InputError(
                f"forward turned an ensemble of shape {tuple(x.shape)} into {tuple(result.shape)}, "
                f"but y has {wanted[-1]} data, so {wanted} is needed. Flatten times and places "
                "into the last axis; wrap a function of one member in hd.BlackBox."
            )
        present = self.observation.present.unsqueeze(-2)
        return torch.where(present, result.to(x.device, torch.float64), 0)


def _call(forward: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """Run `forward`, allowing for one that leaves torch without saying so."""
    version = None if x.is_inference() else x._version
    try:
        result = forward(x)
    except (TypeError, AttributeError, ValueError, IndexError, RuntimeError) as error:
        if "numpy() on Tensor that requires grad" in str(error):
            raise InputError(NO_GRADIENT.format(name="forward")) from error
        error.add_note(
            f"forward was given all members at once, as a tensor {tuple(x.shape)}. If it expects "
            "one member, or a numpy array, wrap it in hd.BlackBox."
        )
        raise
    if version is not None and x._version != version:
        raise InputError("forward overwrote the ensemble: start it with x = x.clone().")
    if not isinstance(result, Tensor | np.ndarray):
        raise InputError(f"forward must return a tensor or an array, not {type(result).__name__}.")
    result = as_tensor(result, "forward's result")
    return result if result.requires_grad else opaque(result, x, "forward")


def finite_rows(rows: Tensor) -> Tensor:
    """Which (..., members) of `rows` (..., members, k) are finite, without a copy of them."""
    return rows.detach().amax(-1).isfinite() & rows.detach().amin(-1).isfinite()


def check_progress(good: Tensor, what: str, remedy: str) -> None:
    """Raise for the first problem of the batch that is not `good` (...)."""
    if not plain(good).all():
        entry = tuple(plain(~good).nonzero()[0].tolist())
        raise DivergenceError(f"{what}{f' in batch entry {entry}' if entry else ''}. {remedy}")


def align(ensemble: Any, y: Any) -> tuple[Tensor, Tensor]:
    """Check `ensemble` and `y`, and bring them to one dtype and one batch shape."""
    ensemble = as_tensor(ensemble, "ensemble")
    y = as_tensor(y, "y") if isinstance(y, Tensor) else as_tensor(y, "y").to(ensemble)
    if y.device != ensemble.device:
        raise InputError(f"y is on {y.device}, the ensemble on {ensemble.device}. Move one.")
    if ensemble.ndim < 2 or ensemble.shape[-2] < 2 or not ensemble.numel():
        raise InputError(
            f"ensemble has shape {tuple(ensemble.shape)}, but must be (..., members, n) with at "
            "least 2 members; (members, 1) for one parameter."
        )
    if not finite_rows(ensemble).all():
        where = tuple((~ensemble.isfinite()).nonzero()[0].tolist())
        raise InputError(f"ensemble is NaN or infinite at {where}. Remove or redraw that member.")
    if y.ndim < 1 or not y.numel():
        raise InputError(f"y has shape {tuple(y.shape)}, but must be (..., m); (1,) for one datum.")
    if y.isinf().any():
        where = tuple(y.isinf().nonzero()[0].tolist())
        raise InputError(f"y is infinite at {where}. Mark what was not observed with NaN.")
    try:
        batch = np.broadcast_shapes(y.shape[:-1], ensemble.shape[:-2])  # torch's imports sympy
    except ValueError:
        raise InputError(
            f"The batch axes of y, {tuple(y.shape[:-1])}, do not fit those of the ensemble, "
            f"{tuple(ensemble.shape[:-2])}. All data of one problem lie along y's last axis."
        ) from None
    dtype = torch.promote_types(y.dtype, ensemble.dtype)
    return ensemble.to(dtype).expand(*batch, -1, -1), y.to(dtype).expand(*batch, -1)


def observed(y: Tensor, obs_noise: Any) -> tuple[Observation, Covariance]:
    """The data `y` (..., m) in float64, and their error covariance, checked against each other."""
    if obs_noise is None:
        raise InputError("obs_noise is needed: give the variance of the data's errors.")
    noise = as_covariance(obs_noise, "obs_noise").at(0)
    if noise.size not in (None, y.shape[-1]):
        raise InputError(f"obs_noise has size {noise.size}, but y has {y.shape[-1]} data.")
    observation = Observation.of(y.double(), noise)
    if not observation.whitener.log_det.isfinite().all():
        raise InputError(
            "obs_noise must be positive definite: give every datum a variance, and add a small "
            "diagonal to a smooth or low-rank covariance."
        )
    return observation, noise
