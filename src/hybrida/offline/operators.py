"""What a model's state predicts of observations: interpolation between its cells at sea."""

from dataclasses import dataclass

import numpy as np

from hybrida.core.errors import InputError
from hybrida.data.interpolation import locate, neighbours
from hybrida.data.names import folded, meaning, some
from hybrida.offline.model_state import Field
from hybrida.offline.observations import ObservationTable


@dataclass(frozen=True)
class FieldOperator:
    """The observations `which` (k,) of one field, as `weights` on `slots` (k, 8) of its table."""

    which: np.ndarray
    slots: np.ndarray
    weights: np.ndarray

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """The predictions (k,) of `table` (layers, cells), which is finite on land too."""
        return (table.ravel()[self.slots] * self.weights).sum(-1)


def observation_operator(field: Field, table: ObservationTable) -> tuple[FieldOperator, np.ndarray]:
    """The operator of `field`, and for each of its observations "used" or why it cannot be."""
    which = np.flatnonzero(table.rows["variable"] == field.name)
    rows = table.rows.iloc[which]
    cells, across = field.mesh.around(rows["lat"].to_numpy(), rows["lon"].to_numpy())
    layers, down = _layers(field, table, which)
    slots = (layers[:, :, None] * field.sea.shape[1] + cells[:, None, :]).reshape(len(which), -1)
    weights = (down[:, :, None] * across[:, None, :]).reshape(slots.shape) * field.sea.flat[slots]
    wet = weights.sum(-1)
    status = np.select(
        [~across.any(-1), ~down.any(-1), wet < 0.5 - 1e-9],
        ["outside the grid", "outside the levels", "on land"],
        "used",
    )
    used = status == "used"
    return FieldOperator(which[used], slots[used], weights[used] / wet[used, None]), status


def _layers(
    field: Field, table: ObservationTable, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Two layers (k, 2) for each observation, and their weights."""
    if len(field.sea) == 1:
        return np.zeros((len(which), 2), int), np.tile([1.0, 0.0], (len(which), 1))
    if field.levels is None:
        sizes = dict(zip(field.dims, field.shape, strict=True))
        raise InputError(
            f"{field.name!r} is observed, so it may have one time and one vertical axis, but it "
            f"is {sizes}. Give the members at the time of the analysis alone."
        )
    name, levels, metres = field.levels
    vertical = [column for column in table.frame if meaning(column) == "z"]
    fitting = [column for column in table.frame if folded(column) == folded(name)] or [
        column
        for column in vertical
        if folded(column).startswith("lev") != metres
        and (metres or meaning(name) == "z" or np.array_equal(levels, np.arange(len(levels))))
    ]
    if not fitting and (vertical or not metres):
        raise InputError(
            f"The levels of {field.name!r} are {name} = {some(f'{z:g}' for z in levels)}. "
            f"Give the table a column {name} in those units."
        )
    at = table.numbers(fitting[0])[which] if fitting else np.zeros(len(which))
    if metres and (levels.min() >= 0 or levels.max() <= 0):
        # Depths go with either sign. The surface, which is the default, reads the top level.
        levels = np.abs(levels)
        at = np.abs(np.nan_to_num(at)).clip(min=levels.min())
    elif np.isnan(at).any():
        line = table.rows.index[which[np.isnan(at).argmax()]]
        raise InputError(f"The table has no {fitting[0]} at {table.rows.index.name} {line}.")
    return neighbours([np.argsort(levels)], [locate(np.sort(levels), at)])
