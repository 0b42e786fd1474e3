"""Strong-constraint 4D-Var: the analysis of a window, which the other variational methods share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from hybrida.core.covariance import Covariance, as_covariance
from hybrida.core.errors import InputError, check_choice, check_count
from hybrida.core.estimate import Belief
from hybrida.core.parameters import Positive
from hybrida.methods.ensemble.localization import CorrelationCutoff, DistanceCutoff
from hybrida.methods.ensemble.members import anomalies, inflate
from hybrida.methods.method import Compilable, Run, Series
from hybrida.methods.variational.background import Root, hybrid_root, localiser
from hybrida.methods.variational.controls import Controls, as_unknowns
from hybrida.methods.variational.forms import Strong
from hybrida.methods.variational.native import NativeWindows
from hybrida.methods.variational.observations import ObservationTerm
from hybrida.methods.variational.robust import HeavyTail
from hybrida.methods.variational.window_cost import WindowCost
from hybrida.methods.windowed import Window, Windowed
from hybrida.numerics.hamiltonian import Annealing, HybridMonteCarlo, Solver
from hybrida.numerics.implicit import HESSIANS, attach_gradient
from hybrida.numerics.least_squares import DENSE_LIMIT, GaussNewton
from hybrida.numerics.random import normal
from hybrida.numerics.transforms import in_torch_func

T = TypeVar("T")


class Var4D(Windowed, Compilable):
    """Cycled strong-constraint 4D-Var. The model is taken as perfect within a window.

    The control is the window's first state, preconditioned by the background's square root. The
    analysis has a gradient, by implicit differentiation at the minimum.

    Args:
        window: Observation times in a window.
        background: The static covariance of every window's first guess; by default the prior's.
        shift: Rows from one window to the next; by default windows lie back to back.
        solver: `GaussNewton`, the default, or `LBFGS`.
        hessian: "exact", or "gauss_newton" for a cheaper and inexact gradient.
        laplace: Whether to give `var` and the likelihood, by Laplace's approximation in each
            window. That factors the Hessian, so by default it is done if the solver does.
        controls: Tensors of the system to estimate too, each with a covariance or an `Unknown`:
            {"dynamics.forcing": 1.0}. `extras` holds them under that name, as (..., T, *shape),
            and their variances under the name with "_var" added.
        robust: `Huber` or `StudentT`, for observations with gross errors.
        checkpoint: Keep the model's intermediate results for only this many rows at a time, and
            run it again for the adjoint. It saves memory with `LBFGS`.
        annealing: An `Annealing`, to search among local minima.
        sampler: A `HybridMonteCarlo`. `mean` and `var` are then those of its draws, and have no
            gradient; `extras` holds "acceptance" and "r_hat".
        members: Run an ensemble of analyses from draws of the prior and with perturbed
            observations. Their moments are `mean` and `var`.
        inflation: Scales the spread of the members' states before each window.
        hybrid: The share, from 0 to 1, of the members' covariance in the background.
        localization: A taper for that covariance, or a `Covariance` of unit variance.
        keep_ensemble: Return the members or the draws in `Estimate.ensemble`.
    """

    needs_repeatable_model = True
    differentiates: tuple[str, ...] = ("dynamics", "observe")

    def __init__(
        self,
        window: int,
        background: Any = None,
        *,
        shift: int | None = None,
        solver: Solver | None = None,
        hessian: str = "exact",
        laplace: bool | None = None,
        controls: Mapping[str, Any] | None = None,
        robust: HeavyTail | None = None,
        checkpoint: int | None = None,
        annealing: Annealing | None = None,
        sampler: HybridMonteCarlo | None = None,
        members: int | None = None,
        inflation: Tensor | float = 1.0,
        hybrid: Tensor | float = 0.0,
        localization: nn.Module | None = None,
        keep_ensemble: bool = False,
    ) -> None:
        super().__init__(window, shift)
        self.background = None if background is None else as_covariance(background, "background")
        self.solver = _check_kind("solver", solver, Solver, "GaussNewton()") or GaussNewton()
        self.hessian = check_choice("hessian", hessian, HESSIANS)
        self.laplace = laplace
        self.controls = as_unknowns(controls)
        self.unknowns = nn.ModuleList(self.controls.values())
        self.robust = _check_kind("robust", robust, HeavyTail, "Huber()")
        self.checkpoint = None if checkpoint is None else check_count("checkpoint", checkpoint)
        self.annealing = _check_kind("annealing", annealing, Annealing, "Annealing()")
        self.sampler = _check_kind("sampler", sampler, HybridMonteCarlo, "HybridMonteCarlo()")
        self.members = None if members is None else check_count("members", members, 2)
        self.inflation = Positive("inflation", inflation)
        self.hybrid = Positive("hybrid", hybrid, zero=True)
        self.localization = _check_kind("localization", localization, nn.Module, "GaspariCohn(5)")
        self.keep_ensemble = keep_ensemble
        self._check_options()

    def _check_options(self) -> None:
        if self.hybrid() > 1:
            raise InputError("hybrid is the ensemble's share of the background: keep it at most 1.")
        if self.members is None and (self.hybrid() > 0 or self.inflation() != 1):
            raise InputError("hybrid and inflation act on an ensemble: give members too.")
        if self.localization is not None and self.hybrid() == 0:
            raise InputError("localization tapers the ensemble's covariance: give hybrid > 0 too.")
        if isinstance(self.localization, CorrelationCutoff | DistanceCutoff):
            raise InputError("A cutoff is no correlation function: localise with GaspariCohn.")
        sources = [self.members is not None, self.sampler is not None, bool(self.laplace)]
        if sum(sources) > 1:
            raise InputError("members, sampler and laplace each give the error bars: choose one.")
        if self.keep_ensemble and not any(sources[:2]):
            raise InputError("keep_ensemble needs something to keep: give members or a sampler.")

    def start(self, run: Run) -> Belief:
        if self.background is not None and self.background.size not in (None, run.system.n):
            raise InputError(
                f"background has size {self.background.size}, but the state has size "
                f"{run.system.n}. They must match."
            )
        mean, controls = run.prior_mean, self._controls(run)
        values = {
            k: v.to(mean).expand(*mean.shape[:-1], -1) for k, v in controls.first_guess.items()
        }
        if self.members is None:
            return {"mean": mean} | values
        shape = (*mean.shape[:-1], self.members)
        draws = run.system.prior.cov.sample(mean.new_zeros(*shape, run.system.n), run.generator)
        white = normal((*shape, sum(controls.ranks)), mean, run.generator)
        ensemble = mean.unsqueeze(-2) + anomalies(draws)
        return {"mean": ensemble} | controls.moved(values, anomalies(white))

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        if in_torch_func():
            raise NotImplementedError(
                "torch.func cannot pass through a variational method's search. Use "
                "torch.autograd.grad for a gradient, and leading batch axes in place of vmap."
            )
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.sampler is None):
            return super().assimilate(run, belief)

    def analyse(self, run: Run, belief: Belief, window: Window) -> tuple[Belief, Series]:
        form = self.formulate(run, belief, window)
        problem = WindowCost(form, ObservationTerm(run, window, self.robust, self.members))
        cost, solver = problem.cost, self._sized_solver(run, form)
        start = form.guess.new_zeros(*form.guess.shape[:-1], form.size)
        if self.annealing is None:
            control, converged = solver.minimise(cost, start)
        else:
            control, converged = self.annealing.minimise(cost, start, solver, run.generator)
        control = attach_gradient(
            cost, control, dense=bool(solver.dense), hessian=self.hessian, dual=solver.dual
        )
        series: Series = {}
        if self.sampler is None:
            path = form.before_and_after(control.unsqueeze(-2))
        else:
            draws = self.sampler.sample(cost, control, solver, run.generator)
            path, series = problem.sampled(draws)
        series |= problem.summary(path, run.time_axis, self.keep_ensemble)
        converged = converged if self.members is None else converged.all(-1)
        series["converged"] = converged.unsqueeze(-1).expand(series["mean"].shape[:-1])
        return problem.following(path), series | self.diagnose(run, problem, control, solver)

    def formulate(self, run: Run, belief: Belief, window: Window) -> Strong:
        """What the controls of `window` stand for, given the background `belief` at its start."""
        guess = self._inflated(belief["mean"], window)
        static = self._static(run)
        root = Root(static.rank(run.system.n), static.colour)
        if self.members is not None and self.hybrid() > 0:
            rank, colour = self._hybrid_root(run, guess.unsqueeze(-2))
            root = Root(rank, lambda white: colour(white).squeeze(-2))
        values = {name: belief[name] for name in self.controls}
        parts = run.system, window, guess, root, self._controls(run), values, self.checkpoint
        return Strong(*parts, native=run.once("native windows", lambda: self._native(run)))

    def _native(self, run: Run) -> NativeWindows | None:
        if not self.compiled:
            return None
        return NativeWindows(run.system, self._controls(run), self.compiled == "auto", self.give_up)

    def diagnose(self, run: Run, problem: WindowCost, control: Tensor, solver: Solver) -> Series:
        """What else is reported of the minimum `control` (..., p)."""
        if self.members is not None or self.sampler is not None:
            return {}
        if self.laplace is not None:
            return problem.laplace(control, solver.dual, variances=True) if self.laplace else {}
        # In observation space the evidence is cheap, but the variances take a run for each control.
        few = not solver.dual or self._width(run, problem.form) <= DENSE_LIMIT
        return problem.laplace(control, solver.dual, variances=few) if solver.dense else {}

    def _width(self, run: Run, form: Strong) -> int:
        """The size of the largest dense block in a full window's Hessian."""
        return form.head

    def _sized_solver(self, run: Run, form: Strong) -> Solver:
        """The solver with `dense` settled by a full window, so that all windows report alike."""
        if self.solver.dense is not None:
            return self.solver
        size = self.shift * run.y.shape[-1] if self.solver.dual else self._width(run, form)
        return replace(self.solver, dense=size <= DENSE_LIMIT)

    def _controls(self, run: Run) -> Controls:
        return run.once("controls", lambda: Controls(run.system, self.controls))

    def _static(self, run: Run) -> Covariance:
        return run.system.prior.cov if self.background is None else self.background

    def _inflated(self, guess: Tensor, window: Window) -> Tensor:
        if self.members is None:
            return guess
        observed = torch.stack([row.any for row in window.observations]).any(0)[..., None, None]
        return torch.where(observed, inflate(guess, self.inflation().to(guess)), guess)

    def _hybrid_root(self, run: Run, trajectories: Tensor) -> Root:
        taper = run.once("localiser", lambda: localiser(self.localization, run.system))
        share = None if self.hybrid() == 1 else self.hybrid().to(trajectories)
        return hybrid_root(self._static(run), trajectories, share, taper)


class Var3D(Var4D):
    """3D-Var: each row is analysed by itself, with a static background covariance.

    `options` are those of `Var4D`. With `solver=GaussNewton(dual=True)` it is PSAS.
    """

    differentiates = ("observe",)

    def __init__(self, background: Any = None, **options: Any) -> None:
        super().__init__(1, background, **options)


def _check_kind(name: str, value: T, kind: Any, example: str) -> T:
    if value is not None and not isinstance(value, kind):
        raise InputError(f"{name} must be an object such as hd.{example}, not {value!r}.")
    return value
