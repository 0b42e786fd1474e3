"""Parameters that are to be estimated with the state, and where they stand in the joint state."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor
from hybrida.core.covariance import Covariance, Diagonal, as_covariance
from hybrida.core.errors import InputError
from hybrida.core.geometry import Points
from hybrida.core.parameters import hold
from hybrida.core.system import Gaussian, StateSpace
from hybrida.core.timeline import Row
from hybrida.numerics.matrices import beside


class Unknown(nn.Module):
    """What is believed of a parameter before any observation.

    Args:
        var: The prior's covariance over the flattened parameter, in any form.
        mean: The prior's mean; None means the module's own value. It may have more entries than
            that value, such as one forcing for each variable, if the module can take them.
        drift: The covariance of a random walk from one row to the next, or with times per unit of
            time. None means constant.
        positive: Estimate the logarithm, to which `var` and `drift` then refer. The estimate is
            reported in the parameter's own units: the median, and the variance to first order.
        places: For localisation, the coordinates (entries, d) of the entries; "state" if they are
            those of the state's variables; or None if each entry acts everywhere.
    """

    mean: Tensor | None

    def __init__(
        self,
        var: Any,
        mean: Any = None,
        *,
        drift: Any = None,
        positive: bool = False,
        places: Any = None,
    ) -> None:
        super().__init__()
        self.cov = as_covariance(var, "An unknown's var")
        self.drift = None if drift is None else as_covariance(drift, "An unknown's drift")
        if mean is None:
            self.mean = None
        else:
            hold(self, "mean", mean)
        self.positive = positive
        named = places is None or (isinstance(places, str) and places == "state")
        self.places = places if named else as_tensor(places, "places")


@dataclass(frozen=True)
class _Slot:
    """An unknown with its prior `mean` (size,), held `copies` times from column `start` on."""

    unknown: Unknown
    mean: Tensor
    shape: torch.Size
    start: int
    copies: int

    def read(self, x: Tensor) -> Tensor:
        """The mean (..., size) of its copies in the joint `x`."""
        columns = x.narrow(-1, self.start, self.copies * len(self.mean))
        return columns if self.copies == 1 else columns.unflatten(-1, (self.copies, -1)).mean(-2)

    def shaped(self, flat: Tensor) -> Tensor:
        return flat.reshape((*flat.shape[:-1], *self.shape))


class Layout:
    """The joint state: the variables of `system`, and then the `unknowns` in their order.

    If `localised`, an unknown without places has one copy at each distinct place of the geometry.
    """

    def __init__(self, system: StateSpace, unknowns: Mapping[str, Any], localised: bool) -> None:
        self._system = system
        geometry = system.geometry if localised else None
        self._sites = None if geometry is None else geometry.coordinates.unique(dim=0)
        self._slots: dict[str, _Slot] = {}
        start = system.n
        for name, unknown in unknowns.items():
            mean = _prior_mean(system, name, unknown)
            everywhere = self._sites is not None and unknown.places is None
            copies = len(self._sites) if self._sites is not None and everywhere else 1
            self._slots[name] = _Slot(unknown, mean.flatten(), mean.shape, start, copies)
            start += copies * mean.numel()

    def values(self, x: Tensor) -> dict[str, Tensor]:
        """Each parameter (..., *shape) in its own units, from the joint `x`."""
        return {
            name: slot.shaped(slot.read(x).exp() if slot.unknown.positive else slot.read(x))
            for name, slot in self._slots.items()
        }

    def variances(self, mean: Tensor, var: Tensor) -> dict[str, Tensor]:
        """Each parameter's variance (..., *shape), from the joint `mean` and `var`."""
        values = self.values(mean)
        return {
            name: slot.shaped(slot.read(var)) * (values[name] ** 2 if slot.unknown.positive else 1)
            for name, slot in self._slots.items()
        }

    def averaged(self, x: Tensor) -> Tensor:
        """The unknowns' columns of the joint `x`, with each copy set to the mean of all."""
        return torch.cat([slot.read(x).tile(slot.copies) for slot in self._slots.values()], dim=-1)

    def prior(self) -> Gaussian:
        """The joint prior, in which state and unknowns are independent."""
        prior, slots = self._system.prior, self._slots.values()

        def joint(mean: Tensor) -> Tensor:
            extra = torch.cat([slot.mean.to(mean).tile(slot.copies) for slot in slots])
            return torch.cat([mean, extra.expand(*mean.shape[:-1], -1)], dim=-1)

        cov = self._blocks([prior.cov, *(slot.unknown.cov for slot in slots)])
        return prior.extended(joint, cov)

    def model_noise(self) -> Covariance | None:
        """The joint model noise: the system's own, and the unknowns' drift."""
        parts = [self._system.model_noise, *(slot.unknown.drift for slot in self._slots.values())]
        if all(part is None for part in parts):
            return None
        return self._blocks([Diagonal(0.0) if part is None else part for part in parts])

    def geometry(self) -> Points | None:
        """The places of the joint state, or None if the system has none."""
        geometry = self._system.geometry
        if geometry is None:
            return None
        state = geometry.coordinates
        places = [state]
        for name, slot in self._slots.items():
            own, size = slot.unknown.places, len(slot.mean)
            if own is None:  # a method that does not localise never asks where these are
                sites = state[:1] if self._sites is None else self._sites
                places.append(sites.repeat_interleave(size, dim=0))
                continue
            own = state if isinstance(own, str) else own.to(state)
            if own.numel() != size * state.shape[-1]:
                raise InputError(
                    f"{name} has {size} entries, so its places must be ({size}, {state.shape[-1]}),"
                    f" not {tuple(own.shape)}. To give it more entries, give it a longer mean."
                )
            places.append(own.reshape(size, -1))
        return Points(torch.cat(places), geometry.period)

    def _blocks(self, parts: Sequence[Covariance]) -> Covariance:
        shapes = [(slot.copies, len(slot.mean)) for slot in self._slots.values()]
        return _Blocks(parts, [(1, self._system.n), *shapes])


