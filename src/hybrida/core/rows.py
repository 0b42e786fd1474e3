"""What varies by row, as one batched record: observations, inputs and times."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida.core.arrays import as_tensor, plain, values_of
from hybrida.core.errors import InputError
from hybrida.core.estimate import Belief
from hybrida.core.timeline import Spacing, Timeline

REMEMBERED = {"inputs": "last_inputs", "times": "last_times"}
"""The keys under which a `State` keeps the inputs and times of its last rows."""


@dataclass(frozen=True)
class Rows:
    """A record of T rows, which every method takes in place of `y`. Make one with `Rows.of`.

    Attributes:
        y: The observations (..., T, m), NaN where nothing was observed.
        inputs: What drives the system, (..., T, k). Row k holds over the step to row k + 1.
        times: The time of each row, (..., T).
        numbers: Each row's number (..., T) in the record that `take` cut it from.
    """

    y: Tensor
    inputs: Tensor | None = None
    times: Tensor | None = None
    numbers: Tensor | None = None

    @classmethod
    def of(cls, y: Any, inputs: Any = None, times: Any = None) -> "Rows":
        """Check the arrays, and bring them to one batch shape and to the device of `y`.

        A batch entry that is shorter than the others is padded with NaN in `y`. There its `times`
        and `inputs` may be NaN too, or its last time repeated: no time passes.
        """
        if isinstance(y, Rows):
            if inputs is not None or times is not None:
                raise InputError("Rows hold their own inputs and times: pass none beside them.")
            return y
        y = as_tensor(y, "y")
        if inputs is None and times is None:
            return cls(y)
        if y.ndim < 2:
            raise InputError(
                f"y has shape {tuple(y.shape)}, but must be (..., T, m); for one variable, (T, 1)."
            )
        count, parts = y.shape[-2], {"y": y}
        if inputs is not None:
            if "time" in getattr(inputs, "dims", ())[1:]:  # xarray's axes come in any order
                inputs = inputs.transpose("time", ...) if inputs.ndim == 2 else inputs
            inputs = as_tensor(inputs, "inputs").to(y.device)
            parts["inputs"] = inputs.unsqueeze(-1) if inputs.ndim == 1 else inputs
        if times is not None:
            whole = isinstance(times, Tensor) and times.dtype in (torch.int32, torch.int64)
            times = as_tensor(times.double() if whole else times, "times")
            is_column = count > 1 and times.shape[-2:] == (count, 1)
            parts["times"] = (times if is_column else times.unsqueeze(-1)).to(y.device)
        for name, part in parts.items():
            if part.ndim < 2 or part.shape[-2] != count:
                shape = part.shape[:-1] if name == "times" else part.shape
                wanted = f"(..., {count}{'' if name == 'times' else ', k'})"
                raise InputError(
                    f"{name} has shape {tuple(shape)}, but must be {wanted}, with an entry for "
                    f"each of the {count} rows. A forecast needs them for its rows too."
                )
        try:
            batch = np.broadcast_shapes(*(part.shape[:-2] for part in parts.values()))
        except ValueError:
            shapes = ", ".join(f"{k} {tuple(part.shape[:-2])}" for k, part in parts.items())
            raise InputError(f"The batch axes do not fit each other: {shapes}.") from None
        rows = cls._from({k: part.expand(*batch, -1, -1) for k, part in parts.items()})
        return rows._with_padding_filled()

    def __len__(self) -> int:
        return self.y.shape[-2]

    def __getitem__(self, rows: slice) -> "Rows":
        """Some of the rows, in every batch entry."""
        return self.map(lambda part: part[..., rows, :])

    def map(self, function: Callable[[Tensor], Tensor]) -> "Rows":
        """Apply `function` to each tensor, given as (..., T, k); k is 1 for times and numbers."""
        return self._from({name: function(part) for name, part in self._parts().items()})

    def to(self, device: torch.device | str) -> "Rows":
        """The same rows on `device`."""
        return self.map(lambda part: part.to(device))

    def followed_by(self, later: "Rows") -> "Rows":
        """These rows and then the `later` ones, which have the same parts."""
        more = later._parts()
        return self._from({k: torch.cat([part, more[k]], -2) for k, part in self._parts().items()})

    def numbered(self, start: int = 0) -> "Rows":
        """These rows with `numbers`, which count from `start` unless they have them already."""
        if self.numbers is not None:
            return self
        numbers = torch.arange(start, start + len(self), device=self.y.device)
        return replace(self, numbers=numbers.expand(self.y.shape[:-1]))

    def take(self, starts: Tensor, length: int) -> "Rows":
        """Stretches of `length` rows from each of `starts` (lanes,), on a new last batch axis."""
        index = starts.to(self.y.device).unsqueeze(-1) + torch.arange(length, device=self.y.device)
        return self.numbered().map(lambda part: part[..., index, :])

    def timeline(self, start: int = 0, belief: Belief | None = None) -> Timeline | None:
        """The inputs and times by row number, the first being `start`; None if there are none.

        With the `belief` of an earlier call, it reaches back to the rows which that remembers.
        """
        parts = self._continued(belief)
        if not parts and self.numbers is None:
            return None
        earlier = max([part.shape[-2] - len(self) for part in parts.values()] + [bool(belief)])
        columns, spacing = {k: _back_filled(part) for k, part in parts.items()}, None
        if "times" in columns:
            given = columns.pop("times")
            if belief and earlier:
                again = given[..., earlier - 1, :] == given[..., earlier, :]
                seen = ~self.y[..., 0, :].isnan().all(-1, keepdim=True)
                _refuse(again & seen, "times repeat the state's last time at", _ONCE, start)
            t = given.double()
            dt = torch.cat([t.diff(dim=-2), torch.zeros_like(t[..., :1, :])], -2)
            _refuse((dt < 0)[..., 0], "times run backwards after", "Sort them.", start - earlier)
            rounding = 2 * torch.finfo(given.dtype).eps * max(values_of(t.abs().max()))
            columns, spacing = columns | {"t": t, "dt": dt}, Spacing.of(dt[..., :-1, :], rounding)
        elif self.numbers is not None:
            before = self.numbers[..., :1] + torch.arange(-earlier, 0, device=self.y.device)
            columns["number"] = torch.cat([before, self.numbers], -1).unsqueeze(-1)
        return Timeline(start - earlier, columns, spacing)

    def remembered(self, count: int, belief: Belief | None = None) -> Belief:
        """The inputs and times of the last `count` rows, for a `State` to keep."""
        parts = self._continued(belief)
        return {REMEMBERED[name]: part[..., -count:, :].clone() for name, part in parts.items()}

    def _continued(self, belief: Belief | None) -> dict[str, Tensor]:
        """The inputs and times, after those that `belief` remembers."""
        parts = {name: part for name, part in self._parts().items() if name in REMEMBERED}
        for name, key in REMEMBERED.items() if belief else ():
            assert belief is not None
            if (name in parts) != (key in belief):
                had, has = ("without", "with") if name in parts else ("with", "without")
                raise InputError(
                    f"state comes from a call {had} {name}, and cannot be carried on {has} them: "
                    f"the step from its last row needs that row's {name}. Give both calls {name}."
                )
            if name in parts:
                if belief[key].shape[-1] != parts[name].shape[-1]:
                    raise InputError(f"state comes from a call with another number of {name}.")
                parts[name] = _forward_filled(torch.cat([belief[key], parts[name]], -2))
        return parts

    def _with_padding_filled(self) -> "Rows":
        """Let each row of padding repeat the row before it, and refuse any other NaN."""
        if self.y.is_meta:
            return self
        parts, blank = self._parts(), self.y.isnan().all(-1)
        ended = _until_the_end(blank)
        if self.times is not None:
            times = self.times.detach()
            latest = times.nan_to_num(-torch.inf).cummax(-1).values
            # Zeros after the end, as pad_sequence leaves them, are padding too.
            padding = (times.isnan() & blank) | _until_the_end(ended & (times == 0) & (latest > 0))
            _refuse(~times.isfinite() & ~padding, "times is not finite at", _PADDING)
            masked = parts["times"].masked_fill(padding.unsqueeze(-1), torch.nan)
            parts["times"] = _forward_filled(masked)
            repeated = torch.nn.functional.pad(parts["times"][..., 0].diff() == 0, (1, 0))
            padding = padding | _until_the_end(ended & repeated)
            _refuse(repeated & ~padding, "times repeat at", _ONCE)
        elif self.inputs is not None:
            padding = _until_the_end(ended & self.inputs.isnan().all(-1))
            padding = padding & ~padding.reshape(-1, len(self)).all(0)
        if self.inputs is not None:
            _refuse(~self.inputs.isfinite().all(-1) & ~padding, "inputs is not finite at", _PADDING)
            masked = self.inputs.masked_fill(padding.unsqueeze(-1), torch.nan)
            parts["inputs"] = _forward_filled(masked)
        return self._from(parts)

    def _parts(self) -> dict[str, Tensor]:
        found = {name: part for name, part in vars(self).items() if part is not None}
        return {
            k: part if k in ("y", "inputs") else part.unsqueeze(-1) for k, part in found.items()
        }

    @classmethod
    def _from(cls, parts: dict[str, Tensor]) -> "Rows":
        return cls(**{k: p if k in ("y", "inputs") else p.squeeze(-1) for k, p in parts.items()})


_PADDING = (
    "Fill the gap: a forecast needs them too. NaN is allowed only as the padding of a batch entry "
    "that is shorter than the others, where y is NaN as well."
)

_ONCE = (
    "Give each time one row, with what was measured together side by side in y. If the times were "
    "distinct, float32 has rounded them: give them in float64."
)


def _refuse(wrong: Tensor, what: str, remedy: str, start: int = 0) -> None:
    """Raise for the first True in `wrong` (..., T), whose first row is `start`."""
    if (wrong := plain(wrong)).any():
        *entry, row = wrong.nonzero()[0].tolist()
        where = f" of batch entry {tuple(entry)}" if entry else ""
        raise InputError(f"{what} row {start + row}{where}. {remedy}")


def _until_the_end(marked: Tensor) -> Tensor:
    """Where `marked` (..., T) is true from there on."""
    return (~marked).flip(-1).cumsum(-1).flip(-1) == 0


def _forward_filled(part: Tensor) -> Tensor:
    """`part` (..., T, k), with each row of NaN replaced by the last row before it that has none."""
    missing = part.isnan().any(-1, keepdim=True)
    if part.is_meta or not plain(missing).any():
        return part
    index = torch.arange(part.shape[-2], device=part.device).unsqueeze(-1)
    return part.take_along_dim(torch.where(missing, 0, index).cummax(-2).values, -2)


def _back_filled(part: Tensor) -> Tensor:
    return _forward_filled(part.flip(-2)).flip(-2).nan_to_num()
