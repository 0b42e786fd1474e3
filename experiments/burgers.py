"""Boundary control of Burgers' equation, and two coefficients of a convection-diffusion problem.

After Asch's course notes on data assimilation, sections 3.3.2 and 3.3.4.
"""

import math

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from torch.nn.functional import pad

import hybrida as hd
from experiments.reporting import mean_and_error, print_table, save_figure
from hybrida.numerics.integrators import rk4

VISCOSITY, ROWS = 0.05, 26
TIMES = torch.linspace(0, 1, ROWS, dtype=torch.float64)


def sides(t: Tensor) -> dict[str, Tensor]:
    """The true boundary values at times `t`."""
    return {"left": 0.5 + 0.3 * (2 * math.pi * t).sin(), "right": 0.5 - 0.3 * (math.pi * t).sin()}


def initial(x: Tensor) -> Tensor:
    """The true first state at places `x`."""
    return 0.5 + 0.4 * (2 * math.pi * x).sin()


def recover(runs: int) -> dict[str, tuple[Tensor, Tensor]]:
    """The truth and the estimates (runs, ...) of each control, from a first guess of 0.5.

    Every third point is observed in every row, with an error of 0.02.
    """
    true = hd.models.Burgers(39, VISCOSITY, 0.005, 8, **sides(TIMES))
    truth = hd.rollout(true, initial(true.places), ROWS)
    flat = torch.full_like(TIMES, 0.5)
    system = hd.StateSpace(
        hd.models.Burgers(39, VISCOSITY, 0.005, 8, left=flat, right=flat),
        hd.Selection(range(1, 39, 3)),
        prior=hd.Gaussian(0 * truth[0] + 0.5, hd.Kernel(hd.Points(true.places), 0.3, 0.3**2)),
        obs_noise=0.02**2,
    )
    noise = torch.randn(runs, ROWS, 13, generator=torch.Generator().manual_seed(0))
    smooth = hd.Kernel(hd.Points(TIMES), 0.3, 0.3**2)
    controls = {"dynamics.left": smooth, "dynamics.right": smooth}
    method = hd.Var4D(ROWS, controls=controls, solver=hd.GaussNewton(tolerance=1e-3), laplace=False)
    estimate = method(system, system.measure(truth) + 0.02 * noise)
    found = {"initial": (truth[0], estimate.mean[:, 0])}
    return found | {k: (v, estimate.extras[f"dynamics.{k}"][:, 0]) for k, v in sides(TIMES).items()}


def gradient_gaps(cells: int, duration: float = 0.5) -> Tensor:
    """The gaps (3,) between autograd and the adjoint equation, for u(x, 0), left and right.

    The cost is half the integral of (u - 0.5)^2. Its adjoint solves, backward from p = 0 and with
    p = 0 on both boundaries,  -dp/dt - u dp/dx - viscosity d2p/dx2 = u - 0.5.  The gradients are
    then p(x, 0), viscosity dp/dx at the left, and minus that at the right.
    """
    dx, steps = 1 / cells, round(duration * cells**2 / 10)
    dt = duration / steps
    edges = sides(torch.linspace(0, duration, steps + 1, dtype=torch.float64))
    edges = {name: values.requires_grad_() for name, values in edges.items()}
    model = hd.models.Burgers(cells - 1, VISCOSITY, dt, **edges)
    first = initial(model.places).requires_grad_()
    u = hd.rollout(model, first, steps + 1)
    whole = torch.column_stack([edges["left"], u, edges["right"]])
    cost = torch.trapezoid(torch.trapezoid((whole - 0.5).square(), dx=dx), dx=dt) / 2
    discrete = torch.autograd.grad(cost, [first, *edges.values()])

    def backward(p: Tensor, flow: Tensor) -> Tensor:
        bounded = pad(p, (1, 1))
        slope = (bounded[2:] - bounded[:-2]) / (2 * dx)
        return flow * slope + VISCOSITY * bounded.diff(n=2) / dx**2 + flow - 0.5

    adjoint = [torch.zeros_like(first)]
    for flow in ((u[1:] + u[:-1]) / 2).detach().flip(0):
        adjoint.append(rk4(lambda p, flow=flow: backward(p, flow), adjoint[-1], dt))
    p = torch.stack(adjoint[::-1])
    inward = VISCOSITY * (4 * p[:, [0, -1]] - p[:, [1, -2]]) / (2 * dx)
    widths = torch.full_like(p[:, 0], dt).index_fill(0, torch.tensor([0, steps]), dt / 2)
    pairs = zip(discrete, (dx, widths, widths), (p[0], *inward.T), strict=True)
    return torch.stack(
        [(ours / width - exact).norm() / exact.norm() for ours, width, exact in pairs]
    )


