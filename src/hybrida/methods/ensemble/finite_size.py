"""The finite-size analysis of Bocquet, which finds its own inflation."""

import torch
from torch import Tensor

from hybrida.core.observation import Observation
from hybrida.methods.ensemble.analysis import etkf_analysis
from hybrida.methods.ensemble.members import Analysis, anomalies, inflate
from hybrida.numerics.matrices import cholesky, cholesky_log_det, eigh, identity, matvec
from hybrida.numerics.transforms import constant, tracked, variation

_SPAN, _POINTS, _NEWTON_STEPS = 12.0, 61, 5


def enkfn_analysis(
    ensemble: Tensor, predicted: Tensor, observation: Observation, certainty: float = 1.0
) -> Analysis:
    """The ETKF, after inflating the variance by the factor v that is likeliest given this row.

    v minimises the dual cost d^T (I + v S^T S)^-1 d + a / v + b log v, whose last two terms are the
    prior for a covariance known from so few members. `certainty` scales that prior. The likelihood
    is that of the ensemble as given, because v has been fitted to the row.
    """
    spread = observation.whiten(anomalies(predicted)).double() * (predicted.shape[-2] - 1) ** -0.5
    departure = observation.departures(predicted.mean(-2, keepdim=True)).double().squeeze(-2)
    inflation, squares, log_det = likeliest_inflation(spread, departure, certainty)
    widened = inflate(ensemble, inflation), inflate(predicted, inflation)
    updated = etkf_analysis(*widened, observation, likelihood=False).ensemble
    return Analysis(updated, observation.log_density(squares, log_det))


def likeliest_inflation(
    spread: Tensor, departure: Tensor, certainty: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The root (..., 1, 1) of v, for the whitened S (..., members, m) and d (..., m).

    Also d^T (I + S^T S)^-1 d and that matrix's log-determinant, each (...).
    """
    members, m = spread.shape[-2:]
    # The cost depends on the row through |S (I + v S^T S)^-1 d|^2, formed on the smaller side.
    tall = m < members
    gram = spread.mT @ spread if tall else spread @ spread.mT
    rhs = departure if tall else matvec(spread, departure)
    eye = identity(min(members, m), gram)

    factor = cholesky(eye + gram)
    inverse = torch.cholesky_solve(eye, factor)
    explained = (matvec(inverse, rhs) * (matvec(gram, rhs) if tall else rhs)).sum(-1)
    squares = departure.square().sum(-1) - explained

    # The prior's mode is below 1. It is moved to 1 as far as the row is uninformative, which
    # keeps a sparsely observed ensemble from shrinking (Bocquet, Raanes and Hannart).
    retained = 1 - (len(eye) - inverse.diagonal(dim1=-2, dim2=-1).sum(-1)) / members
    correction = (1 - members**-2) ** (retained / 2)
    a, b = certainty * (members - 1 / members) / correction, certainty * members * correction

    values, vectors = eigh(constant(gram))
    values, loads = values.clamp_min(0), matvec(vectors.mT, constant(rhs)).square()
    log_v, curvature = _minimise(
        values, loads * values if tall else loads, constant(a), constant(b)
    )
    # Newton steps of length zero, each of which makes one more derivative that of the minimum.
    for _ in range(2 if tracked(gram) or tracked(rhs) else 0):
        v = log_v.exp()
        solved = torch.linalg.solve_ex(eye + v[..., None, None] * gram, rhs.unsqueeze(-1))[0]
        slope = b - a / v - v * (spread @ solved if tall else solved).square().sum((-2, -1))
        log_v = log_v - variation(slope) / curvature
    return (log_v / 2).exp()[..., None, None], squares, cholesky_log_det(factor)


def _minimise(values: Tensor, loads: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The log v (...) that minimises a / v + b log v - sum(v loads / (1 + v values)).

    Also the curvature there. The cost can have two minima, so a grid finds the lower one first.
    """
    values, loads, a, b = values.unsqueeze(-2), loads.unsqueeze(-2), a[..., None], b[..., None]
    grid = (a / b).log() + torch.linspace(0, _SPAN, _POINTS, dtype=a.dtype, device=a.device)
    v = grid.exp()
    cost = a / v + b * grid - v * (loads / (1 + v.unsqueeze(-1) * values)).sum(-1)
    log_v, spacing = grid.gather(-1, cost.argmin(-1, keepdim=True)), _SPAN / (_POINTS - 1)
    for _ in range(_NEWTON_STEPS):
        v = log_v.exp()
        damping = 1 / (1 + v.unsqueeze(-1) * values)
        pulls = loads * damping.square()
        slope = b - a / v - v * pulls.sum(-1)
        curvature = (a / v - v * (pulls * (2 * damping - 1)).sum(-1)).abs()
        log_v = log_v - (slope / curvature).clamp(-spacing, spacing)
    return log_v.squeeze(-1), curvature.squeeze(-1)
