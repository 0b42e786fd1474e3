"""Representers on an Ekman layer, with known and with unknown drag and diffusion.

After Evensen, Data Assimilation: The Ensemble Kalman Filter, sections 5.3 and 8.3. The book gives
the wind, the times and the number of measurements; the other figures here are typical of the sea.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.benchmarks import Twin
from experiments.reporting import mean_and_error, print_table, save_figure

LEVELS, DEPTH, HOURS = 20, 40.0, 50
MEASURED_HOURS, MEASURED_LEVELS = [5, 25, 45], [2, 10, 17]
INTERFACES = torch.arange(1, LEVELS, dtype=torch.float64) * DEPTH / LEVELS
DIFFUSION, DRAG = 0.01 + 0.02 * torch.exp(-((INTERFACES / 20) ** 2)), 1.5e-6
GUESSED_DIFFUSION, GUESSED_DRAG = 0.6 * DIFFUSION, 1.2e-6
OBS_STD = 0.005


def smooth(std: float) -> Tensor:
    """A covariance of both components, each correlated over 10 m, and independent of the other."""
    kernel = hd.Kernel(hd.Grid([LEVELS]), 10 * LEVELS / DEPTH, std**2).dense(INTERFACES)
    return torch.block_diag(kernel, kernel)


def twin(model: hd.models.Ekman, runs: int, seed: int = 0) -> Twin:
    """The truth is hours 50 to 100 of a spin-up from rest, and the first guess hours 0 to 50."""
    true = hd.models.Ekman(LEVELS, DEPTH, diffusion=DIFFUSION, drag=DRAG)
    rest = torch.zeros(2 * LEVELS, dtype=torch.float64)
    truth = hd.rollout(lambda x, time: true(x), rest, 2 * HOURS + 1)[HOURS:]
    # The stress at either boundary is uncertain too, which acts on the outermost layers.
    stress = torch.zeros(LEVELS, dtype=torch.float64).index_fill(
        0, torch.tensor([0, LEVELS - 1]), 0.002**2
    )
    system = hd.StateSpace(
        model,
        hd.Selection(MEASURED_LEVELS + [LEVELS + level for level in MEASURED_LEVELS]),
        prior=hd.Gaussian(rest, smooth(0.05)),
        obs_noise=OBS_STD**2,
        model_noise=smooth(0.001) + stress.repeat(2).diag(),
    )
    y = torch.full((runs, HOURS + 1, 6), torch.nan, dtype=torch.float64)
    noise = torch.randn(runs, 3, 6, generator=torch.Generator().manual_seed(seed))
    y[:, MEASURED_HOURS] = system.measure(truth[MEASURED_HOURS]) + OBS_STD * noise
    return Twin(system, truth, y)


def error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The RMS error (runs,) over all depths and times, in cm/s."""
    return 100 * (estimate - truth).square().mean((-2, -1)).sqrt()


def flow(runs: int, **options: bool) -> tuple[Tensor, hd.Estimate]:
    """The truth, and its estimate by a model with the right constants."""
    system, truth, y = twin(hd.models.Ekman(LEVELS, DEPTH, diffusion=DIFFUSION, drag=DRAG), runs)
    return truth, hd.Representer(HOURS + 1, **options)(system, y)


def constants(runs: int, iterations: int = 20) -> tuple[Tensor, hd.Estimate]:
    """The truth, and its estimate by a model that starts from wrong drag and diffusion."""
    model = hd.models.Ekman(LEVELS, DEPTH, diffusion=GUESSED_DIFFUSION, drag=GUESSED_DRAG)
    system, truth, y = twin(model, runs)
    controls = {
        "dynamics.drag": hd.Unknown(0.25**2, positive=True),
        "dynamics.diffusion": hd.Unknown(
            hd.Kernel(hd.Points(INTERFACES), 20.0, 0.5**2), positive=True
        ),
    }
    method = hd.Representer(HOURS + 1, controls=controls, iterations=iterations, tolerance=1e-2)
    return truth, method(system, y)


