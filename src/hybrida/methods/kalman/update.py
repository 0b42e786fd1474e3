"""The Kalman update in square-root form, which the whole family shares.

A covariance is held in float64 as a root: rows G (..., k, n) with P = G^T G. Roots are stacked and
turned by orthogonal steps, and never squared or subtracted. No variance can turn negative, and a
wide prior or a sharp observation costs half the digits that it would cost P itself (Kailath, Sayed
and Hassibi, "Linear Estimation", chapter 12).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrida.core.arrays import plain
from hybrida.core.covariance import Covariance, Diagonal, Scaled
from hybrida.core.errors import InputError
from hybrida.core.observation import Observation
from hybrida.methods.method import Run, Series
from hybrida.numerics.factors import (
    FLOOR,
    covariance_root,
    divide,
    triangularise,
    variance_root,
)
from hybrida.numerics.gram import ridge
from hybrida.numerics.matrices import identity, matvec, symmetrise
from hybrida.numerics.transforms import in_torch_func

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class Conditioned(NamedTuple):
    """The blocks of a joint root [[`factor`, `links`], [0, `root`]] of observations and a state.

    `factor` (..., m, m) is the triangular root of the observations' covariance. A residual r moves
    the state's mean by r `factor`^-1 `links`, and leaves it with `root` (..., n, n).
    """

    factor: Tensor
    links: Tensor
    root: Tensor

    @staticmethod
    def of(joint: Tensor, m: int) -> "Conditioned":
        """From any root `joint` (..., k, m + n) of m observations and then the state."""
        sizes = [m, joint.shape[-1] - m]
        top, bottom = triangularise(joint, m).split_with_sizes(sizes, -2)
        factor, links = top.split_with_sizes(sizes, -1)
        return Conditioned(factor, links, bottom[..., m:])


def condition(root: Tensor, responses: Tensor, noise: Tensor | None = None) -> Conditioned:
    """Condition u `root` (..., k, n) on u `responses` (..., k, m) plus noise, for u ~ N(0, I).

    `noise` (..., j, m) is the root of the noise's covariance, by default the identity.
    """
    n, m = root.shape[-1], responses.shape[-1]
    noise = identity(m, root) if noise is None else noise
    return Conditioned.of(stack(torch.cat([responses, root], -1), pad(noise, (0, n))), m)


def stack(first: Tensor, *others: Tensor) -> Tensor:
    """The root of a sum of covariances: their roots, one below another. `first` sets the batch."""
    batch = first.shape[:-2]
    rest = (x if x.shape[:-2] == batch else x.expand(*batch, -1, -1) for x in others)
    return torch.cat([first, *rest], -2)


def variances(root: Tensor) -> Tensor:
    """The diagonal (..., n) of the covariance with this `root` (..., k, n)."""
    return (root * root).sum(-2)


def update(
    run: Run, root: Tensor, predicted: Tensor, responses: Tensor, observation: Observation
) -> tuple[Tensor, Tensor, Series]:
    """Condition u `root` on a row whose exact value is `predicted` (..., m) + u `responses`.

    Costs O((n + m)^3), or linear time in m where the row has many more values than `root` rows.

    Returns:
        The change (..., n) of the mean, the new root (..., n, n), and the row's fit.
    """
    (k, m), centre, dtype = responses.shape[-2:], predicted.unsqueeze(-2), run.y.dtype
    fit = {"predicted_mean": predicted.to(dtype), "predicted_var": variances(responses).to(dtype)}
    if m > 2 * k and not has_exact_observations(run):
        solution = ridge(observation.whiten(responses), observation.departures(centre).double())
        evidence = observation.log_density(solution.squares, solution.log_det)
        posterior = triangularise(divide(root.mT, solution.factor).mT)
        fit["log_likelihoods"] = evidence.to(dtype)
        return (solution.weights @ root).squeeze(-2), posterior, fit
    present = observation.present.unsqueeze(-2)
    factor, links, root = condition(root, responses * present, _errors(run, observation))
    white = divide(observation.residuals(centre).double() * present, factor)
    pivots = factor.diagonal(0, -2, -1)
    terms = pivots.log().unsqueeze(-2).addcmul(white, white, value=0.5)
    fit["log_likelihoods"] = -terms.add(present, alpha=_HALF_LOG_TWO_PI).sum((-2, -1)).to(dtype)
    if has_exact_observations(run):
        fit["surprise_std"] = pivots
    return (white @ links).squeeze(-2), root, fit


def noise_root(run: Run, name: str, noise: Covariance, like: Tensor) -> Tensor:
    """The root (..., n, n) of `noise`. It is worked out anew only if `name`'s noise has changed."""
    if isinstance(noise, Scaled):
        return noise_root(run, name, noise.base, like) * noise.scale.double().unsqueeze(-2)
    kept: list[tuple[Covariance, Tensor]] = run.once(("root", name), list)
    if not kept or kept[0][0] is not noise:
        if isinstance(noise, Diagonal):
            kept[:] = [(noise, variance_root(noise.diagonal(like.double())).diag_embed())]
        else:
            kept[:] = [(noise, covariance_root(noise.dense(like.double())))]
    return kept[0][1]


