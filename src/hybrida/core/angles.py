"""Observed variables that are angles, so that 359 degrees lies next to 1."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_count, check_positive


def check_angles(angles: Any) -> dict[int, float]:
    """`angles`, which must map the positions of observations to their periods."""
    if not isinstance(angles, Mapping | None):
        raise InputError(
            "angles must map the position of each observed angle to its period, as {0: 360} for "
            f"degrees or {{0: 2 * math.pi}} for radians, not {angles!r}."
        )
    return {
        check_count("An angle's position", position, 0): check_positive("An angle's period", period)
        for position, period in (angles or {}).items()
    }


def whole_turns(differences: Tensor, periods: Tensor) -> Tensor:
    """The multiples of `periods` (m,) nearest to `differences` (..., m); zero where a period is."""
    return (differences.detach() / periods.masked_fill(periods == 0, 1)).round() * periods


def joined(members: Tensor, periods: Tensor) -> Tensor:
    """`members` (..., k, m), with the angles that a function such as atan2 cut apart rejoined.

    Members that span more than a period were never cut, and stay as they are.
    """
    values, to_radians = members.detach(), 2 * torch.pi / periods.masked_fill(periods == 0, 1)
    phases = values * to_radians
    centre = torch.atan2(phases.sin().sum(-2, True), phases.cos().sum(-2, True)) / to_radians
    turns = whole_turns(values - centre, periods)
    cut = values.amax(-2, True) - values.amin(-2, True) <= periods
    return members - (turns - turns[..., :1, :]) * cut