def call_with(
    system: StateSpace, part: str, values: Mapping[str, Tensor], x: Tensor, time: int, axes: int
) -> Tensor:
    """The "dynamics" or "observe" `part` of `system`, with other tensors for each state.

    `x` is (*leading, ..., n) with `axes` leading axes, and each of `values` (*leading, *shape).
    They are mapped, not broadcast, so that the module sees its tensors in the shapes it knows.
    """
    function = system.step if part == "dynamics" else system.measure
    leading = x.shape[:axes]
    own = {
        name: value.reshape(leading.numel(), *value.shape[axes:])
        for name, value in values.items()
        if name.startswith(f"{part}.")
    }
    if not own:
        return function(x, time)
    module, row = _Call(part, getattr(system, part), function), system.row(time)
    row = row if isinstance(row, Row) else Row(row)

    def flat(value: Tensor) -> Tensor:
        return value.expand(*leading, *value.shape[axes:]).reshape(-1, 1, *value.shape[axes:])

    def one(values: dict[str, Tensor], x: Tensor, tensors: dict[str, Tensor]) -> Tensor:
        now = Row(row, tensors, row.spacing) if tensors else time
        return torch.func.functional_call(module, values, (x, now))

    try:
        result = torch.vmap(one)(own, flat(x), row.map(lambda v: flat(beside(v, x))).tensors)
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        raise InputError(
            f"{part} is run with other parameters for each state through torch.vmap, so it must "
            f"not branch on values, call .item(), draw random numbers or write in place. ({error})"
        ) from error
    return result.reshape(*x.shape[:-1], -1)


class _Call(nn.Module):
    """Calls `function`, while letting `functional_call` reach the tensors of `part`."""

    def __init__(self, name: str, part: nn.Module, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.add_module(name, part)
        self.function = function

    def forward(self, x: Tensor, time: int) -> Tensor:
        return self.function(x, time)


def _prior_mean(system: StateSpace, name: str, unknown: Unknown) -> Tensor:
    """The prior mean of what is estimated: the parameter called `name`, or its logarithm."""
    path = name.split(".")
    part = getattr(system, path[0]) if path[0] in ("dynamics", "observe") else None
    value = reduce(lambda owner, step: getattr(owner, step, None), path[1:], part)
    if not isinstance(part, nn.Module) or not isinstance(value, Tensor):
        known = [key for key in system.state_dict() if key.startswith(("dynamics.", "observe."))]
        raise InputError(
            f"{name} is not a tensor of the system's dynamics or observe module. They have: "
            f"{', '.join(known) or 'none, so make it an nn.Module that holds the parameter'}."
        )
    mean = value if unknown.mean is None else unknown.mean
    mean = mean.expand(value.shape) if mean.ndim == 0 else mean
    if value.numel() > 1 and mean.shape != value.shape:
        raise InputError(f"{name} has shape {tuple(value.shape)}, its mean {tuple(mean.shape)}.")
    for cov in (unknown.cov, unknown.drift):
        if cov is not None and cov.size not in (None, mean.numel()):
            raise InputError(f"{name} has {mean.numel()} entries, its var or drift {cov.size}.")
    if unknown.positive and not (mean > 0).all():
        raise InputError(f"{name} is to stay positive, so its mean must be above zero.")
    return mean.log() if unknown.positive else mean


class _Blocks(Covariance):
    """Independent `parts` side by side. One of shape (copies, size) repeats the same error."""

    def __init__(self, parts: Sequence[Covariance], shapes: Sequence[tuple[int, int]]) -> None:
        super().__init__()
        self.terms = nn.ModuleList(parts)
        self._parts, self._shapes = list(parts), list(shapes)
        self._blocks = list(zip(parts, shapes, strict=True))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self._shapes))

    def rank(self, n: int) -> int:
        return sum(part.rank(size) for part, (_, size) in self._blocks)

    def at(self, time: int) -> Covariance:
        parts = [part.at(time) for part in self._parts]
        return self if parts == self._parts else _Blocks(parts, self._shapes)

    def colour(self, white: Tensor) -> Tensor:
        pieces = white.split([part.rank(size) for part, (_, size) in self._blocks], dim=-1)
        pairs = zip(self._blocks, pieces, strict=True)
        return torch.cat([part.colour(z).tile(copies) for (part, (copies, _)), z in pairs], dim=-1)

    def diagonal(self, like: Tensor) -> Tensor:
        return torch.cat(
            [part.diagonal(like.new_zeros(n)).tile(copies) for part, (copies, n) in self._blocks]
        )

    def multiply(self, x: Tensor) -> Tensor:
        pieces = x.split([math.prod(shape) for shape in self._shapes], dim=-1)
        products = [
            part.multiply(piece.unflatten(-1, shape).sum(-2)).tile(shape[0])
            for (part, shape), piece in zip(self._blocks, pieces, strict=True)
        ]
        return torch.cat(products, dim=-1)

    def dense(self, like: Tensor) -> Tensor:
        return self.multiply(torch.eye(self.size, dtype=like.dtype, device=like.device))
