"""One window's cost function, and what is read off its minimum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybrida.core.estimate import Belief
from hybrida.methods.method import Series
from hybrida.methods.variational.forms import Path, Strong
from hybrida.methods.variational.observations import ObservationTerm, measure
from hybrida.numerics.cost import Cost
from hybrida.numerics.curvature import expand
from hybrida.numerics.hamiltonian import Draws, split_r_hat


@dataclass(frozen=True)
class WindowCost:
    """The prior, as a `form` of the controls, and the `observations` that they are fitted to."""

    form: Strong
    observations: ObservationTerm

    @property
    def cost(self) -> Cost:
        """Minus the logarithm of the posterior density, but for a constant."""

        def misfit(controls: Tensor) -> Tensor:
            path = self.form.path(controls)
            return self.form.misfit(path, self.observations(path.model, path.states))

        return Cost(misfit, self.form.chain)

    def summary(self, path: Path, axis: int, keep: bool) -> Series:
        """The window's series, from the form's `before_and_after`.

        Whatever lies between the `axis` batch axes and the rows, members or draws, is an ensemble.
        """
        window, (model, states, _) = self.form.window, path

        def moments(value: Tensor, mean: str, var: str) -> Series:
            cloud = value.flatten(axis, -3)
            if cloud.shape[-3] == 1:
                return {mean: cloud.squeeze(-3)}
            return {mean: cloud.mean(-3), var: cloud.var(-3)}

        predicted = measure(model, states, range(window.start, window.start + window.length))
        series = moments(states[..., :1, :, :], "forecast_mean", "forecast_var")
        series |= moments(predicted[..., :1, :, :], "predicted_mean", "predicted_var")
        series |= moments(states[..., 1:, :, :], "mean", "var")
        for name, value in model.values.items():
            flat = moments(self._rows(value[..., 1:, :]), name, f"{name}_var")
            series |= {key: self._shaped(name, each) for key, each in flat.items()}
        if (errors := self.form.step_errors(path)) is not None:
            series |= moments(errors[..., 1:, 1:, :], "model_error", "model_error_var")
        if keep:
            series["ensemble"] = states[..., 1:, :, :].flatten(axis, -3).transpose(-3, -2)
        return series

    def following(self, path: Path) -> Belief:
        """The next window's background, from the form's `before_and_after`."""
        window, (model, states, _) = self.form.window, path
        errors = self.form.step_errors(path)
        if window.advance < window.length:
            x = states[..., window.advance, :]
        else:
            x = model.step(states[..., -1, :], window.start + window.length - 1)
            x = x if errors is None else x + errors[..., -1, :]
        belief = {
            k: value[..., 1:, :].mean(-2) for k, value in (model.values | {"mean": x}).items()
        }
        if errors is not None:
            belief["model_error"] = errors[..., 1:, window.advance :, :].mean(-3)
        return belief

    def laplace(self, control: Tensor, dual: bool, variances: bool) -> Series:
        """The evidence, and the variances, of the Gaussian fitted at the minimum `control`."""
        form, length = self.form, self.form.window.length
        _, curvature = expand(self.cost, control, dual)
        least = self.cost(control.unsqueeze(-2)).squeeze(-1)
        constant = self.observations.log_constant() + form.log_constant()
        evidence = (constant - least - curvature.log_det().to(least) / 2).unsqueeze(-1)
        series = {"log_likelihoods": torch.nn.functional.pad(evidence, (length - 1, 0))}
        if variances:
            sizes = [value.shape[-1] for value in form.values.values()]
            *constants, states = form.variances(control, curvature).split(
                [*sizes, length * form.system.n], dim=-1
            )
            series["var"] = states.unflatten(-1, (length, -1))
            for name, var in zip(form.values, constants, strict=True):
                series[f"{name}_var"] = self._shaped(name, self._rows(var))
        return series

    def sampled(self, draws: Draws) -> tuple[Path, Series]:
        """`before_and_after` for `draws`, and how well their chains have mixed."""
        path = self.form.before_and_after(draws.controls.flatten(-3, -2))
        states = path.states[..., 1:, :, :].flatten(-2).unflatten(-2, draws.controls.shape[-3:-1])
        r_hat = split_r_hat(states).unflatten(-1, path.states.shape[-2:])
        acceptance = draws.acceptance.unsqueeze(-1).expand(r_hat.shape[:-1])
        return path, {"acceptance": acceptance, "r_hat": r_hat}

    def _shaped(self, name: str, flat: Tensor) -> Tensor:
        return flat.reshape(*flat.shape[:-1], *self.form.controls.shapes[name])

    def _rows(self, value: Tensor) -> Tensor:
        """`value` (..., size), repeated for each row of the window."""
        return value.unsqueeze(-2).expand(*value.shape[:-1], self.form.window.length, -1)
