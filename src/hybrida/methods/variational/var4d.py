"""Strong-constraint 4D-Var."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hybrida.core.covariance import as_covariance
from hybrida.core.errors import InputError, check_choice
from hybrida.core.estimate import Belief
from hybrida.core.simulation import rollout
from hybrida.methods.method import Run, Series
from hybrida.methods.windowed import Window, Windowed
from hybrida.numerics.derivatives import value_and_jacobian
from hybrida.numerics.implicit import HESSIANS, attach_gradient
from hybrida.numerics.least_squares import GaussNewton, cost, hessian_factor
from hybrida.numerics.matrices import cholesky_log_det


class Var4D(Windowed):
    """Cycled strong-constraint 4D-Var. The model is taken as perfect within a window.

    The control is the window's first state, preconditioned by the background's square root. The
    analysis has a gradient, by implicit differentiation at the minimum.

    Args:
        window: Observation times in a window.
        background: The static covariance of every window's first guess; by default the prior's.
        shift: Rows from one window to the next; by default windows lie back to back.
        solver: How the cost is minimised.
        hessian: "exact", or "gauss_newton" for a cheaper and inexact gradient.
        laplace: Whether to give `var` and the likelihood, by Laplace's approximation in each
            window. That forms a dense Hessian, so by default it is done if the solver does.
    """

    def __init__(
        self,
        window: int,
        background: Any = None,
        *,
        shift: int | None = None,
        solver: GaussNewton | None = None,
        hessian: str = "exact",
        laplace: bool | None = None,
    ) -> None:
        super().__init__(window, shift)
        self.background = None if background is None else as_covariance(background, "background")
        self.solver = solver or GaussNewton()
        self.hessian = check_choice("hessian", hessian, HESSIANS)
        self.laplace = laplace

    def start(self, run: Run) -> Belief:
        if self.background is not None and self.background.size not in (None, run.system.n):
            raise InputError(
                f"background has size {self.background.size}, but the state has size "
                f"{run.system.n}. They must match."
            )
        return {"mean": run.prior_mean}

    def analyse(self, run: Run, belief: Belief, window: Window) -> tuple[Belief, Series]:
        system, guess = run.system, belief["mean"]
        background = system.prior.cov if self.background is None else self.background

        def trajectory(controls: Tensor) -> Tensor:
            first = guess.unsqueeze(-2) + background.colour(controls)
            return rollout(system.step, first, window.length, window.start)

        def misfit(controls: Tensor) -> Tensor:
            states = trajectory(controls).unbind(-2)
            rows = [
                row.departures(system.measure(states[row.time - window.start], row.time))
                for row in window.observations
            ]
            return torch.cat(rows, dim=-1)

        zero = guess.new_zeros(*guess.shape[:-1], background.rank(system.n))
        dense = self.solver.is_dense(zero)
        control, converged = self.solver.minimise(misfit, zero)
        control = attach_gradient(misfit, control, dense=dense, hessian=self.hessian)
        forecast, mean = trajectory(torch.stack([zero, control], dim=-2)).unbind(-3)
        predicted = [system.measure(x, t) for t, x in enumerate(forecast.unbind(-2), window.start)]
        series = {
            "mean": mean,
            "forecast_mean": forecast,
            "predicted_mean": torch.stack(predicted, dim=-2),
            "converged": converged.unsqueeze(-1).expand(mean.shape[:-1]),
        }
        if dense if self.laplace is None else self.laplace:
            series |= _laplace(window, trajectory, misfit, control)
        if window.advance < window.length:
            return {"mean": mean[..., window.advance, :]}, series
        return {"mean": system.step(mean[..., -1, :], window.start + window.length - 1)}, series


def _laplace(
    window: Window,
    trajectory: Callable[[Tensor], Tensor],
    misfit: Callable[[Tensor], Tensor],
    control: Tensor,
) -> Series:
    """The variances and the evidence of the Gaussian fitted at the minimum `control` (..., p)."""
    factor = hessian_factor(value_and_jacobian(misfit, control)[1])
    _, slopes = value_and_jacobian(lambda v: trajectory(v).flatten(-2), control)
    roots = torch.linalg.solve_triangular(factor, slopes.mT.double(), upper=False)
    least = cost(misfit, control.unsqueeze(-2)).squeeze(-1)
    constant = sum(row.log_density(torch.zeros_like(least)) for row in window.observations)
    evidence = constant - least - cholesky_log_det(factor).to(least) / 2
    return {
        "var": roots.square().sum(-2).unflatten(-1, (window.length, -1)).to(control),
        "log_likelihoods": torch.nn.functional.pad(evidence.unsqueeze(-1), (window.length - 1, 0)),
    }
