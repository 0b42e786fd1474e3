"""What a method returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

Belief = dict[str, Tensor]
"""What a method knows of the state, such as a mean and a covariance. Batch axes come first."""


@dataclass(frozen=True)
class State:
    """Where a method stopped: its `belief` after `time` rows. Pass it back to carry on.

    With no belief, a method starts from the prior at row `time` instead of row 0.
    """

    time: int
    belief: Belief = field(default_factory=dict)

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        """The state with `function` applied to each of its tensors."""
        return State(self.time, {name: function(value) for name, value in self.belief.items()})

    def detach(self) -> "State":
        """The same state without its autograd history, for truncated backpropagation."""
        return self.map(Tensor.detach)


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """The result of assimilating T rows. What a method does not compute is None.

    If the observations were labelled, so are the means and variances, which then have no gradient.

    Attributes:
        mean, var: (..., T, n). For a smoother or a window, they use later observations too.
        filter_mean: (..., T, n), the first analysis that each time got.
        forecast_mean, forecast_var: (..., T, n), the state before that time's observation.
        predicted_mean, predicted_var: (..., T, m), that forecast as it would be observed, without
            the observation error.
        log_likelihoods: (..., T), the log-density of each row given those before it. A window's
            stands at its last row.
        converged: (..., T), whether an iterative method's search converged.
        ensemble: (..., T, members, n), if the method was asked to keep it.
        weights: (..., T, members), for weighted members.
        extras: Further series (..., T, ...) that the method documents.
        state: Pass it as `state=` to carry on with later rows.
    """

    mean: Tensor
    var: Tensor | None = None
    filter_mean: Tensor
    forecast_mean: Tensor
    forecast_var: Tensor | None = None
    predicted_mean: Tensor
    predicted_var: Tensor | None = None
    log_likelihoods: Tensor | None = None
    converged: Tensor | None = None
    ensemble: Tensor | None = None
    weights: Tensor | None = None
    extras: dict[str, Tensor] = field(default_factory=dict)
    state: State

    @property
    def log_likelihood(self) -> Tensor | None:
        """log p(y) for each problem (...), constants included."""
        return None if self.log_likelihoods is None else self.log_likelihoods.sum(-1)

    def __repr__(self) -> str:
        known = [name for name, value in vars(self).items() if isinstance(value, Tensor)]
        return f"Estimate(shape={tuple(self.mean.shape)}, with {', '.join(known)})"