def convection_diffusion(runs: int, b: float = 0.2, c: float = 1.0) -> hd.Estimate:
    """The logarithm of b, and c, in  -b u'' + c u' = 1,  u(0) = u(1) = 0,  from a guess of (1, 0).

    The data are the exact solution at 99 points, with an error of 0.005.
    """
    x = torch.linspace(0, 1, 101, dtype=torch.float64)[1:-1]
    up = torch.ones(98, dtype=x.dtype).diag(1)
    second, first = (up + up.T - 2 * torch.eye(99)) / 0.01**2, (up - up.T) / 0.02

    def solution(coefficients: Tensor) -> Tensor:
        log_b, c = coefficients[..., None, None].unbind(-3)
        return torch.linalg.solve(c * first - log_b.exp() * second, x.new_ones(99, 1))[..., 0]

    exact = (x - (c / b * x).expm1() / math.expm1(c / b)) / c
    noise = torch.randn(runs, 1, 99, generator=torch.Generator().manual_seed(0))
    prior = hd.Gaussian(x.new_zeros(2), 4.0)
    system = hd.StateSpace(lambda x: x, solution, prior=prior, obs_noise=0.005**2)
    return hd.Var3D()(system, exact + 0.005 * noise)


def main(runs: int = 8) -> None:
    figure, axes = plt.subplots(1, 4, figsize=(11, 2.8))
    rows = []
    for axis, (name, (truth, found)) in zip(axes[:3], recover(runs).items(), strict=True):
        errors = (found - truth).square().mean(-1).sqrt()
        rows.append(
            (name, f"{(truth - 0.5).square().mean().sqrt():.3f}", mean_and_error(errors, 4))
        )
        along = torch.linspace(0, 1, 41)[1:-1] if name == "initial" else TIMES
        axis.plot(along, truth, "k", label="Truth")
        axis.plot(along, found[0], "C0.", label="Estimate")
        axis.axhline(0.5, color="C1", linestyle="--", label="First guess")
        axis.set(
            title=f"{name.title()} values", xlabel="x" if name == "initial" else "t", ylabel="u"
        )
    axes[0].legend()
    print_table(("Values", "First guess's RMS error", "Estimate's"), rows)

    cells = (20, 40, 80, 160)
    gaps = torch.stack([gradient_gaps(count) for count in cells])
    table = [
        (count, *(f"{gap:.1e}" for gap in row)) for count, row in zip(cells, gaps, strict=True)
    ]
    print_table(("Cells", "Initial", "Left", "Right"), table)
    for gap, name, marker in zip(gaps.T, ("Initial", "Left", "Right"), "os^", strict=True):
        axes[3].loglog(cells, gap, marker=marker, label=name)
    axes[3].set(title="Gradients", xlabel="Cells", ylabel="Gap to the adjoint equation")
    axes[3].set_xticks(cells, map(str, cells))
    axes[3].minorticks_off()
    axes[3].legend()
    save_figure(figure, "burgers")

    log_b, c = convection_diffusion(runs).mean[:, 0].T
    rows = [("b", 1, 0.2, mean_and_error(log_b.exp(), 4)), ("c", 0, 1, mean_and_error(c, 4))]
    print_table(("Coefficient", "First guess", "Truth", "Estimate"), rows)


if __name__ == "__main__":
    main()
