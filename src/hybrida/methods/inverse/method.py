"""What the inverse methods share: the call, its options, and the report of what happened."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError, check_count
from hybrida.core.estimate import Belief
from hybrida.core.geometry import Points
from hybrida.core.parameters import Positive, hold
from hybrida.core.system import StateSpace
from hybrida.methods.ensemble.members import anomalies, inflate
from hybrida.methods.inverse.bounds import Bounds
from hybrida.methods.inverse.problem import (
    InverseProblem,
    align,
    check_progress,
    finite_rows,
    observed,
)
from hybrida.methods.inverse.record import WindowProblem, refilled
from hybrida.methods.inverse.tapering import Taper
from hybrida.methods.inverse.valid_members import ValidMembers
from hybrida.methods.method import Method, Run, Series
from hybrida.methods.windowed import ENDLESS, Window, Windowed
from hybrida.numerics.random import Randomness

_FAILED = "To keep them all, narrow the prior or shorten the window."


@dataclass(frozen=True)
class Posterior:
    """The result of an inverse method.

    Attributes:
        ensemble: The posterior (..., kept, n), without the failed members. In a batch, every
            problem keeps as many as the one that lost most.
        members: The row (..., kept) of the prior that each came from.
        failed: Which (..., members) of the prior's rows were dropped because a run failed.
        misfit: The mean square of the whitened departures (..., runs) at each run of `forward`,
            the prior's first. Near 1 or 2 for a good fit. It carries no gradient.
        converged: Whether (...) the iteration met its tolerance; None if the method has none.
    """

    ensemble: Tensor
    members: Tensor
    failed: Tensor
    misfit: Tensor
    converged: Tensor | None


class Outcome(NamedTuple):
    """A `Posterior` that is still free of its bounds, and still holds the failed members' rows."""

    ensemble: Tensor
    valid: ValidMembers
    misfit: Tensor
    converged: Tensor | None = None