def _errors(run: Run, observation: Observation) -> Tensor:
    """The root (..., j, m) of a row's errors, with unit errors of their own where it has gaps."""
    noise, present = run.system.obs_noise.at(observation.time), observation.present.unsqueeze(-2)
    root = noise_root(run, "obs_noise", noise, observation.values)
    eye = run.once("unit errors", lambda: identity(root.shape[-1], root))
    if isinstance(noise, Diagonal):
        return torch.where(present, root, eye)
    return torch.cat([root * present, eye * ~present], -2)


def has_exact_observations(run: Run) -> bool:
    """Whether `obs_noise` has a variance of zero at any row of `run`."""

    def look() -> bool:
        noise, like = run.system.obs_noise, run.y[..., 0, :]
        rows = range(run.start, run.start + (run.y.shape[-2] if noise.varies else 1))
        least = torch.stack([noise.at(time).diagonal(like).amin() for time in rows]).amin()
        return not least.is_meta and bool(plain(least == 0).any())

    return run.once("exact observations", look)


def check_exact_observations(run: Run, series: Series) -> None:
    """Refuse an observation without error of what was already known exactly: it has no density."""
    std = series.pop("surprise_std", None)
    if std is None or in_torch_func():
        return
    widest = series["predicted_var"].detach().double().cummax(-2).values.sqrt()
    known = (std <= 1e-14 * widest + 1e3 * FLOOR) & ~run.y.isnan()
    if known.any():
        time, *_, column = known.movedim(-2, 0).nonzero()[0].tolist()
        raise InputError(
            f"obs_noise is zero for observation {column} at time {run.start + time}, but the model "
            "and the values before it already fix that value exactly. Give it an error variance, "
            "add model_noise, or mark it as missing."
        )


class KalmanAnalysis(NamedTuple):
    """The posterior `mean` (..., n) and `cov` (..., n, n), and the row's `log_likelihood` (...).

    Also that likelihood's `score` (..., n) and `information` (..., n, n) with respect to the
    forecast mean, and `retained` = I - K H (..., n, n).
    """

    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor
    score: Tensor
    information: Tensor
    retained: Tensor


def kalman_analysis(
    mean: Tensor, cov: Tensor, predicted: Tensor, jacobian: Tensor, observation: Observation
) -> KalmanAnalysis:
    """Condition N(`mean`, `cov`) on one row of observations, in float64 and square-root form.

    Args:
        mean, cov: The forecast, (..., n) and (..., n, n).
        predicted: The observed mean, (..., m).
        jacobian: The operator's slope H, (..., m, n).
        observation: The row, whose errors must have positive variances.
    """
    slope, root = observation.whiten(jacobian.mT.double()), covariance_root(cov.double())
    responses = root @ slope
    factor, links, root = condition(root.expand(*responses.shape[:-1], -1), responses)
    white = divide(observation.departures(predicted.unsqueeze(-2)).double(), factor).squeeze(-2)
    slope, log_det = divide(slope, factor), 2 * factor.diagonal(0, -2, -1).log().sum(-1)
    parts = (
        mean + matvec(links.mT, white),
        symmetrise(root.mT @ root),
        observation.log_density(white.square().sum(-1), log_det),
        matvec(slope, white),
        slope @ slope.mT,
        identity(mean.shape[-1], root) - (slope @ links).mT,
    )
    return KalmanAnalysis(*(part.to(mean.dtype) for part in parts))
