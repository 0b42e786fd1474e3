"""The shape of a rung's system, in plain values that a run can store."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from hybrida.core.covariance import Diagonal, LowRank
from hybrida.core.operators import Affine, Selection
from hybrida.core.system import Gaussian, StateSpace
from hybrida.learning.ladder.table import Table
from hybrida.methods.kalman import KalmanFilter, UnscentedKalmanFilter
from hybrida.surrogates import Autoregressive, Gated, Level, Season, SeasonalMean

_SURROGATES = {kind.__name__: kind for kind in (Level, Autoregressive, Gated)}


@dataclass(frozen=True)
class Blueprint:
    """A system of `n` variables, of which the first `m` are the columns, driven by `inputs`.

    Attributes:
        surrogate, options: The name of the dynamics' class, and its further arguments.
        periods, harmonics, trend: Its calendar, as `Season` and `SeasonalMean` take them.
        interval: The typical gap between two rows.
        direct: Whether a row's inputs also act on that row's observations.
    """

    surrogate: str
    n: int
    m: int
    inputs: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    periods: tuple[float, ...] = ()
    harmonics: int = 0
    trend: int = 0
    interval: float = 1.0
    direct: bool = False

    @classmethod
    def of(cls, table: Table, surrogate: str, n: int, **parts: Any) -> "Blueprint":
        """One that fits `table`."""
        given: dict[str, Any] = {"periods": table.periods, "interval": table.interval} | parts
        return cls(surrogate, n, table.m, table.k, **given)

    def build(self) -> StateSpace:
        """The system in float64, with weights and scales that are still to be set or loaded."""
        n, m, zeros = self.n, self.m, torch.zeros(self.n, dtype=torch.float64)
        options: dict[str, Any] = self.options | {
            "mean": zeros,
            "std": zeros + 1,
            "inputs": self.inputs,
        }
        options |= {"input_mean": torch.zeros(self.inputs), "input_std": torch.ones(self.inputs)}
        if self.harmonics or self.trend:
            season = Season(self.periods, self.harmonics)
            options["calendar"] = SeasonalMean(m, season, self.trend, self.interval)
        dt = self.interval / self.options.get("steps", 1)
        direct = torch.eye(m, n), torch.zeros(m), torch.zeros(m, self.inputs)
        return StateSpace(
            _SURROGATES[self.surrogate](n, m, dt=dt, **options),
            Affine(*direct) if self.direct else Selection(range(m)) if n > m else None,
            prior=Gaussian(zeros.clone(), Diagonal(zeros + 1, learn=True)),
            obs_noise=Diagonal(zeros[:m] + 1, learn=True),
            model_noise=LowRank(torch.eye(n)),
        ).double()


@dataclass(frozen=True)
class Model:
    """A `system`, and the `blueprint` it was built from. A refit may start at `log_noises`."""

    blueprint: Blueprint
    system: StateSpace
    log_noises: Tensor | None = None

    @classmethod
    def start(cls, blueprint: Blueprint, table: Table, lags: bool = False) -> "Model":
        """An untrained model in the units of `table`, whose hidden variables may be `lags`."""
        model, (mean, std) = cls(blueprint, blueprint.build().requires_grad_(False)), table.scales
        column, dynamics = torch.arange(blueprint.n) % table.m, model.dynamics
        dynamics.mean.copy_(mean[column] * (lags | (torch.arange(blueprint.n) < table.m)))
        dynamics.std.copy_(std[column])
        if table.k:
            dynamics.input_mean.copy_(table.input_scales[0])
            dynamics.input_std.copy_(table.input_scales[1])
        if (calendar := getattr(dynamics, "calendar", None)) is not None:
            calendar.start_from(table.rows.y, table.t[..., 0])
        model.set_prior(dynamics.mean, dynamics.std.square())
        return model

    @property
    def dynamics(self) -> Any:
        """The surrogate."""
        return self.system.dynamics

    @property
    def noise(self) -> LowRank:
        """The model noise."""
        assert isinstance(self.system.model_noise, LowRank)
        return self.system.model_noise

    @property
    def filter(self) -> KalmanFilter:
        """The filter that suits the system. On a linear one, both are exact."""
        return (
            KalmanFilter()
            if getattr(self.dynamics, "is_linear", False)
            else UnscentedKalmanFilter()
        )

    def with_direct(self, effects: Tensor, table: Table) -> "Model":
        """This model, to whose columns the standardised inputs add `effects` (m, k) at once."""
        if not effects.any():
            return self
        blueprint = replace(self.blueprint, direct=True)
        observe: Any = blueprint.build().observe
        mean, std = table.input_scales
        observe.input_matrix.copy_(effects / std)
        observe.offset.copy_(-effects @ (mean / std))
        return replace(self, blueprint=blueprint, system=self.system.replace(observe=observe))

    def set_prior(self, mean: Tensor, var: Tensor) -> None:
        """Set the first state's `mean` and variances (n,), in the data's units."""
        self.system.prior.mean.copy_(mean)
        self.system.prior.cov = _fixed(var)

    def set_noise(self, table: Table, model: Tensor, obs: Tensor) -> None:
        """Set the noises from standardised values. An observation error that is known stays.

        Args:
            model: A factor (n, n) of the model noise of one typical row, or its diagonal (n,).
            obs: The variances (m,) of the observation errors.
        """
        std, system = self.dynamics.std, self.system
        factor = model.diag() if model.ndim == 1 else model
        system.model_noise = LowRank(std.unsqueeze(-1) * factor / table.interval**0.5)
        var = obs * std[: table.m].square() if table.noise is None else table.noise
        system.obs_noise = _fixed(var)


def _fixed(var: Tensor) -> Diagonal:
    """Variances that are frozen, but which a user's own training can take up again."""
    return Diagonal(var, learn=True).requires_grad_(False)
