"""The reduced-rank Kalman filter, for states too large for a full covariance."""

import torch
from torch import Tensor

from hybrida.core.errors import check_count
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.parameters import Positive
from hybrida.methods.filter import Filter
from hybrida.methods.kalman.factored import factored_analysis
from hybrida.methods.method import Run, Series
from hybrida.numerics.derivatives import push_forward
from hybrida.numerics.factors import leading_factor

_PRIOR_ITERATIONS = 10


class ReducedRankFilter(Filter):
    """The extended Kalman filter, with its covariance confined to `rank` modes.

    The modes start as the prior's leading directions and follow the tangent model. Model noise is
    added and the sum cut back to `rank`. What is cut is lost, so the variance is too small unless
    `inflation`, which scales the modes before each analysis, makes up for it. A chaotic model needs
    more modes than it has growing directions.

    Costs O((n + m) rank^2) and `rank` tangent runs a row. Nothing of size n x n is formed.
    """

    def __init__(self, rank: int, inflation: Tensor | float = 1.0) -> None:
        super().__init__()
        self.rank = check_count("rank", rank)
        self.inflation = Positive("inflation", inflation)

    def start(self, run: Run) -> Belief:
        mean, n = run.prior_mean, run.system.n
        no_guess = mean.new_zeros(min(self.rank, n), n)
        modes = leading_factor(run.system.prior.cov.multiply, no_guess, _PRIOR_ITERATIONS)
        return {"mean": mean, "modes": modes.expand(*mean.shape[:-1], -1, -1)}

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        system = run.system
        mean, modes = push_forward(lambda x: system.step(x, time), belief["mean"], belief["modes"])
        if system.model_noise is None:
            return {"mean": mean, "modes": modes}
        noise, carried = system.model_noise.at(time), modes.double()

        def multiply(rows: Tensor) -> Tensor:
            return rows @ carried.mT @ carried + noise.multiply(rows)

        # The guess is last row's answer, so the iterations add up over the rows.
        return {"mean": mean, "modes": leading_factor(multiply, modes, iterations=1)}

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        mean = belief["mean"]
        inflation = torch.where(observation.any, self.inflation().to(mean), 1)
        modes = belief["modes"] * inflation[..., None, None]
        predicted, responses = push_forward(
            lambda x: run.system.measure(x, observation.time), mean, modes
        )
        mean, modes, evidence = factored_analysis(mean, modes, predicted, responses, observation)
        return {"mean": mean, "modes": modes}, {
            "predicted_mean": predicted,
            "predicted_var": responses.square().sum(-2),
            "log_likelihoods": evidence,
        }

    def report(self, belief: Belief) -> Series:
        return {"mean": belief["mean"], "var": belief["modes"].square().sum(-2)}
