"""The `StateSpace` that a job's settings describe."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.app.build import build
from hybrida.app.fields import Site, make_field, site_of
from hybrida.app.settings import Settings
from hybrida.core.covariance import Covariance, Dense, Diagonal
from hybrida.core.covariance.spatial import Stationary
from hybrida.core.errors import InputError, check_choice, check_count, check_positive
from hybrida.core.geometry import Grid, Points, Ring
from hybrida.core.operators import Selection
from hybrida.core.parameters import Positive
from hybrida.core.system import Gaussian, StateSpace
from hybrida.data import Record
from hybrida.surrogates import field_system


@dataclass(frozen=True)
class Frame:
    """What a system takes from its observations. A run stores it, to be rebuilt without them.

    Attributes:
        shape: The grid of each variable; () for the columns of a table.
        variables: How many variables, or columns, there are.
        mean, std: (m,) of each observed column; or numbers, if one rule holds everywhere.
        site: The places, land and dates of a file that holds a field.
    """

    shape: tuple[int, ...]
    variables: int
    mean: Tensor
    std: Tensor
    site: Site | None = None

    @classmethod
    def of(
        cls, y: Tensor, shape: tuple[int, ...], ring: bool, record: Record | None = None
    ) -> "Frame":
        """From training rows `y` (T, m). A variable's cells are pooled, and so is a ring."""
        variables = y.shape[-1] // math.prod(shape)
        if ring and not shape:
            shape, variables = (y.shape[-1],), 1
        pooled = y.double().cpu().unflatten(-1, (variables, -1))
        mean = pooled.nanmean((0, 2), keepdim=True)
        std = (pooled - mean).square().nanmean((0, 2)).sqrt().nan_to_num()
        mean = mean.flatten().nan_to_num()
        # A constant or empty column has no scale of its own.
        std = torch.where(std > 0, std, torch.where(mean != 0, 1e-3 * mean.abs(), 1.0))
        mean, std = (
            v[0] if variables == 1 else v.repeat_interleave(math.prod(shape)) for v in (mean, std)
        )
        return cls(shape, variables, mean, std, None if record is None else site_of(record))

    @property
    def m(self) -> int:
        """The number of observed columns."""
        return self.variables * math.prod(self.shape)


def state_size(settings: Settings, frame: Frame) -> int:
    """The number of state variables."""
    system = settings["system"]
    return system["n"] or frame.m + check_count("system.hidden", system["hidden"], 0)


def climate(settings: Settings, frame: Frame) -> tuple[Tensor, Tensor]:
    """The state's mean and standard deviation: numbers, or (n,)."""
    n = state_size(settings, frame)

    def of(name: str, observed: Tensor) -> Tensor:
        if (given := settings["system"][name]) is None:
            return observed if observed.ndim == 0 else observed[torch.arange(n) % frame.m]
        value = torch.tensor(given, dtype=torch.float64)
        if value.shape not in [(), (n,)]:
            raise InputError(f"system.{name} must be one number or {n}, not {given}.")
        return value

    return of("mean", frame.mean), of("std", frame.std)


def make_system(settings: Settings, frame: Frame) -> StateSpace:
    """The untrained system, on the CPU. Its noise is learnable, and so is its surrogate."""
    if settings["surrogate"].get("_target_") == "hybrida.surrogates.Field":
        return _field_system(settings, frame).to(getattr(torch, settings["dtype"]))
    n, (mean, std) = state_size(settings, frame), climate(settings, frame)
    geometry = _geometry(settings, frame, n)
    context = {"n": n, "m": frame.m, "mean": mean, "std": std, "geometry": geometry}
    observe, noise = (build(settings["system"][k], context=context) for k in ("observe", "noise"))
    if isinstance(noise, str):
        noise = _model_noise(settings["system"], geometry, std, n)
    system = StateSpace(
        _dynamics(settings, context),
        Selection(range(frame.m)) if observe is None and n > frame.m else observe,
        prior=Gaussian(mean.expand(n).clone(), std.square()),
        obs_noise=_obs_noise(settings, frame),
        model_noise=noise,
        geometry=geometry,
    )
    return system.to(getattr(torch, settings["dtype"]))


