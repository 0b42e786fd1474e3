"""The double gyre against its equation, its waves and its invariants."""

import math

import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch.testing import assert_close

from hybrida.models import QuasiGeostrophic
from tests.methods.linear import seeded


def laplacian(size):
    """The five-point matrix on the points inside the walls."""
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(size - 2,) * 2) * (size - 1) ** 2
    return sparse.kronsum(line, line).tocsc()


def inside(state, size):
    return state.view(size, size)[1:-1, 1:-1].flatten().numpy()


def test_tendency_converges_at_second_order_to_the_continuous_equation():
    constants = {"froude": 30.0, "advection": 0.02, "friction": 1e-5, "wind": 2.0}

    def error(size):
        line = torch.linspace(0, math.pi, size, dtype=torch.float64)
        y, x = torch.meshgrid(line, line, indexing="ij")
        psi = psi_x = psi_y = q_x = q_y = damping = 0
        for k, m in ((1, 2), (3, 1)):
            wave, square = (k * x).sin() * (m * y).sin(), (k**2 + m**2) * math.pi**2
            east = k * math.pi * (k * x).cos() * (m * y).sin()
            north = m * math.pi * (k * x).sin() * (m * y).cos()
            psi, psi_x, psi_y = psi + wave, psi_x + east, psi_y + north
            q_x, q_y = q_x - (square + 30) * east, q_y - (square + 30) * north
            damping = damping + 1e-5 * square**3 * wave
        q_t = -psi_x - 0.02 * (psi_x * q_y - psi_y * q_x) + damping - 2 * (2 * y).sin()
        helmholtz = laplacian(size) - 30 * sparse.identity((size - 2) ** 2)
        expected = spsolve(helmholtz, inside(q_t, size))
        found = inside(QuasiGeostrophic(size, **constants).tendency(psi.flatten()), size)
        return abs(found - expected).max() / abs(expected).max()

    coarse, fine = error(33), error(65)
    assert fine < 0.01 and math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_advection_conserves_energy_and_enstrophy_of_any_field():
    psi = torch.randn(144, generator=seeded(), dtype=torch.float64)
    rates = [QuasiGeostrophic(12, advection=a).tendency(psi) for a in (1.0, 0.0)]
    helmholtz = laplacian(12) - 1600 * sparse.identity(100)
    q, q_t = helmholtz @ inside(psi, 12), helmholtz @ inside(rates[0] - rates[1], 12)
    for weight in (inside(psi, 12), q):
        assert abs(weight @ q_t) < 1e-12 * (abs(weight) @ abs(q_t))


def test_a_rossby_basin_mode_travels_west_at_its_exact_speed():
    # psi = sin(pi x) sin(pi y) cos(k x + t / 2k), with k^2 = 2 pi^2 + F.
    k, line = (2 * math.pi**2 + 10) ** 0.5, torch.linspace(0, 1, 49, dtype=torch.float64)
    y, x = torch.meshgrid(line, line, indexing="ij")

    def mode(phase):
        return ((math.pi * x).sin() * (math.pi * y).sin() * (k * x + phase).cos()).flatten()

    quarter = QuasiGeostrophic(49, math.pi * k / 8, 8, froude=10, advection=0, friction=0, wind=0)
    assert_close(quarter(mode(0)), mode(math.pi / 2), atol=0.01, rtol=0)


def test_is_batched_keeps_float32_and_has_true_gradients():
    model = QuasiGeostrophic(6, 0.5, 2, froude=5.0, advection=1e-3, friction=1e-6)
    x = torch.randn(2, 36, generator=seeded(), dtype=torch.float64)
    assert_close(model(x)[1], model(x[1]))
    assert_close(model(x.float()), model(x).float())
    assert not model(x).view(2, 6, 6)[:, [0, -1]].any()
    constants = dict(model.named_parameters())

    def run(x, *factors):
        scaled = {name: f * constants[name] for name, f in zip(constants, factors, strict=True)}
        return torch.func.functional_call(model, scaled, x)

    factors = [torch.ones((), dtype=torch.float64, requires_grad=True) for _ in constants]
    assert torch.autograd.gradcheck(run, [x.requires_grad_(), *factors], fast_mode=True)
