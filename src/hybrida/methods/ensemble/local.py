"""Local analysis: each domain is updated by itself, from the observations near it.

An observation's error variance is divided by the taper's weight. Correlated errors are whitened
first, and each whitened observation keeps the place of the original. Domains are batched in
chunks, so time and memory are linear in their number. All is computed in float64.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from hybrida.core.observation import Observation
from hybrida.methods.ensemble.domains import Chunk, Domains
from hybrida.methods.ensemble.members import Analysis, anomalies
from hybrida.numerics.gram import inverse_powers
from hybrida.numerics.matrices import identity, solve_positive
from hybrida.numerics.samples import centred

Step = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From a domain's anomalies (..., q, members), its whitened observed anomalies (..., p, members)
scaled to a covariance's root, and its departures (..., p, r), to a result (..., q, any)."""


def letkf_analysis(
    ensemble: Tensor,
    predicted: Tensor,
    observation: Observation,
    domains: Domains,
    inflation: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Analysis:
    """The symmetric square-root analysis in each of `domains`.

    `inflation` gives each domain a factor (..., 1, 1) of its own, from its whitened spread
    (..., members, p) and departure (..., p).
    """
    scale, tolerance = (ensemble.shape[-2] - 1) ** -0.5, torch.finfo(ensemble.dtype).eps

    def step(prior: Tensor, spread: Tensor, departure: Tensor) -> Tensor:
        if inflation is not None:
            factor = inflation(spread.mT, departure.squeeze(-1))
            prior, spread = prior * factor, spread * factor
        half, full = inverse_powers(spread, prior, tolerance)
        return half.add(_dot(full, departure.mT.contiguous() @ spread), alpha=scale)

    mean, prior = centred(ensemble)
    centre, observed = (mean, prior) if predicted is ensemble else centred(predicted)
    table = _table(observed, observation, observation.departures(centre))
    updated = _in_domains(step, prior, table, domains)
    return Analysis(mean + updated, local_likelihood(table, observation, domains))


def local_increments(
    ensemble: Tensor,
    predicted: Tensor,
    observation: Observation,
    departures: Tensor,
    domains: Domains,
) -> tuple[Tensor, Tensor | None]:
    """Each domain's gain times whitened `departures` (..., r, m), and the log-likelihood."""
    scale = (ensemble.shape[-2] - 1) ** -0.5
    table = _table(anomalies(predicted), observation, departures)
    increments = _in_domains(
        lambda prior, spread, rows: _gain(prior, spread) @ rows,
        anomalies(ensemble) * scale,
        table,
        domains,
    )
    if domains.earlier is not None:
        table = torch.cat([table[..., : ensemble.shape[-2]], departures.mean(-2).unsqueeze(-1)], -1)
    return increments, local_likelihood(table, observation, domains)


def _table(observed: Tensor, observation: Observation, departures: Tensor) -> Tensor:
    """One row (..., m, members + r) for each observation, so that one gather fetches it all."""
    spread = observation.whiten(observed).double() * (observed.shape[-2] - 1) ** -0.5
    return torch.cat([spread.mT, departures.mT], dim=-1)


def _in_domains(step: Step, prior: Tensor, table: Tensor, domains: Domains) -> Tensor:
    rows = in_chunks(step, domains.split(prior), table, domains.chunks, domains.threshold)
    return domains.join(rows)


def in_chunks(
    step: Step, rows: Tensor, table: Tensor, chunks: list[Chunk], threshold: float | None = None
) -> Tensor:
    """Apply `step` to `rows` (..., domains, q, members), each with its own part of `table`."""
    members, results = rows.shape[-1], []
    parts = rows.split([len(chunk.which) for chunk in chunks], -3) if chunks[1:] else [rows]
    for chunk, part, gathered in zip(chunks, parts, _gather(table, chunks), strict=True):
        local = gathered.unflatten(-2, chunk.which.shape) * chunk.scale
        prior = part.double().contiguous()
        if threshold is not None:  # each variable makes its own choice, so it gets its own axis
            used = _correlated(prior.detach(), local.detach()[..., :members], threshold)
            local, prior = local.unsqueeze(-3) * used.unsqueeze(-1), prior.unsqueeze(-2)
        # One split, because the gradient of each slice would be padded to the whole.
        halves = local.split_with_sizes([members, local.shape[-1] - members], -1)
        result = step(prior, *halves).to(rows.dtype)
        results.append(result if threshold is None else result.squeeze(-2))
    return torch.cat(results, -3) if results[1:] else results[0]


def _gather(table: Tensor, chunks: list[Chunk]) -> Iterable[Tensor]:
    indices = (chunk.which.flatten() for chunk in chunks)
    if torch._C._are_functorch_transforms_active():  # torch 2.6 maps only over int64 indices
        indices = (index.long() for index in indices)
    if not table.requires_grad:
        return (table.index_select(-2, index) for index in indices)
    # The gradient of each gather is as large as the table, so many would cost quadratic time.
    sizes = [chunk.which.numel() for chunk in chunks]
    return table.index_select(-2, torch.cat(list(indices))).split(sizes, -2)


def _correlated(rows: Tensor, spread: Tensor, threshold: float) -> Tensor:
    """Whether (..., q, p) the correlations of two sets of anomalies pass `threshold`."""
    norms = rows.norm(dim=-1).unsqueeze(-1) * spread.norm(dim=-1).unsqueeze(-2)
    return (rows @ spread.mT).abs() > threshold * norms


def _gain(rows: Tensor, spread: Tensor) -> Tensor:
    """rows S^T (I + S S^T)^-1, (..., q, p), by way of the smaller Gram matrix of S = `spread`."""
    if spread.shape[-2] < spread.shape[-1]:
        return _solve(rows @ spread.mT, spread @ spread.mT)
    return _solve(rows, spread.mT @ spread) @ spread.mT


def _solve(rows: Tensor, gram: Tensor) -> Tensor:
    """`rows` (..., q, k) times (I + `gram`)^-1. At these sizes LU is quicker than Cholesky."""
    return torch.linalg.solve_ex(gram + identity(gram.shape[-1], gram), rows.mT)[0].mT


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def local_likelihood(table: Tensor, observation: Observation, domains: Domains) -> Tensor | None:
    """The sum of log p(y[j] | y[:j]), each from a local analysis at the place of y[j].

    With tiles, y[j] is a group of observations. Every factor is a normal density whose moments
    depend on earlier entries alone, so the product integrates to one whatever the taper. No taper
    can gain by counting an observation twice, or by fitting the value that it is scored on. With a
    taper of 1 this is the chain rule, and exact. `table` has one column of departures.
    """
    if domains.earlier is None:
        return None

    def predict(own: Tensor, spread: Tensor, departure: Tensor) -> Tensor:
        """The mean of a group, and then its covariance, (..., q, 1 + q)."""
        departure = departure.mT.contiguous()
        if spread.shape[-2] < spread.shape[-1]:
            cov = own @ spread.mT
            gain = _solve(cov, spread @ spread.mT)
            return torch.cat([_dot(gain, departure), own @ own.mT - gain @ cov.mT], dim=-1)
        return _solve(own, spread.mT @ spread) @ torch.cat([departure @ spread, own], dim=-2).mT

    groups = domains.groups
    own = table.unsqueeze(-2) if groups is None else table[..., groups.which, :] * groups.scale
    moments = in_chunks(predict, own[..., :-1], table, domains.earlier, domains.threshold)
    residuals, cov = (own[..., -1:] - moments[..., :1]).mT, moments[..., 1:]
    if groups is None:
        solved, log_det = residuals / (1 + cov), cov.log1p().sum((-2, -1))
    else:
        solved, log_det = solve_positive(cov + identity(cov.shape[-1], cov), residuals)
    return observation.log_density((solved * residuals).sum((-3, -2, -1)), log_det.sum(-1))