def _field_system(settings: Settings, frame: Frame) -> StateSpace:
    field = make_field(settings["surrogate"], frame.site, settings["system"]["ring"])
    if "BlockLikelihood" not in str(settings["learner"]):
        raise InputError("surrogate=field is trained by learner=blocks: use experiment=field.")
    return field_system(field, _obs_noise(settings, frame))


def sized(node: Any, n: int) -> Any:
    """`node` with the state's size as every `n` in it: the observations decide that."""
    if not isinstance(node, dict):
        return node
    return {key: n if key == "n" else sized(value, n) for key, value in node.items()}


def _dynamics(settings: Settings, context: dict[str, Any]) -> Any:
    node = sized(settings["surrogate"], context["n"])
    if node.get("physics", 1) is None:
        raise InputError(
            "This needs a physical model, and the experiment has none. Give model=NAME, or "
            "run=FOLDER for a trained one."
        )
    if "_target_" in node:
        return build(node, context=context)
    physics = build(node["physics"])
    if settings["learner"] is not None and isinstance(physics, nn.Module):
        _unfreeze(physics, node["learn"])
    return physics


def _unfreeze(physics: nn.Module, guesses: dict[str, Any] | None) -> None:
    parameters = dict(physics.named_parameters())
    physics.requires_grad_(guesses is None)
    for name, guess in (guesses or {}).items():
        if name not in parameters:
            raise InputError(f"surrogate.learn: {name!r} is not among {', '.join(parameters)}.")
        with torch.no_grad():
            parameters[name].copy_(torch.tensor(guess, dtype=torch.float64))
        parameters[name].requires_grad_()


def _geometry(settings: Settings, frame: Frame, n: int) -> Points | None:
    if settings["system"]["ring"]:
        if len(frame.shape) > 1 or frame.variables > 1:
            raise InputError(
                f"A ring holds one variable along one axis, but the data have {frame.variables} "
                f"on a grid of {frame.shape}. Choose with data.variables, or use experiment=field."
            )
        return Ring(n)
    if not frame.shape or n != frame.m:
        return None
    grid = Grid(frame.shape)
    return grid if frame.variables == 1 else Points(grid.coordinates.tile(frame.variables, 1))


def _obs_noise(settings: Settings, frame: Frame) -> Covariance:
    given = settings["data"]["noise_std"]
    if given is None:
        share = check_positive("system.obs_noise_share", settings["system"]["obs_noise_share"])
        noise = Diagonal((share * frame.std).square(), learn=True)
        if frame.shape and frame.variables > 1:
            noise.var = _Pooled(noise.var(), frame.variables)
        return noise
    return Diagonal(known_variance(given, frame))


class _Pooled(Positive):
    """Learned variances (m,) that are equal within each variable."""

    def __init__(self, var: Tensor, variables: int) -> None:
        super().__init__("A variance", var, learn=True)
        self.variables = variables

    def forward(self) -> Tensor:
        logs = self.log_value.view(self.variables, -1)
        return logs.mean(-1, keepdim=True).exp().expand_as(logs).flatten()


def known_variance(noise_std: Any, frame: Frame) -> Tensor:
    """The variance, a number or (m,), that a setting of `data.noise_std` gives."""
    if not isinstance(noise_std, list):
        return torch.tensor(check_positive("data.noise_std", noise_std), dtype=torch.float64) ** 2
    if len(noise_std) not in (frame.variables, frame.m):
        raise InputError(f"data.noise_std needs one number, or {frame.variables}: one a variable.")
    stds = torch.tensor(
        [check_positive("data.noise_std", v) for v in noise_std], dtype=torch.float64
    )
    return stds.square().repeat_interleave(frame.m // len(stds))


def _model_noise(system: Settings, geometry: Points | None, std: Tensor, n: int) -> Covariance:
    kind = check_choice("system.noise", system["noise"], ("diagonal", "dense", "stationary"))
    var = (check_positive("system.noise_share", system["noise_share"]) * std).square()
    if kind == "dense":
        return Dense(var.expand(n).diag(), learn=True)
    if kind == "diagonal":
        return Diagonal(var.expand(n) if system["hidden"] else var, learn=True)
    if not isinstance(geometry, Grid):
        raise InputError("system.noise=stationary needs one variable on a ring or a grid.")
    return Stationary(geometry, system["noise_length"], var, learn=True)
