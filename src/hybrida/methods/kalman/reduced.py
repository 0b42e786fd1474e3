"""The reduced-rank Kalman filter, for states too large for a full covariance."""

import torch
from torch import Tensor

from hybrida.core.errors import check_count
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.operators import Identity, Selection
from hybrida.core.parameters import Positive
from hybrida.methods.filter import Filter
from hybrida.methods.kalman.linear import function_of, is_linear
from hybrida.methods.kalman.update import check_exact_observations, noise_root, stack, update
from hybrida.methods.method import Run, Series
from hybrida.numerics.derivatives import push_forward
from hybrida.numerics.factors import leading_factor, triangularise
from hybrida.numerics.matrices import identity

_PRIOR_ITERATIONS = 10


class ReducedRankFilter(Filter):
    """The extended Kalman filter, with its covariance confined to `rank` modes.

    The modes start as the prior's leading directions and follow the tangent model. Model noise is
    added and the sum cut back to `rank`. What is cut is lost, so the variance is too small unless
    `inflation`, which scales the modes before each analysis, makes up for it. A chaotic model needs
    more modes than it has growing directions.

    Costs O((n + m) rank^2) and `rank` tangent runs a row. Nothing of size n x n is formed.
    """

    exact_observations = needs_repeatable_model = True
    differentiates = ("dynamics", "observe")

    def __init__(self, rank: int, inflation: Tensor | float = 1.0) -> None:
        super().__init__()
        self.rank = check_count("rank", rank)
        self.inflation = Positive("inflation", inflation)

    def start(self, run: Run) -> Belief:
        mean, n = run.prior_mean, run.system.n
        cov = run.system.prior.cov
        if self.rank >= n:
            modes = noise_root(run, "prior", cov, mean).to(mean)
        else:
            no_guess = mean.new_zeros(self.rank, n)
            modes = leading_factor(cov.multiply, no_guess, _PRIOR_ITERATIONS, cov.diagonal(mean))
        return {"mean": mean, "modes": modes.expand(*mean.shape[:-1], -1, -1)}

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        system = run.system
        mean, modes = push_forward(lambda x: system.step(x, time), belief["mean"], belief["modes"])
        if system.model_noise is None:
            return {"mean": mean, "modes": modes}
        noise, carried = system.model_noise.at(time), modes.double()
        if self.rank >= system.n:  # nothing is cut, so no direction need be weighed against another
            root = triangularise(stack(carried, noise_root(run, "model_noise", noise, mean)))
            return {"mean": mean, "modes": root.to(mean)}

        def multiply(rows: Tensor) -> Tensor:
            return rows @ carried.mT @ carried + noise.multiply(rows)

        # The guess is last row's answer, so the iterations add up over the rows.
        var = carried.square().sum(-2) + noise.diagonal(mean)
        return {"mean": mean, "modes": leading_factor(multiply, modes, 1, var)}

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        mean = belief["mean"]
        inflation = torch.where(observation.any, self.inflation().to(mean), 1)
        modes = belief["modes"] * inflation[..., None, None]
        measure = function_of(run, "observe", observation.time)
        if isinstance(run.system.observe, Identity | Selection) and is_linear(run, "observe"):
            predicted, responses = measure(mean), measure(modes)
        else:
            predicted, responses = push_forward(measure, mean, modes)
        # The weights of the modes are what is updated, so nothing of size n x n is formed.
        weights = identity(modes.shape[-2], responses.double()).expand(*modes.shape[:-1], -1)
        change, root, fit = update(run, weights, predicted, responses.double(), observation)
        change, modes = change.unsqueeze(-2) @ modes.double(), root @ modes.double()
        return {"mean": (mean + change.squeeze(-2)).to(mean), "modes": modes.to(mean)}, fit

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        check_exact_observations(run, series)
        return series

    def report(self, belief: Belief) -> Series:
        return {"mean": belief["mean"], "var": belief["modes"].square().sum(-2)}
