"""How a model behaves when left to run: its chaos, its scales, its distribution, its stability."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hybrida.core.arrays import takes_arrays
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.simulation import check_finite
from hybrida.numerics.derivatives import push_forward
from hybrida.numerics.random import normal

Dynamics = Callable[[Tensor], Tensor]


@takes_arrays
@torch.no_grad()
def lyapunov_spectrum(
    dynamics: Dynamics,
    x: Tensor,
    steps: int,
    *,
    dt: float = 1.0,
    count: int | None = None,
    spin_up: int = 0,
) -> Tensor:
    """The `count` leading Lyapunov exponents (..., count) of runs from `x` (..., n); all if None.

    Tangent vectors from autograd are made orthonormal again after every call of `dynamics`, which
    lasts `dt` units of time. The first `spin_up` calls only let state and vectors settle. Costs
    `count` tangent runs and O(n count^2) a call. A direction that shrinks in one call by more than
    the dtype resolves comes out too high.
    """
    n = x.shape[-1]
    check_count("steps", steps)
    check_count("spin_up", spin_up, least=0)
    check_positive("dt", dt)
    if count is not None and check_count("count", count) > n:
        raise InputError(f"count={count} is more exponents than {n} variables have.")
    # Not the axes, of which a model may leave one alone for ever.
    basis = torch.linalg.qr(normal((n, count or n), x, torch.Generator().manual_seed(0)))[0]
    basis, growth = basis.expand(*x.shape, -1), x.new_zeros((), dtype=torch.float64)
    for step in range(spin_up + steps):
        x, images = push_forward(dynamics, x, basis.mT)
        finite = (x.isfinite().all(-1) & images.isfinite().all((-2, -1))).unsqueeze(-1)
        check_finite(finite, "The free run", "blow_up_share says how often it does.", step + 1)
        basis, stretch = torch.linalg.qr(images.mT)
        if step >= spin_up:
            growth = growth + stretch.diagonal(dim1=-2, dim2=-1).abs().log().double()
    return (growth / (steps * dt)).sort(descending=True).values.to(x.dtype)


@takes_arrays
def power_spectrum(x: Tensor, shape: Sequence[int] | None = None) -> Tensor:
    """The power (..., K) at wavenumbers 0, 1, ... of each periodic field in `x` (..., n).

    It sums to the field's mean square. A field on a grid of `shape` is summed over rings of
    wavenumber, counted in waves along the grid's longest side.
    """
    shape = (x.shape[-1],) if shape is None else tuple(shape)
    if math.prod(shape) != x.shape[-1]:
        raise InputError(f"A grid of shape {shape} does not have the field's {x.shape[-1]} cells.")
    axes = tuple(range(-len(shape), 0))
    waves = torch.fft.fftn(x.unflatten(-1, shape), dim=axes, norm="forward").flatten(axes[0])
    frequencies = [torch.fft.fftfreq(size, device=x.device) * max(shape) for size in shape]
    ring = torch.stack(torch.meshgrid(*frequencies, indexing="ij")).norm(dim=0).round().long()
    power = waves.real.square() + waves.imag.square()
    return x.new_zeros(*x.shape[:-1], int(ring.max()) + 1).index_add(-1, ring.flatten(), power)


@takes_arrays
def wasserstein_distance(a: Tensor, b: Tensor) -> Tensor:
    """The earth mover's distance (..., n) between each variable's samples in `a` and in `b`.

    They are (..., samples, n), of any two lengths. The distance is in the variable's units, and
    infinite if a sample is not finite. To pool like variables, reshape to (-1, 1).
    """
    if min(a.ndim, b.ndim) < 2 or a.shape[-1] != b.shape[-1] or 0 in (a.shape[-2], b.shape[-2]):
        shapes = f"{tuple(a.shape)} and {tuple(b.shape)}"
        raise InputError(f"Samples must be (..., samples, n) with the same n, not {shapes}.")
    j, k = a.shape[-2], b.shape[-2]
    # Both quantile functions are steps, whose edges are whole multiples of 1 / (j k).
    edges = torch.cat([torch.arange(j + 1) * k, torch.arange(k + 1) * j]).unique().to(a.device)
    gaps = a.sort(-2).values[..., edges[:-1] // k, :] - b.sort(-2).values[..., edges[:-1] // j, :]
    widths = (edges.diff().double() / (j * k)).to(gaps).unsqueeze(-1)
    return (gaps.abs() * widths).sum(-2).nan_to_num(torch.inf, torch.inf)


@takes_arrays
@torch.no_grad()
def blow_up_share(dynamics: Dynamics, x: Tensor, steps: int, bound: float | None = None) -> Tensor:
    """The share (...) of free runs from `x` (..., runs, n) that blow up within `steps` calls.

    A run has blown up once a variable is not finite, or larger in size than `bound`. By default
    that is 100 times the largest size among the starts, or 100 if they are all zero.
    """
    if x.ndim < 2 or not x.isfinite().all():
        raise InputError(f"The starts must be finite, of shape (..., runs, n): got {x.shape}.")
    largest = x.abs().amax((-2, -1), keepdim=True)
    limit = 100 * largest.masked_fill(largest == 0, 1)
    if bound is not None:
        limit = torch.full_like(limit, check_positive("bound", bound))
    state, lost = x, torch.zeros_like(x[..., :1], dtype=torch.bool)
    for _ in range(check_count("steps", steps)):
        # A lost run is parked at its start, so that the model never sees NaN.
        state = dynamics(torch.where(lost, x, state))
        lost = lost | ~(state.abs() <= limit).all(-1, keepdim=True)
    return lost.to(x.dtype).mean((-2, -1))
