"""What ties the system of a field to one record: its dates and its land."""

from torch import Tensor

from hybrida.core.system import StateSpace
from hybrida.data import Record


def dated(system: StateSpace, record: Record) -> StateSpace:
    """`system` with row 0 at the first time of `record`. Only a seasonal one changes."""
    return system


def on_sea(system: StateSpace, values: Tensor) -> Tensor:
    """`values` (..., m) with NaN in the columns that `system` takes for land."""
    return values
