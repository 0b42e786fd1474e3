"""Estimating a model's parameters with its state, by appending them to the state."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError
from hybrida.core.estimate import Estimate
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.core.unknowns import Layout, Unknown, call_with
from hybrida.methods.method import Method

_STATE_SERIES = ("mean", "var", "filter_mean", "forecast_mean", "forecast_var", "ensemble")


class Augmented(Method):
    """Any `method`, made to estimate the `unknowns` as well as the state.

        Augmented(ETKF(30), {"dynamics.forcing": Unknown(var=4.0)})(system, y)

    A name is the path from the system to a parameter or buffer of its `dynamics` or `observe`.
    Each member runs the unchanged module with its own values, through `torch.vmap`.

    The estimate's series describe the state alone. For each unknown, `extras[name]` and
    `extras[name + "_var"]` are (..., T, *shape), and `extras[name + "_ensemble"]` is there if the
    method keeps its members.

    If the method localises, an unknown without `places` is updated separately at every place of
    the geometry, and the results are averaged. Its reported variance is then the mean of theirs,
    which is an upper bound.
    """

    def __init__(self, method: Method, unknowns: Mapping[str, Unknown]) -> None:
        super().__init__()
        if not isinstance(method, Method):
            raise InputError(f"method must be a method such as ETKF(30), not {method!r}.")
        named = isinstance(unknowns, Mapping) and len(unknowns) > 0
        if not named or not all(isinstance(each, Unknown) for each in unknowns.values()):
            raise InputError('unknowns must be like {"dynamics.forcing": Unknown(var=4.0)}.')
        self.method = method
        self.names = list(unknowns)
        self.unknowns = nn.ModuleList(unknowns.values())

    def forward(self, system: StateSpace, y: Tensor | Rows, **options: Any) -> Estimate:
        """Assimilate `y` (..., T, m), with the options of any method."""
        layout = self._layout(system)
        joint = self.method(_joint_system(system, layout), y, **options)
        series = {name: getattr(joint, name) for name in _STATE_SERIES}
        cut = {name: x[..., : system.n] for name, x in series.items() if x is not None}
        extras = joint.extras | layout.values(joint.mean)
        if joint.var is not None:
            extras |= {f"{k}_var": x for k, x in layout.variances(joint.mean, joint.var).items()}
        if joint.ensemble is not None:
            extras |= {f"{k}_ensemble": x for k, x in layout.values(joint.ensemble).items()}
        return dataclasses.replace(joint, **cut, extras=extras)

    def as_filter(self, system: StateSpace) -> tuple[Method, StateSpace] | None:
        return self.method.as_filter(_joint_system(system, self._layout(system)))

    def _layout(self, system: StateSpace) -> Layout:
        if not isinstance(system, StateSpace):
            raise InputError(f"Call method(system, y) with a StateSpace, not {type(system)}.")
        localised = getattr(self.method, "localization", None) is not None
        return Layout(system, dict(zip(self.names, self.unknowns, strict=True)), localised)


def _joint_system(system: StateSpace, layout: Layout) -> StateSpace:
    def call(part: str, x: Tensor, time: int) -> Tensor:
        return call_with(system, part, layout.values(x), x[..., : system.n], time, x.ndim - 1)

    def step(x: Tensor, time: int) -> Tensor:
        return torch.cat([call("dynamics", x, time), layout.averaged(x)], dim=-1)

    def observe(x: Tensor, time: int) -> Tensor:
        return call("observe", x, time)

    def locations(geometry: Any, time: int) -> Tensor:
        return system.obs_locations(system.prior.mean, time)

    vars(step).update(row_arguments=system.dynamics_takes.passed_on())
    vars(observe).update(row_arguments=system.observe_takes.passed_on(), locations=locations)
    return system.replace(
        dynamics=step,
        observe=observe,
        prior=layout.prior(),
        model_noise=layout.model_noise(),
        geometry=layout.geometry(),
    )
