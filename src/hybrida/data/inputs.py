"""What drives a system: inputs that can be looked up at the times of any record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hybrida.core.errors import InputError
from hybrida.data.spacing import JITTER
from hybrida.data.timeaxis import TimeAxis, describe_time, elapsed


@dataclass(frozen=True, eq=False)
class Inputs:
    """Inputs over all the times for which they are known, which may reach past a record's end.

    Attributes:
        names: The variables, and `units` their units.
        columns: (k,) a name for each column: the variable's, with its cell if it has several.
        series: By the label of an episode, times (N,) and values (N, k), with NaN in long gaps.
        source: The file, for messages.
        angles: The period of each variable that wraps around.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    columns: tuple[str, ...]
    series: Mapping[Any, tuple[np.ndarray, np.ndarray]]
    source: str
    angles: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, values: np.ndarray, names: Sequence[str] | None, axis: TimeAxis) -> "Inputs":
        """Inputs `values` (N, k) on the rows of a regular `axis`, and on those that follow."""
        if values.ndim != 2 or len(values) < len(axis.stamps) or not np.isfinite(values).all():
            raise InputError(
                f"Expected finite inputs of shape ({len(axis.stamps)}, k), not {values.shape}."
            )
        names = tuple(names or (f"u{index}" for index in range(values.shape[1])))
        if len(names) != values.shape[1]:
            raise InputError(f"There are {len(names)} names for {values.shape[1]} inputs.")
        series = {None: (axis.at(np.arange(len(values))), values)}
        return cls(names, ("",) * len(names), names, series, "array")

    def at(self, axis: TimeAxis) -> np.ndarray:
        """The inputs (T, k) on the rows of `axis`. Each holds until the next; then NaN."""
        slack = axis.seconds * (1e-6 if axis.uneven else 2 * JITTER)
        result = np.full((len(axis.stamps), len(self.columns)), np.nan)
        for label, rows in axis.episodes if len(result) else ():
            stamps, values = self.series[label]
            known, wanted = elapsed(stamps, stamps[:1]), elapsed(axis.stamps[rows], stamps[:1])
            index = np.searchsorted(known, wanted + slack, side="right") - 1
            exact = np.searchsorted(known, wanted).clip(max=len(known) - 1)
            index = np.where(known[exact] == wanted, exact, index)
            inside = (index >= 0) & (wanted <= known[-1] + slack)
            result[rows][inside] = values[index[inside]]
        return result

    def times_after(self, label: Any, last: np.ndarray) -> np.ndarray:
        """The times of an episode's inputs that follow `last` (1,)."""
        stamps = self.series[label][0]
        return stamps[elapsed(stamps, last) > 0]

    def require_until(self, axis: TimeAxis) -> None:
        """Refuse a forecast on the times of `axis` for which an input is not known."""
        if (absent := np.isnan(self.at(axis))).any():
            row, column = np.argwhere(absent)[0]
            label, rows = next(each for each in axis.episodes if row < each.rows.stop)
            stamps, values = self.series[label]
            before = (elapsed(stamps, axis.stamps[[row]]) < 0) & ~np.isnan(values[:, column])
            raise InputError(
                f"{self.source}: The input {self.columns[column]!r} ends at "
                f"{describe_time(stamps[before][-1])}, and has no value at {axis.describe(row)}, "
                f"but the forecast runs to {describe_time(axis.stamps[rows][-1])}. Give inputs "
                f"until then, here or in data.inputs_path, or a horizon up to {row - rows.start}."
            )

    def beside(self, other: "Inputs", axis: TimeAxis) -> "Inputs":
        """These and the `other` inputs, on the other's times. Both have the episodes of `axis`."""
        series = {}
        for (label, _), part in zip(axis.episodes, axis.split(), strict=True):
            stamps, values = other.series[label]
            series[label] = stamps, np.hstack([self.at(part.with_stamps([stamps])), values])
        names, units, columns = (
            self.names + other.names,
            self.units + other.units,
            self.columns + other.columns,
        )
        source, angles = f"{self.source} and {other.source}", {**self.angles, **other.angles}
        return Inputs(names, units, columns, series, source, angles)

    def take(self, variables: Sequence[int], columns: Sequence[int]) -> "Inputs":
        """Some of the `variables`, which have those `columns`."""
        return replace(
            self,
            names=tuple(self.names[index] for index in variables),
            units=tuple(self.units[index] for index in variables),
            columns=tuple(self.columns[index] for index in columns),
            series={key: (t, values[:, columns]) for key, (t, values) in self.series.items()},
        )
