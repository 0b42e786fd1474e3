"""Square roots of the background covariance: static, from an ensemble, or a blend of the two."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hybrida.core.covariance import Covariance, LowRank
from hybrida.core.errors import InputError
from hybrida.core.system import StateSpace
from hybrida.numerics.matrices import symmetric_root


class Root(NamedTuple):
    """`colour` maps white variables (..., rank) to increments with the background's covariance."""

    rank: int
    colour: Callable[[Tensor], Tensor]


def localiser(localization: nn.Module | None, system: StateSpace) -> Covariance | None:
    """`localization` as a correlation between the state's variables.

    A `Covariance` is one already, and `Stationary` is applied by FFT; a taper is made dense.
    """
    if isinstance(localization, Covariance) and localization.size not in (None, system.n):
        raise InputError(f"localization has size {localization.size}, the state {system.n}.")
    if localization is None or isinstance(localization, Covariance):
        return localization
    if system.geometry is None:
        raise InputError(
            "A localised background needs the places of the variables: give the StateSpace a "
            "geometry, such as hd.Ring(n)."
        )
    return LowRank(symmetric_root(localization(system.geometry.distances().double())))


def hybrid_root(
    static: Covariance, trajectories: Tensor, share: Tensor | None, taper: Covariance | None
) -> Root:
    """The root of (1 - share) * static + share * taper * the covariance of an ensemble.

    `trajectories` are (..., members, rows, n), and the increments (..., members, copies, rows, n).
    The static part is the same in every row. A `share` of None leaves it out.
    """
    members, _, n = trajectories.shape[-3:]
    spread = (trajectories - trajectories.mean(-3, keepdim=True)) / (members - 1) ** 0.5
    weights = members * (1 if taper is None else taper.rank(n))

    def from_ensemble(white: Tensor) -> Tensor:
        if taper is None:
            return torch.einsum("...ecj,...jtn->...ectn", white, spread)
        # Each member's weight is a smooth field, which multiplies the covariance by the taper.
        fields = taper.colour(white.unflatten(-1, (members, -1)))
        return torch.einsum("...ecjn,...jtn->...ectn", fields, spread)

    if share is None:
        return Root(weights, from_ensemble)

    def blended(white: Tensor) -> Tensor:
        fixed = static.colour(white[..., weights:]).unsqueeze(-2)
        return share.sqrt() * from_ensemble(white[..., :weights]) + (1 - share).sqrt() * fixed

    return Root(weights + static.rank(n), blended)
