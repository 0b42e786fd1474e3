"""What a control vector stands for: the forms that 4D-Var can take.

A form turns controls (..., copies, p) into a `Path`. The controls start with the model's
constants and the first state, both white; what follows depends on the form.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from hybrida.core.simulation import rollout
from hybrida.core.system import StateSpace
from hybrida.methods.variational.background import Root
from hybrida.methods.variational.controls import Controls, Model, Values
from hybrida.methods.variational.model_error import ModelError
from hybrida.methods.variational.native import NativeWindows
from hybrida.methods.windowed import Window
from hybrida.numerics.cost import Chain
from hybrida.numerics.curvature import Banded, Curvature
from hybrida.numerics.derivatives import value_and_jacobian


class Path(NamedTuple):
    """Trajectories `states` (..., copies, length, n) of a `model` with its controlled values.

    `errors` (..., copies, length - 1, n) are those of the model's steps, less their first guess.
    """

    model: Model
    states: Tensor
    errors: Tensor | None = None


@dataclass
class Strong:
    """The model is perfect, so the first state and the constants decide the trajectory.

    Attributes:
        guess, root: The first state's background (..., n), and the root of its covariance.
        controls, values: The model's uncertain tensors, and their background.
        segment: The rows between checkpoints, or None to keep every intermediate result.
        native: Runs the model in compiled code, if that is wanted.
    """

    system: StateSpace
    window: Window
    guess: Tensor
    root: Root
    controls: Controls
    values: Values
    segment: int | None
    native: NativeWindows | None = field(default=None, kw_only=True)

    @cached_property
    def head(self) -> int:
        """The number of controls for the constants and the first state."""
        return sum(self.controls.ranks) + self.root.rank

    @property
    def chain(self) -> Chain | None:
        """The controls that are not white."""
        return None

    @property
    def size(self) -> int:
        """The number p of controls."""
        return self.head

    def path(self, controls: Tensor) -> Path:
        """The trajectories that `controls` (..., copies, p) stand for."""
        model, first = self._begin(controls)
        return Path(model, self._run(model, first, None))

    def misfit(self, path: Path, observed: Tensor) -> Tensor:
        """The cost's whole misfit, given its observation term (..., copies, q)."""
        return observed

    def step_errors(self, path: Path) -> Tensor | None:
        """The errors (..., copies, length + 1, n) of the steps into, in and out of the window."""
        return None

    def log_constant(self) -> Tensor | float:
        """What the prior's log-density adds to that of white controls."""
        return 0.0

    def before_and_after(self, controls: Tensor) -> Path:
        """The background's path, followed by those of `controls` (..., copies, p)."""
        return self.path(torch.nn.functional.pad(controls, (0, 0, 1, 0)))

    def variances(self, control: Tensor, curvature: Curvature) -> Tensor:
        """The Laplace variances at `control` (..., p): the constants', then the states', flat."""

        def unknowns(controls: Tensor) -> Tensor:
            model, states, _ = self.path(controls)
            return torch.cat([*model.values.values(), states.flatten(-2)], dim=-1)

        return curvature.variances(value_and_jacobian(unknowns, control)[1])

    def _begin(self, controls: Tensor) -> tuple[Model, Tensor]:
        """The model and the first states (..., copies, n)."""
        constants = self.head - self.root.rank
        model = self.controls.model(self.values, controls[..., :constants])
        increment = self.root.colour(controls[..., constants : self.head])
        return model, self.guess.unsqueeze(-2) + increment

    def _run(self, model: Model, first: Tensor, errors: Tensor | None) -> Tensor:
        if self.native and (states := self.native(model, self.window, first, errors)) is not None:
            return states
        start, length = self.window.start, self.window.length
        kicks = None if errors is None else errors.unbind(-2)

        def step(x: Tensor, time: int) -> Tensor:
            x = model.step(x, time)
            return x if kicks is None else x + kicks[time - start]

        if self.segment is None or not torch.is_grad_enabled():
            return rollout(step, first, length, start)
        pieces = [first.unsqueeze(-2)]
        for done in range(0, length - 1, self.segment):
            arguments = pieces[-1][..., -1, :], min(self.segment + 1, length - done), start + done
            pieces.append(checkpoint(rollout, step, *arguments, use_reentrant=False)[..., 1:, :])
        return torch.cat(pieces, dim=-2)


