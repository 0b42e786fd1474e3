"""What a system takes from its training data: sizes, scales and the clock."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from hybrida.core.rows import Rows
from hybrida.data import Record
from hybrida.workflow.clock import Clock, clock_of
from hybrida.workflow.fields import Site, site_of


@dataclass(frozen=True)
class DataSummary:
    """A run stores this, so that its system can be rebuilt without the observations.

    Attributes:
        shape: The grid of each variable; () for the columns of a table.
        variables: How many variables, or columns, there are.
        mean, std: (m,) of each observed column; or numbers, if one rule holds everywhere.
        site: The places, land and dates of a file that holds a field.
        input_mean, input_std: (k,) of each input, if there are any.
        clock: How the model counts time; None in a twin experiment.
        span: The rows from the first time to the last.
        interval: The typical gap between uneven times; None if they are regular.
        angles: The period of each column that is an angle.
        warped: Whether any column is a logarithm or a logit of the data, to keep it within bounds.
    """

    shape: tuple[int, ...]
    variables: int
    mean: Tensor
    std: Tensor
    site: Site | None = None
    input_mean: Tensor | None = None
    input_std: Tensor | None = None
    clock: Clock | None = None
    span: float = 0.0
    interval: float | None = None
    angles: dict[int, float] = field(default_factory=dict)
    warped: bool = False

    @classmethod
    def of(cls, y: Tensor, shape: tuple[int, ...], ring: bool) -> "DataSummary":
        """From training rows `y` (..., T, m). A variable's cells are pooled, and so is a ring."""
        variables = y.shape[-1] // math.prod(shape)
        if ring and not shape:
            shape, variables = (y.shape[-1],), 1
        mean, std = (
            v[0] if variables == 1 else v.repeat_interleave(math.prod(shape))
            for v in _moments(y.flatten(0, -2).unflatten(-1, (variables, -1)))
        )
        return cls(shape, variables, mean, std, span=y.shape[-2])

    def driven_by(self, rows: Rows) -> "DataSummary":
        """With the scales of the inputs of the training `rows`."""
        if rows.inputs is None:
            return self
        mean, std = _moments(rows.inputs.flatten(0, -2).unsqueeze(-1))
        return replace(self, input_mean=mean, input_std=std)

    def dated_by(self, record: Record, placed: bool) -> "DataSummary":
        """With the clock, angles and bounds of the training `record`; if `placed`, its site too."""
        return replace(
            self,
            site=site_of(record) if placed else None,
            clock=clock_of(record),
            span=float(record.model_times.max() - record.model_times.min()) / record.interval + 1,
            interval=float(record.interval) if record.continuous else None,
            angles=record.transform.periods,
            warped=record.transform.warps,
        )

    @property
    def m(self) -> int:
        """The number of observed columns."""
        return self.variables * math.prod(self.shape)


def _moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation (variables,) of `values` (T, variables, cells)."""
    values = values.double().cpu()
    mean = values.nanmean((0, 2), keepdim=True)
    std = (values - mean).square().nanmean((0, 2)).sqrt().nan_to_num()
    mean = mean.flatten().nan_to_num()
    # A constant or empty column has no scale of its own, whatever rounding makes of its spread.
    varies = std > 1e-14 * mean.abs()
    return mean, torch.where(varies, std, torch.where(mean != 0, 1e-3 * mean.abs(), 1.0))