class InverseMethod(Windowed):
    """The base of the methods that condition an ensemble on data. A subclass gives `invert`.

    `method(forward, ensemble, y, obs_noise)` solves an inverse problem. `method(system, y)` takes
    a record like any other method: the unknowns are then the first state and the model's noise.

    Args:
        members: For a record, the number of draws from the prior.
        window: For a record, the rows that are fitted together; None for all.
        inflation: For a record, a factor on the spread at the start of each later window.
        keep_ensemble: For a record, return the members in `Estimate.ensemble`.
    """

    needs_repeatable_model = True

    localization: Callable[[Tensor], Tensor] | Tensor | None

    def __init__(
        self,
        localization: Any,
        bounds: Sequence[Any] | None,
        *,
        members: int = 100,
        window: int | None = None,
        inflation: Tensor | float = 1.0,
        keep_ensemble: bool = False,
    ) -> None:
        super().__init__(ENDLESS if window is None else window)
        self.members = check_count("members", members, 2, "one member has no spread")
        self.inflation, self.keep_ensemble = Positive("inflation", inflation), keep_ensemble
        self.bounds = None if bounds is None else Bounds(bounds)
        if localization is None or callable(localization):
            self.localization = localization
            return
        weights = as_tensor(localization, "localization")
        if weights.ndim != 2 or not ((weights >= 0) & (weights <= 1)).all():
            raise InputError(
                "localization must be a taper, such as GaspariCohn(half_width), or a matrix (n, m) "
                "of weights from 0 to 1."
            )
        hold(self, "localization", weights)

    def invert(self, problem: InverseProblem, prior: Tensor) -> Outcome:
        """Condition `prior` (..., members, n) on the data of `problem`."""
        raise NotImplementedError

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """An `Estimate` for a `StateSpace` and its record, or else the posterior ensemble."""
        if not isinstance(arguments[0] if arguments else options.get("system"), StateSpace):
            return nn.Module.__call__(self, *arguments, **options)
        if len(arguments) > 2:
            raise InputError("A StateSpace has its own prior and errors: call method(system, y).")
        return super().__call__(*arguments, **options)

    def forward(  # type: ignore[override]
        self,
        forward: Callable[..., Any],
        ensemble: Any,
        y: Any = None,
        obs_noise: Any = None,
        **options: Any,
    ) -> Any:
        """The posterior ensemble (..., members, n), for the arguments of `solve`.

        Warns if members failed, and so were dropped, or if the method did not converge.
        """
        if isinstance(forward, StateSpace):
            return Method.forward(self, forward, ensemble, **options)
        name = type(self).__name__
        if y is None:
            raise InputError(
                f"Call {name} as method(forward, ensemble, y, obs_noise), or as method(system, y) "
                "with a StateSpace."
            )
        result = self.solve(forward, ensemble, y, obs_noise, **options)
        if result.failed.any():
            first = [tuple(at) if at[1:] else at[0] for at in result.failed.nonzero()[:5].tolist()]
            message = (
                f"{name} dropped {int(result.failed.sum())} of {result.failed.numel()} members "
                f"whose simulation failed, starting with {first}; {result.ensemble.shape[-2]} "
                "are left. solve() says which."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=5)
        if result.converged is not None and not result.converged.all():
            message = f"{name} has not converged: allow more iterations. solve() gives the misfits."
            warnings.warn(message, RuntimeWarning, stacklevel=5)
        return result.ensemble

    def solve(
        self,
        forward: Callable[..., Any],
        ensemble: Any,
        y: Any,
        obs_noise: Any,
        *,
        geometry: Points | None = None,
        locations: Any = None,
        generator: Randomness = None,
        progress: Callable[[int], object] | None = None,
    ) -> Posterior:
        """Condition the prior `ensemble` (..., members, n) on the data `y` (..., m).

        Args:
            forward: Maps (..., members, n) to the predicted data (..., members, m), with NaN for a
                member that failed. Wrap numpy code in `BlackBox`.
            y: NaN means not observed.
            obs_noise: The data's error: a variance, a vector of them, a matrix or a `Covariance`.
            geometry: Where the parameters sit, for a taper of distance.
            locations: Where the data sit, (m, d), unless `forward` has a method that says so.
            generator: Private randomness; by default torch's global stream is used.
            progress: Called with 1 after each run of the ensemble.
        """
        if not callable(forward):
            raise InputError(
                f"forward must be a module or a function, not {type(forward).__name__}. Call "
                "method(forward, ensemble, y, obs_noise); for a matrix G, lambda x: x @ G.T."
            )
        ensemble, y = align(ensemble, y)
        taper = None
        if self.localization is not None:
            if locations is None and geometry is not None and hasattr(forward, "locations"):
                locations = forward.locations(geometry, 0)
            taper = Taper(self.localization, geometry, locations, ensemble.shape[-1], y.shape[-1])
        observation, noise = observed(y, obs_noise)
        problem = InverseProblem(
            forward, observation, noise.sample, self.bounds, taper, generator, progress
        )
        prior = ensemble if self.bounds is None else self.bounds.free(ensemble)
        posterior, valid, misfit, converged = self.invert(problem, prior)
        posterior, members = problem.confine(posterior), valid.indices()
        self.check_update(valid.mask(posterior), misfit.shape[-1])
        if not valid.complete:
            posterior = posterior.take_along_dim(members.unsqueeze(-1), dim=-2)
        return Posterior(posterior, members, ~valid.alive, misfit.to(y.dtype), converged)

    def start(self, run: Run) -> Belief:
        if self.bounds is not None:
            raise InputError(
                "bounds need an ensemble of your own, since a Gaussian prior has none. To keep a "
                "parameter of a StateSpace positive, use Augmented with Unknown(positive=True)."
            )
        mean = run.prior_mean.unsqueeze(-2).expand(*run.y.shape[:-2], self.members, -1)
        return {"ensemble": mean + anomalies(run.system.prior.cov.sample(mean, run.generator))}

    def analyse(self, run: Run, belief: Belief, window: Window) -> tuple[Belief, Series]:
        first, name = belief["ensemble"], type(self).__name__
        if window.start:
            seen = torch.stack([row.any for row in window.observations]).any(0)[..., None, None]
            first = torch.where(seen, inflate(first, self.inflation()), first)
        problem = WindowProblem(run, window, first)
        before = problem.usable(problem.forecast, f"{name}'s forecast")
        unknowns, valid, _, converged = self.invert(problem.posed(self.localization), problem.prior)
        states = problem.trajectories(valid.stand_in(unknowns))
        valid = problem.usable(states, f"{name}'s estimate", valid.alive)
        if not valid.complete:
            message = f"{name} replaced members whose run failed by copies of others. {_FAILED}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        states = refilled(states, valid)
        series = problem.report(refilled(problem.forecast, before), states)
        if converged is not None:
            series["converged"] = converged.unsqueeze(-1).expand(series["mean"].shape[:-1])
        if self.keep_ensemble:
            series["ensemble"] = states
        if not window.advance:  # it will be fitted again
            return belief, series
        last = window.start + window.length - 1
        following = run.system.noisy_step(states[..., -1, :, :], last, run.generator)
        return {"ensemble": following}, series

    def check_survivors(self, survivors: ValidMembers, step: int) -> None:
        """Raise unless every problem has members enough to go on."""
        check_progress(
            survivors.count >= 2,
            f"{type(self).__name__} has fewer than 2 members left at step {step}",
            "The others made forward give NaN or infinity: narrow the prior, or set bounds.",
        )

    def check_update(self, rows: Tensor, step: int) -> None:
        """Raise unless `rows` (..., members, k) are finite."""
        check_progress(
            finite_rows(rows).all(-1),
            f"{type(self).__name__}'s update stopped being finite at step {step}",
            "Some predictions probably lie 1e8 errors or more from the rest: have forward give NaN "
            "for absurd runs, narrow the prior, or raise obs_noise.",
        )
