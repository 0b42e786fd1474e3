"""The `StateSpace` that a job's settings describe."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.covariance import Covariance, Dense, Diagonal
from hybrida.core.covariance.spatial import Stationary
from hybrida.core.errors import InputError, check_choice, check_count, check_positive
from hybrida.core.geometry import Grid, Points, Ring
from hybrida.core.operators import Identity, Selection
from hybrida.core.parameters import Positive
from hybrida.core.rows import Rows
from hybrida.core.system import Gaussian, StateSpace
from hybrida.surrogates import Season, SeasonalMean, field_system, with_error_state, with_season
from hybrida.workflow.clock import cycles
from hybrida.workflow.config.specs import Spec, SystemSpec
from hybrida.workflow.fields import make_field
from hybrida.workflow.summary import DataSummary


def state_size(spec: Spec, summary: DataSummary) -> int:
    """The number of state variables."""
    return spec.system.n or summary.m + check_count("system.hidden", spec.system.hidden, 0)


def climate(spec: Spec, summary: DataSummary) -> tuple[Tensor, Tensor]:
    """The state's mean and standard deviation: numbers, or (n,)."""
    n = state_size(spec, summary)

    def of(name: str, observed: Tensor) -> Tensor:
        if (given := getattr(spec.system, name)) is None:
            return observed if observed.ndim == 0 else observed[torch.arange(n) % summary.m]
        value = torch.tensor(given, dtype=torch.float64)
        if value.shape not in [(), (n,)]:
            raise InputError(f"system.{name} must be one number or {n}, not {given}.")
        return value

    return of("mean", summary.mean), of("std", summary.std)