def diffusion_error(diffusion: Tensor) -> Tensor:
    """The RMS (...) of the relative error of `diffusion` (..., interfaces), in percent."""
    return 100 * (diffusion / DIFFUSION - 1).square().mean(-1).sqrt()


def draw(truth: Tensor, estimate: hd.Estimate, joint: hd.Estimate) -> None:
    """The eastward current, one representer, and the constants."""
    figure, axes = plt.subplots(3, 2, figsize=(9, 6.5))
    depths = (torch.arange(LEVELS) + 0.5) * DEPTH / LEVELS
    representer = estimate.extras["representers"][0, :, 25 * 6 + 1]
    panels = {
        "First guess": (100 * estimate.forecast_mean[0], 15, "cm/s"),
        "Representer of the eastward current at 25 h, 21 m": (1e4 * representer, None, "cm²/s²"),
        "Truth": (100 * truth, 15, "cm/s"),
        "Estimate": (100 * estimate.mean[0], 15, "cm/s"),
    }
    places = torch.cartesian_prod(torch.tensor(MEASURED_HOURS).float(), depths[MEASURED_LEVELS])
    for axis, (title, (field, limit, unit)) in zip(axes.flat[:4], panels.items(), strict=True):
        east = field[:, :LEVELS].T
        limit = limit or east.abs().max()
        image = axis.pcolormesh(range(HOURS + 1), depths, east, cmap="RdBu_r", clim=(-limit, limit))
        axis.plot(*places.T, "k.")
        axis.set(title=title, xlabel="Time (h)", ylabel="Depth (m)", ylim=(DEPTH, 0))
        figure.colorbar(image, label=unit)
    profile, drag = axes[2]
    profile.plot(joint.extras["dynamics.diffusion"][:, 0].T, INTERFACES, "C0", linewidth=0.7)
    profile.plot(DIFFUSION, INTERFACES, "k", GUESSED_DIFFUSION, INTERFACES, "C1--")
    profile.set(xlabel="Diffusion (m²/s)", ylabel="Depth (m)", ylim=(DEPTH, 0))
    drag.plot(1e6 * joint.extras["dynamics.drag"][:, 0], "C0o", label="Estimates")
    drag.axhline(1e6 * DRAG, color="k", label="Truth")
    drag.axhline(1e6 * GUESSED_DRAG, color="C1", linestyle="--", label="First guess")
    drag.set(xlabel="Draw of the observation errors", ylabel="Drag (millionths)")
    drag.legend(loc="center right")
    save_figure(figure, "ekman")


@torch.no_grad()
def main(runs: int = 8) -> None:
    truth, direct = flow(runs, keep_representers=True)
    _, indirect = flow(runs, direct=False)
    _, joint = constants(runs)
    rows = [
        (
            name,
            f"{error(each.forecast_mean, truth)[0]:.2f}",
            mean_and_error(error(each.mean, truth)),
        )
        for name, each in [
            ("Current's error (cm/s), direct", direct),
            ("Current's error (cm/s), indirect", indirect),
            ("Current's error (cm/s), constants unknown", joint),
        ]
    ]
    drag, diffusion = (joint.extras[f"dynamics.{name}"][:, 0] for name in ("drag", "diffusion"))
    rows += [
        (f"Drag (millionths; truth {1e6 * DRAG})", 1e6 * GUESSED_DRAG, mean_and_error(1e6 * drag)),
        (
            "Diffusion's error (%)",
            f"{diffusion_error(GUESSED_DIFFUSION):.0f}",
            mean_and_error(diffusion_error(diffusion), 1),
        ),
    ]
    print_table(("Quantity", "First guess", "Estimate"), rows)
    print(f"Direct and indirect differ by {(direct.mean - indirect.mean).abs().max():.0e} m/s.")
    print(f"All converged: {all(each.converged.all() for each in (direct, indirect, joint))}.")
    draw(truth, direct, joint)


if __name__ == "__main__":
    main()
