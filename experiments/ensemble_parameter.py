"""A scalar model with an unknown drift, under white and coloured noise: Evensen's section 12.5.

python -m experiments.ensemble_parameter
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.reporting import mean_and_error, print_table, save_figure

STEP, ROWS, TIME_SCALE, MEMBERS = 0.1, 501, 2.0, 1000
PRIORS = {"A": (1.0, 0.0), "B": (0.0, 0.0), "C": (0.0, 4.0)}
"""The mean and variance of the parameter, whose true value is 1: known, wrong, and estimated."""


def case(name: str) -> hd.StateSpace:
    """d psi / dt = 1 - alpha + noise, on the state (psi, alpha). A name ending in 1 is coloured."""

    def dynamics(state: Tensor) -> Tensor:
        psi, alpha = state.unbind(-1)
        return torch.stack([psi + (1 - alpha) * STEP, alpha], dim=-1)

    mean, var = PRIORS[name[0]]
    prior = hd.Gaussian(torch.tensor([3.0, mean]), [9.0, var])
    system = hd.StateSpace(
        dynamics, hd.Selection([0]), prior=prior, obs_noise=9.0, model_noise=[STEP, 0.0]
    )
    if name[1] == "0":
        return system
    return hd.with_coloured_noise(system, 1 - STEP / TIME_SCALE, keep_growth=True)


def observations(generator: torch.Generator) -> Tensor:
    """Nine noisy readings (ROWS, 1) of the constant 3, at times 5, 10, ... 45."""
    y = torch.full((ROWS, 1), torch.nan)
    y[50:-1:50] = 3 + 3 * torch.randn(9, 1, generator=generator)
    return y


def draw(axis: plt.Axes, estimates: dict[str, hd.Estimate], variable: int) -> None:
    time = torch.arange(ROWS) * STEP
    for (name, estimate), style in zip(estimates.items(), ("C0", "C1", "k:"), strict=True):
        mean, std = estimate.mean[:, variable], estimate.var[:, variable].sqrt()
        axis.plot(time, mean, style, lw=1.3, label=name)
        if name != "exact smoother":
            axis.fill_between(time, mean - std, mean + std, color=style, alpha=0.2, lw=0)


@torch.no_grad()
def main() -> None:
    generator = torch.Generator().manual_seed(0)
    y = observations(generator)
    figure, axes = plt.subplots(2, 4, figsize=(10, 4.5), sharex=True, sharey="col")
    fits, parameters = [], []
    for name in ("A0", "A1", "B0", "B1", "C0", "C1"):
        system = case(name)
        estimates = {
            "EnKF": hd.EnKF(MEMBERS)(system, y, generator=generator),
            "EnKS": hd.EnKS(MEMBERS, scheme="enkf")(system, y, generator=generator),
            "exact smoother": hd.KalmanSmoother()(system, y.double()),
        }
        filtered, smoothed, exact = estimates.values()
        pairs = (filtered.mean, 3), (smoothed.mean, 3), (smoothed.mean, exact.mean)
        fits.append((name, *(f"{(a - b)[:, 0].square().mean().sqrt():.2f}" for a, b in pairs)))
        axis = axes[int(name[1]), "ABC".index(name[0])]
        draw(axis, estimates, 0)
        axis.plot(torch.arange(ROWS) * STEP, y, "ko", ms=3, label="observations")
        axis.set(title=f"{name}: {('white', 'coloured')[int(name[1])]} noise", ylabel="state")
        if name[0] == "C":
            draw(axes[int(name[1]), 3], estimates, 1)
            axes[int(name[1]), 3].set(title=f"{name}: true value 1", ylabel="parameter")
            many = hd.EnKF(MEMBERS)(system, y.expand(20, -1, -1), generator=generator)
            for what, digits in (("mean", 3), ("var", 4)):
                ours, right = getattr(many, what)[:, -1, 1], getattr(exact, what)[-1, 1]
                parameters.append((name, what, mean_and_error(ours, digits), f"{right:.{digits}f}"))
    print_table(("Case", "EnKF from truth", "EnKS from truth", "EnKS from exact smoother"), fits)
    print_table(("Case", "Parameter", "EnKF, 20 ensembles", "Exact"), parameters)
    figure.supxlabel("time", fontsize=9)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    save_figure(figure, "ensemble_parameter")


if __name__ == "__main__":
    main()