def make_system(spec: Spec, summary: DataSummary, rows: Rows | None = None) -> StateSpace:
    """The untrained system, on the CPU. Its noise is learnable, and so is its surrogate.

    A season and a trend start from their fit to the training `rows`.
    """
    if spec.surrogate.get("_target_") == "hybrida.surrogates.Field":
        return _field_system(spec, summary).to(getattr(torch, spec.dtype))
    seasonal = _seasonal_mean(spec.system, summary)
    if seasonal is not None and rows is not None:  # the state is then what they leave over
        left = seasonal.start_from(rows).scale.view(summary.variables, -1).mean(-1).double()
        left = left.repeat_interleave(summary.m // summary.variables)
        summary = replace(summary, std=left[0] if summary.std.ndim == 0 else left)
    n, (mean, std) = state_size(spec, summary), climate(spec, summary)
    geometry = _geometry(spec, summary, n)
    context: dict[str, Any] = {
        "n": n,
        "m": summary.m,
        "mean": mean,
        "std": std,
        "geometry": geometry,
    }
    options = _surrogate_options(spec, summary, n)
    units = {key: value for key, value in options.items() if key.startswith("input")}
    units |= {"output_mean": summary.mean, "output_std": summary.std}
    observe = spec.build(spec.system.observe, **context, **units)
    noise = spec.build(spec.system.noise, **context)
    if isinstance(noise, str):
        noise = _model_noise(spec.system, geometry, std / (summary.interval or 1) ** 0.5, n)
    dynamics = _dynamics(spec, context | {"surrogate": options})
    system = StateSpace(
        Still() if isinstance(dynamics, Identity) and summary.interval else dynamics,
        Selection(range(summary.m)) if observe is None and n > summary.m else observe,
        prior=Gaussian(mean.expand(n).clone(), std.square()),
        obs_noise=_obs_noise(spec, summary),
        model_noise=noise,
        geometry=geometry,
        angles=summary.angles,
        stochastic=spec.system.stochastic,
    )
    system = system if seasonal is None else with_season(system, seasonal)
    if spec.system.error or (spec.learner or {}).get("objective", {}).get("correct") == "error":
        memory = 10 * (summary.interval or 1)
        system = with_error_state(system, summary.std.expand(summary.m) / 2, memory)
    return system.to(getattr(torch, spec.dtype))


def has_physics(spec: Spec) -> bool:
    """Whether the dynamics of `spec` hold a physical model, whose state is in the data's units."""
    return "physics" in spec.surrogate or "_object_" in spec.surrogate


@torch.no_grad()
def covers_any_gap(system: StateSpace, summary: DataSummary) -> bool:
    """Whether the dynamics of `system` work in continuous time, found by trying an odd gap."""
    x, driven = system.prior.mean, system.takes_inputs and summary.input_mean is not None
    inputs = summary.input_mean.expand(3, -1).to(x) if driven else None  # type: ignore[union-attr]
    times = (summary.interval or 1) * torch.tensor([0, 0.37, 1], dtype=torch.float64)
    try:
        system.along(Rows.of(x.new_zeros(3, 1), inputs, times).timeline()).step(x)
    except InputError as error:
        return "discrete time" not in str(error)  # any other fault is reported where it matters
    return True


class Still(nn.Module):
    """Persistence, over a gap of any length."""

    is_linear = True

    def forward(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        return x


def _seasonal_mean(system: SystemSpec, summary: DataSummary) -> SeasonalMean | None:
    clock = summary.clock or {}
    periods = system.season if isinstance(system.season, list) else [system.season]
    if periods == ["auto"]:
        periods = [*cycles(clock, summary.span)] if clock else []
    if not (periods or system.trend):
        return None
    if summary.angles:
        raise InputError("system.season and system.trend cannot be added to data.angles.")
    season = Season(periods, system.harmonics, **clock)
    return SeasonalMean(summary.m, season, system.trend, summary.interval or 1.0)


def _surrogate_options(spec: Spec, summary: DataSummary, n: int) -> dict[str, Any]:
    """What the data tell any `Surrogate`: its inputs, its unit of time and its angles."""
    options: dict[str, Any] = {"interval": summary.interval or 1.0}
    if (mean := summary.input_mean) is not None:
        options |= {"inputs": len(mean), "input_mean": mean, "input_std": summary.input_std}
    if summary.angles and spec.system.observe is None:
        options["periods"] = [summary.angles.get(index, 0.0) for index in range(n)]
    return options


def _field_system(spec: Spec, summary: DataSummary) -> StateSpace:
    field = make_field(spec, summary.site)
    if "BlockLikelihood" not in str(spec.learner):
        raise InputError("surrogate=field is trained by learner=blocks: use experiment=field.")
    return field_system(field, _obs_noise(spec, summary))


def sized(node: Any, n: int) -> Any:
    """`node` with the state's size as every `n` in it: the observations decide that."""
    if not isinstance(node, dict):
        return node
    return {key: n if key == "n" else sized(value, n) for key, value in node.items()}


def _dynamics(spec: Spec, context: dict[str, Any]) -> Any:
    node = sized(spec.surrogate, context["n"])
    if node.get("physics", 1) is None:
        raise InputError(
            "This needs a physical model, and the experiment has none. Give model=NAME, or "
            "run=FOLDER for a trained one."
        )
    if node.keys() & {"_target_", "_object_"}:
        return spec.build(node, **context)
    physics = spec.build(node["physics"])
    # A module that the user passed in learns the parameters that it marks itself.
    if spec.learner is not None and isinstance(physics, nn.Module) and node["learn"] != "marked":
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


def _geometry(spec: Spec, summary: DataSummary, n: int) -> Points | None:
    if spec.system.ring:
        if len(summary.shape) > 1 or summary.variables > 1:
            raise InputError(
                f"A ring holds one variable along one axis, but the data have {summary.variables} "
                f"on a grid of {summary.shape}. Set data.variables, or use experiment=field."
            )
        return Ring(n)
    if not summary.shape or n != summary.m:
        return None
    grid = Grid(summary.shape)
    return grid if summary.variables == 1 else Points(grid.coordinates.tile(summary.variables, 1))


def _obs_noise(spec: Spec, summary: DataSummary) -> Covariance:
    given = spec.data.noise_std
    if given is None or summary.warped:  # in logarithms, each value has an error of its own
        share = check_positive("system.obs_noise_share", spec.system.obs_noise_share)
        noise = Diagonal((share * summary.std).square(), learn=True)
        if summary.shape and summary.variables > 1:
            noise.var = _Pooled(noise.var(), summary.variables)
        return noise
    return Diagonal(known_variance(given, summary))


class _Pooled(Positive):
    """Learned variances (m,) that are equal within each variable."""

    def __init__(self, var: Tensor, variables: int) -> None:
        super().__init__("A variance", var, learn=True)
        self.variables = variables

    def forward(self) -> Tensor:
        logs = self.log_value.view(self.variables, -1)
        return logs.mean(-1, keepdim=True).exp().expand_as(logs).flatten()


def known_variance(noise_std: Any, summary: DataSummary) -> Tensor:
    """The variance, a number or (m,), that a setting of `data.noise_std` gives."""
    if not isinstance(noise_std, list):
        return torch.tensor(check_positive("data.noise_std", noise_std), dtype=torch.float64) ** 2
    if len(noise_std) not in (summary.variables, summary.m):
        raise InputError(
            f"data.noise_std needs one number, or {summary.variables}: one a variable."
        )
    stds = torch.tensor(
        [check_positive("data.noise_std", v) for v in noise_std], dtype=torch.float64
    )
    return stds.square().repeat_interleave(summary.m // len(stds))


def _model_noise(system: SystemSpec, geometry: Points | None, std: Tensor, n: int) -> Covariance:
    kind = check_choice("system.noise", system.noise, ("diagonal", "dense", "stationary"))
    var = (check_positive("system.noise_share", system.noise_share) * std).square()
    if kind == "dense":
        return Dense(var.expand(n).diag(), learn=True)
    if kind == "diagonal":
        return Diagonal(var.expand(n) if system.hidden else var, learn=True)
    if not isinstance(geometry, Grid):
        raise InputError("system.noise=stationary needs one variable on a ring or a grid.")
    return Stationary(geometry, system.noise_length, var, learn=True)
