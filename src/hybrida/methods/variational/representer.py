"""The representer method: the weak-constraint problem, solved among the observations."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrida.core.errors import InputError
from hybrida.core.estimate import Belief
from hybrida.methods.method import Run, Series
from hybrida.methods.variational.forms import Strong
from hybrida.methods.variational.var4d import Var4D
from hybrida.methods.variational.weak import WeakVar4D
from hybrida.methods.variational.window_cost import WindowCost
from hybrida.methods.windowed import Window
from hybrida.numerics.cost import copies
from hybrida.numerics.derivatives import Linearisation, value_and_jacobian
from hybrida.numerics.hamiltonian import Solver
from hybrida.numerics.least_squares import GaussNewton


class Representer(WeakVar4D):
    """The analysis as the forecast plus a weighted sum of one field for each observation.

    That field, the representer, is the prior covariance of the trajectory with what the
    observation measures. A nonlinear system is linearised again until the analysis settles, and
    one without `model_noise` is taken as perfect.

    Args:
        direct: Run the adjoint for every observation and factor the representer matrix. If False,
            find the weights by conjugate gradients, with one adjoint and one tangent run a step.
        iterations, tolerance, inner_iterations: As for `GaussNewton`.
        keep_representers: Put them in `extras`, with no gradient. "representers" is
            (..., T, window * m, n): entry `k * m + i` belongs to observation i in row k of its
            window. Their weights are "coefficients" (..., T, m). Both are zero where nothing was
            observed.
        options: Those of `WeakVar4D` in the forcing form, other than `solver`.
    """

    def __init__(
        self,
        window: int,
        background: Any = None,
        *,
        direct: bool = True,
        iterations: int = 100,
        tolerance: float | None = None,
        inner_iterations: int = 200,
        keep_representers: bool = False,
        **options: Any,
    ) -> None:
        if "solver" in options:
            raise InputError("Representer has its own solver: set direct, iterations or tolerance.")
        solver = GaussNewton(iterations, tolerance, inner_iterations, dense=direct, dual=True)
        super().__init__(window, background, solver=solver, **options)
        if keep_representers and (self.shift < self.window or self.members is not None):
            raise InputError("keep_representers needs one analysis a row: drop shift and members.")
        self.keep_representers = keep_representers

    def formulate(self, run: Run, belief: Belief, window: Window) -> Strong:
        if run.system.model_noise is None:
            return Var4D.formulate(self, run, belief, window)
        return super().formulate(run, belief, window)

    def diagnose(self, run: Run, problem: WindowCost, control: Tensor, solver: Solver) -> Series:
        series = super().diagnose(run, problem, control, solver)
        if self.keep_representers:
            series |= _representers(problem, control.detach(), self.window)
        return series


@torch.no_grad()
def _representers(problem: WindowCost, control: Tensor, full_length: int) -> Series:
    """The representers and their coefficients, linearised about the analysis `control` (..., p)."""
    form, term = problem.form, problem.observations

    def predict(controls: Tensor) -> Tensor:
        model, states, _ = form.path(controls)
        return term.predict(model, states)

    # The adjoint takes each observation back to the controls, and the tangent model forward again.
    _, adjoints = value_and_jacobian(lambda v: term.select(predict(v)), control)
    forward = Linearisation(lambda v: form.path(v).states, copies(control, len(term.kept)))
    observed = term.select(term.present)[..., None, None]
    fields = (forward.tangent(adjoints) * observed).transpose(-3, -2)

    # At the minimum the weights are the departures over their variance: the misfit's slope.
    predicted = predict(control.unsqueeze(-2))
    fit = Linearisation(term.misfit, predicted)
    weights = -term.select(fit.adjoint(fit.value)).squeeze(-2)

    m, length = predicted.shape[-1], form.window.length
    rows = term.kept.new_tensor(term.times)[term.kept // m] - form.window.start
    slots = rows * m + term.kept % m
    fields = pad(fields[..., :0, :], (0, 0, 0, full_length * m)).index_copy(-2, slots, fields)
    weights = pad(weights[..., :0], (0, length * m)).index_copy(-1, slots, weights)
    return {"representers": fields, "coefficients": weights.unflatten(-1, (length, m))}