@dataclass
class Forcing(Strong):
    """The model's errors are controls too, and the trajectory follows by running the model.

    Attributes:
        error: The errors' statistics.
        drift: Their background (..., length + 1, n), from the step into the window to the step
            out of it.
    """

    error: ModelError
    drift: Tensor

    @property
    def size(self) -> int:
        return self.head + (self.window.length - 1) * self.error.noise.rank(self.system.n)

    def path(self, controls: Tensor) -> Path:
        model, first = self._begin(controls)
        if self.window.length == 1:
            return Path(model, first.unsqueeze(-2), first.unsqueeze(-2)[..., :0, :])
        white = controls[..., self.head :].unflatten(-1, (self.window.length - 1, -1))
        errors = self.error.colour(white)
        return Path(model, self._run(model, first, self._inner_drift + errors), errors)

    def step_errors(self, path: Path) -> Tensor:
        assert path.errors is not None
        inner = torch.nn.functional.pad(path.errors, (0, 0, 1, 0))
        carried = 0 if self.error.correlation is None else self.error.correlation
        return self.drift.unsqueeze(-3) + torch.cat([inner, carried * inner[..., -1:, :]], dim=-2)

    @property
    def _inner_drift(self) -> Tensor:
        return self.drift[..., None, 1:-1, :]


@dataclass
class States(Forcing):
    """The later states are controls themselves, and the model's errors follow from them.

    No step waits for another, so errors cannot grow along the window, and the Hessian is banded.
    The controls are departures from `first_guess` (..., length, n), by default the forecast, in
    units of the model error's standard deviation.
    """

    first_guess: Tensor | None

    def __post_init__(self) -> None:
        self._log_det = self.error.log_det(self.guess.new_zeros(self.chain.links, self.system.n))
        var = self.error.noise.at(self.window.start).diagonal(self.guess).detach()
        self._unit = var.reshape(-1, self.system.n).mean(0).sqrt()
        model, first = self._begin(self.guess.new_zeros(*self.guess.shape[:-1], 1, self.head))
        self._forecast = self._run(model, first, self._inner_drift)

    @property
    def chain(self) -> Chain:
        reach = 1 if self.error.correlation is None else 2
        return Chain(self.window.length - 1, self.system.n, reach)

    @property
    def size(self) -> int:
        return self.head + self.chain.links * self.chain.width

    def path(self, controls: Tensor) -> Path:
        model, first = self._begin(controls)
        origin = self._forecast if self.first_guess is None else self.first_guess.unsqueeze(-3)
        departures = controls[..., self.head :].unflatten(-1, (-1, self.system.n))
        later = origin[..., 1:, :].detach() + self._unit * departures
        states = torch.cat([first.unsqueeze(-2), later], dim=-2)
        earlier, start = states[..., :-1, :], self.window.start
        if self.system.is_autonomous:
            stepped = model.step(earlier, start)
        else:
            rows = enumerate(earlier.unbind(-2), start)
            stepped = torch.stack([model.step(x, time) for time, x in rows], dim=-2)
        return Path(model, states, later - stepped - self._inner_drift)

    def misfit(self, path: Path, observed: Tensor) -> Tensor:
        assert path.errors is not None
        return torch.cat([observed, self.error.whiten(path.errors).flatten(-2)], dim=-1)

    def log_constant(self) -> Tensor:
        return self.chain.links * self._unit.log().sum() - self._log_det / 2

    def before_and_after(self, controls: Tensor) -> Path:
        model, states, errors = super().before_and_after(controls)
        assert errors is not None
        return Path(
            model,
            torch.cat([self._forecast, states[..., 1:, :, :]], dim=-3),
            torch.nn.functional.pad(errors[..., 1:, :, :], (0, 0, 0, 0, 1, 0)),
        )

    def variances(self, control: Tensor, curvature: Curvature) -> Tensor:
        assert isinstance(curvature, Banded)

        def unknowns(controls: Tensor) -> Tensor:
            model, first = self._begin(controls)
            return torch.cat([*model.values.values(), first], dim=-1)

        head = curvature.variances(value_and_jacobian(unknowns, control)[1])
        units = self._unit.repeat(self.chain.links)
        return torch.cat([head, curvature.chain_variances().to(head) * units.square()], dim=-1)


@dataclass
class Combination(Strong):
    """Increments to fixed `trajectories` (..., length, n), so the model has no part in the cost.

    Here `root` colours whole trajectories.
    """

    trajectories: Tensor

    def path(self, controls: Tensor) -> Path:
        states = self.trajectories.unsqueeze(-3) + self.root.colour(controls)
        return Path(Model(self.system, {}, {}), states)
