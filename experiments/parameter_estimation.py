"""Estimating the forcing of Lorenz-96 along with its state, from a first guess of 6 for 8."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.benchmarks import LORENZ96, Method
from experiments.reporting import mean_and_error, print_table, save_figure

NAME, TRUE, GUESS = "dynamics.forcing", 8.0, 6.0
METHODS = {
    "EKF": hd.KalmanFilter(1.045),
    "ETKF, 30": hd.ETKF(30, 1.03, rotate=True),
    "LETKF, 10": hd.LETKF(10, 1.04, hd.GaspariCohn(7.28), rotate=True, likelihood=False),
    "DEnKF, 15, tapered": hd.DEnKF(15, 1.02, hd.GaspariCohn(7.28)),
}


def estimating(method: Method) -> Method:
    return hd.Augmented(method, {NAME: hd.Unknown(var=4.0)})


@torch.no_grad()
def run(method: Method, forcing: float, twin: tuple, burn_in: int) -> tuple[Tensor, hd.Estimate]:
    """The state's RMSE (runs,) and the estimate, with a model that starts from `forcing`."""
    system, truth, y = twin
    system = system.replace(dynamics=hd.models.Lorenz96(forcing=forcing))
    estimate = method(system, y, generator=torch.Generator().manual_seed(1))
    return hd.scores.rmse(estimate.mean, truth, burn_in), estimate


def main() -> None:
    twin, burn_in = LORENZ96.twin(runs=8, cycles=300), LORENZ96.burn_in
    figure, panel = plt.subplots(figsize=(6, 3.2))
    rows = []
    for (name, method), style in zip(METHODS.items(), ("-", "--", "-.", ":"), strict=True):
        error, estimate = run(estimating(method), GUESS, twin, burn_in)
        miss = (estimate.extras[NAME] - TRUE).square()
        claimed = estimate.extras[f"{NAME}_var"][:, burn_in:].mean().sqrt()
        fixed = [run(method, forcing, twin, burn_in)[0] for forcing in (TRUE, GUESS)]
        late = [estimate.extras[NAME][:, burn_in:].mean(-1), miss[:, burn_in:].mean(-1).sqrt()]
        rows.append([name, *map(mean_and_error, late), f"{claimed:.3f}"])
        rows[-1] += map(mean_and_error, [error, *fixed])
        panel.semilogy(miss.mean(0).sqrt(), style, label=name)
    header = ["Method", "Forcing", "Its RMS error", "Its claimed error", "State RMSE"]
    print_table([*header, "With the true forcing", "With the guess"], rows)
    panel.set(xlabel="cycle", ylabel="error of the forcing, RMS of 8 runs")
    panel.legend(ncols=2)
    save_figure(figure, "parameter_estimation")


if __name__ == "__main__":
    main()
