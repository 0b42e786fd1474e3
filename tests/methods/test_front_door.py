"""Ordinary habits and mistakes give the right value or a plain error, in every method."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch import nn
from torch.testing import assert_close

import hybrida as hd
from hybrida.methods.method import Method
from hybrida.surrogates import MLP, Hybrid
from tests.methods.catalogue import METHODS, each_of, every_method
from tests.methods.contract import outputs
from tests.methods.linear import seeded

NAN = float("nan")
Y = torch.tensor([[0.3, 1.1, -0.7], [NAN, 0.2, 0.9], [1.3, 0.1, NAN]], dtype=torch.float64)
U = torch.tensor([[0.1], [-0.7], [0.4]], dtype=torch.float64)
KALMAN = ["kalman", "smoother", "unscented", "sparse", "sparse smoother", "reduced", "screened"]


def ring(dynamics=torch.sin, observe=None, n=3, **parts):
    prior = hd.Gaussian(torch.arange(n, dtype=torch.float64) / 2, 1.0)
    parts = {"prior": prior, "obs_noise": 1.0, "model_noise": 0.1, "geometry": hd.Ring(n)} | parts
    return hd.StateSpace(dynamics, observe, **parts)


def scalar(**parts):
    return ring(**{"dynamics": lambda x: x, "n": 1, "model_noise": None} | parts)


def run(method, system, y=Y, **options):
    return method(system, y, generator=seeded(), **options)


def test_the_catalogue_holds_every_method():
    public = {getattr(hd, name) for name in hd.__all__}
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Method)}
    assert kinds - set(map(type, METHODS.values())) == {hd.Augmented, hd.EnsembleFilter}


def containers(values):
    array = values.numpy()
    masked = np.ma.masked_equal(np.nan_to_num(array, nan=-999), -999)
    return {
        "list": array.tolist(),
        "None": np.where(np.isnan(array), None, array).tolist(),
        "masked": masked,
        "masked rows": list(masked),
        "masked entries": [list(row) for row in masked],
        "big-endian, reversed": array[::-1].astype(">f8")[::-1],
        "tensor rows": list(values),
        "frame": pd.DataFrame(array),
        "nullable frame": pd.DataFrame(array).astype("Float64"),
        "xarray": xr.DataArray(array, dims=("time", "x")),
    }


@every_method
def test_the_container_does_not_matter(method):
    system = ring(lambda x, inputs: x.sin() + inputs)
    expected = run(method, system, inputs=U).mean
    for (name, y), inputs in zip(containers(Y).items(), containers(U).values(), strict=True):
        found = run(method, system, y, inputs=inputs).mean
        assert np.array_equal(np.asarray(found), expected.numpy()), name


def test_a_masked_value_is_not_observed():
    y = np.ma.masked_equal([[1.0], [-999.0]], -999)
    assert_close(hd.KalmanFilter()(scalar(), y).mean, torch.full((2, 1), 0.5).double())


@every_method
def test_a_list_keeps_its_digits(method):
    system = scalar(prior=hd.Gaussian([6378137.1], 1e-12), obs_noise=1e-4, model_noise=1.0)
    assert run(method, system, [[6378137.1]]).mean.item() == pytest.approx(6378137.1, abs=1e-5)


class Spring(hd.ODE):
    def __init__(self, gain, in_place):
        super().__init__(3, 0.2)
        self.gain, self.in_place = gain, in_place

    def tendency(self, x, inputs):
        if not self.in_place:
            return self.gain * x.sin() + 2 * inputs
        inputs *= 2
        x[..., :] = x.sin()
        x *= self.gain
        x += inputs
        return x


@every_method
@pytest.mark.parametrize("form", ["function", "equation"])
def test_a_model_written_in_place_gives_the_same_values_and_gradient(method, form):
    def result(in_place):
        gain = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
        spring = Spring(gain, in_place)
        dynamics = spring if form == "equation" else lambda x, inputs: spring.tendency(x, inputs)
        observe = (lambda x: x.mul_(2)) if in_place else (lambda x: 2 * x)
        estimate = run(method, ring(dynamics, observe), inputs=U.clone())
        return outputs(estimate), torch.autograd.grad(estimate.mean.square().sum(), gain)

    assert_close(result(in_place=True), result(in_place=False))


def test_counting_in_place_gives_0_1_2():
    def count(x):
        x += 1
        return x

    def into_a_buffer(x):
        buffer[:] = x.numpy() + 1
        return torch.from_numpy(buffer)

    buffer = np.zeros(1, np.float32)
    system = scalar(dynamics=count, prior=hd.Gaussian([0.0], 0.0))
    found = [
        hd.ETKF(3)(system, [[NAN]] * 3).mean,
        hd.KalmanFilter()(system, [[NAN]] * 3).mean,
        hd.simulate(system, 3)[0],
        hd.simulate(system.replace(dynamics=into_a_buffer), 3)[0],
        hd.simulate(system.replace(dynamics=Hybrid(count, MLP(1, form="step"))), 3)[0],
        hd.rollout(system.step, torch.zeros(1), 3),
        hd.rollout(count, torch.zeros(1), 3),
        hd.rollout(lambda x, time: count(x), torch.zeros(1), 3),
    ]
    assert [each.flatten().tolist() for each in found] == [[0, 1, 2]] * len(found)


def test_a_model_written_in_place_runs_under_vmap():
    system = scalar(dynamics=lambda x: x.add_(1))
    found = torch.vmap(lambda x: hd.rollout(system.step, x, 4))(torch.zeros(2, 1))
    assert found.flatten().tolist() == [0, 1, 2, 3] * 2


def test_a_model_that_starts_to_write_in_place_later_is_right_or_refused():
    def late(x, time):
        return x.add_(1) if time else x + 1

    system = scalar(dynamics=late, prior=hd.Gaussian([0.0], 0.0))
    assert hd.simulate(system, 4)[0].flatten().tolist() == [0, 1, 2, 3]
    with pytest.raises(hd.InputError, match=r"x = x\.clone\(\)"):
        hd.simulate(system.replace(dynamics=lambda x: late(x, x.sum())), 4)


class Counter(nn.Module):
    calls = 0

    def forward(self, x):
        self.calls += 1
        return x + self.calls


class Normalised(nn.BatchNorm1d):
    def forward(self, x):
        return super().forward(x.reshape(-1, 3)).view_as(x)


MISTAKES = {
    "dynamics mixes": lambda: ring(lambda x: torch.roll(x, 1)),
    "dynamics mixes the": lambda: ring(lambda x: x + 1e-3 * (x - x.mean())),
    "observe mixes": lambda: ring(observe=lambda x: x / x.norm()),
    "dynamics is random": lambda: ring(nn.Dropout()),
    "observe is random": lambda: ring(observe=lambda x: x + 1e-9 * torch.randn_like(x)),
    "keeps statistics": lambda: ring(Normalised(3).double()),
    "remembers earlier calls": lambda: ring(Counter()),
    "pad y with NaN": lambda: ring(observe=lambda x, time: x[..., time > 0 :]),
    r"\.double\(\)": lambda: ring(nn.Linear(3, 3)),
    "obs_noise is singular": lambda: ring(obs_noise=torch.ones(3, 3)),
    "obs_noise is NaN for observation 0 of row 0": lambda: ring(
        obs_noise=hd.TimeVarying(torch.full((3, 3), NAN))
    ),
    r"observe takes a state of shape \(3,\), but fails": lambda: ring(
        observe=lambda x: x if x[0] > 0 else -x
    ),
    "takes the state first": lambda: ring(lambda t, x: -x),
    "is a class": lambda: ring(nn.Identity),
    "none were given": lambda: ring(lambda x, inputs: x + inputs),
}


@every_method
def test_a_mistake_in_the_system_is_named(method):
    for message, make in MISTAKES.items():
        if "singular" not in message or not method.exact_observations:
            with pytest.raises(hd.InputError, match=message):
                run(method, make())


@every_method
def test_a_mistake_in_the_inputs_or_times_is_named(method):
    system = ring(lambda x, inputs: x.sin() + inputs)
    mistakes = {
        "discrete time, but the times are uneven": {"times": [0, 1, 3]},
        "times repeat at row 2": {"times": [0, 1, 1]},
        "times run backwards after row 1": {"times": [0, 2, 1]},
        "times is not finite at row 1": {"times": [0, NAN, 2]},
        "holds dates": {"times": pd.date_range("2020", periods=3)},
        "inputs is not finite at row 1": {"inputs": [0.0, NAN, 1.0]},
        "each of the 3 rows": {"inputs": U[:2]},
    }
    for message, options in mistakes.items():
        with pytest.raises(hd.InputError, match=message):
            run(method, system, **{"inputs": U} | options)
    with pytest.raises(hd.InputError, match="nothing uses them"):
        run(method, ring(), inputs=U)


@every_method
def test_a_model_that_is_random_on_purpose_runs_where_it_is_called_once(method):
    system = ring(lambda x: x + 0.1 * torch.randn_like(x), stochastic=True)
    twice = {*KALMAN, "ienks", "3d-var", "4d-var", "weak", "representer", "esmda", "enrml"}
    if method in [METHODS[name] for name in twice]:
        with pytest.raises(hd.InputError, match="cannot take a stochastic one"):
            run(method, system)
    else:
        assert run(method, system).mean.isfinite().all()


@every_method
def test_a_matrix_times_one_state_is_right_or_refused(method):
    matrix = torch.tensor([[1.0, 1.0], [0.0, 1.0]], dtype=torch.float64)
    system, y = ring(lambda x: matrix @ x, n=2), Y[:, :2]
    if method.steps_one_state:
        right = system.replace(dynamics=lambda x: x @ matrix.T)
        assert_close(run(method, system, y).mean, run(method, right, y).mean)
    else:
        with pytest.raises(hd.InputError, match=r"x @ A\.T for A @ x"):
            run(method, system, y)


@every_method
@pytest.mark.parametrize("part", ["dynamics", "observe"])
def test_a_model_that_autograd_cannot_follow_is_right_or_refused(method, part):
    hidden = ring(**{part: lambda x: torch.from_numpy(x.detach().numpy() / 2)})
    if part == "observe" and getattr(method, "localization", None) is not None:
        with pytest.raises(hd.InputError, match="Localisation places each observation"):
            run(method, hidden)
        return
    if not any(part in getattr(each, "differentiates", ()) for each in method.modules()):
        assert_close(run(method, hidden).mean, run(method, ring(**{part: lambda x: x / 2})).mean)
        return
    with pytest.raises(hd.InputError, match=f"derivative was asked of {part}"):
        run(method, hidden)
    with pytest.warns(RuntimeWarning, match="disagrees with finite differences"):
        run(method, ring(**{part: lambda x: x - 0.05 * x.detach().sin()}))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_probe_passes_kinks_steps_and_large_offsets(dtype):
    models = [torch.relu, torch.abs, torch.sign, torch.zeros_like, hd.models.Lorenz96(4, steps=40)]
    models += [lambda x: x + 1e4, lambda x: x.round() + x, lambda x: x.float().exp().to(x)]
    for model in models:
        for mean in (0.0, 0.5, -3.0):
            prior = hd.Gaussian(torch.full((4,), mean, dtype=dtype), 1.0)
            system = hd.StateSpace(partial(model), prior=prior, obs_noise=1.0)
            hd.KalmanFilter()(system, torch.zeros(1, 4))


def test_mistakes_in_a_call_are_named():
    system, method = scalar(dynamics=lambda x, t, dt: x + dt * t.sin()), hd.ETKF(3)
    state = hd.KalmanFilter()(system, [[1.0]], times=[5.0]).state
    with pytest.raises(hd.InputError, match="repeat the state's last time"):
        hd.KalmanFilter()(system, [[1.0]], times=[5.0], state=state)
    with pytest.raises(hd.InputError, match="another kind of method"):
        method(system, [[1.0]], times=[6.0], state=state)
    with pytest.raises(hd.InputError, match="NetCDF's fill value at"):
        method(system, [[9.969209968386869e36]])
    with pytest.raises(ValueError, match=r"torch\.Generator"):
        method(system, [[1.0]], generator=0)
    with pytest.raises(hd.InputError, match="cannot resolve gaps of 60"):
        method(system.float(), torch.ones(2, 1), times=[1_700_000_000, 1_700_000_060])


def test_noise_that_the_model_draws_acts_as_model_noise():
    torch.manual_seed(0)
    system = ring(lambda x: x + torch.randn_like(x), model_noise=None, stochastic=True)
    exact = hd.KalmanFilter()(ring(lambda x: x, model_noise=1.0), Y)
    for method in (hd.EnKF(4000), hd.ParticleFilter(20000)):
        found = method(system, Y)
        assert_close((found.mean, found.var), (exact.mean, exact.var), atol=0.12, rtol=0)


def test_the_probe_leaves_no_trace():
    model = Normalised(3).double()
    stream = torch.get_rng_state()
    for dynamics in (model, nn.Dropout()):
        with pytest.raises(hd.InputError):
            run(hd.ETKF(3), ring(dynamics))
    assert model.num_batches_tracked == 0 and torch.equal(stream, torch.get_rng_state())


@every_method
def test_exact_observations_are_met_or_refused_with_the_reason(method):
    system, y = scalar(obs_noise=0, model_noise=1), torch.tensor([[3.0], [4.0]]).double()
    if method in [METHODS[name] for name in (*KALMAN, "interpolation")]:
        assert_close(run(method, system, y).mean, y)
    else:
        with pytest.raises(hd.InputError, match="divides by each observation's error"):
            run(method, system, y)


@every_method
def test_errors_that_vary_by_row_may_be_nan_where_nothing_is_seen_or_whole_matrices(method):
    expected = outputs(run(method, ring(obs_noise=2.0)))
    variances = 2 + 0 * Y
    for var in (variances, variances.diag_embed()):
        assert_close(outputs(run(method, ring(obs_noise=hd.TimeVarying(var)))), expected)
    noise = hd.TimeVarying([[0.0] * 3, [1.0] * 3, [1.0] * 3])
    assert run(method, ring(model_noise=noise)).mean.isfinite().all()


def test_errors_that_vary_by_row_have_their_exact_effect():
    found = hd.KalmanFilter()(scalar(obs_noise=hd.TimeVarying([[1], [NAN]])), [[1], [NAN]])
    assert found.mean.flatten().tolist() == pytest.approx([0.5, 0.5])
    found = hd.KalmanFilter()(scalar(model_noise=hd.TimeVarying([[0], [2], [0]])), [[NAN]] * 3)
    assert found.var.flatten().tolist() == pytest.approx([1, 1, 3])


@every_method
def test_a_heading_of_359_observed_as_1_moves_towards_360(method):
    system = scalar(prior=hd.Gaussian([359.0], 1.0), angles={0: 360}, model_noise=1.0)
    found = run(method, system, [[1.0]]).mean.item()
    assert found == pytest.approx(run(method, system.replace(angles=None), [[361.0]]).mean.item())
    if method is METHODS["kalman"]:
        assert found == pytest.approx(360)


def score(method, theta):
    a, r, q, shift = theta
    system = ring(lambda x: a * x.sin(), obs_noise=r, model_noise=q)
    estimate = run(method, system, Y + shift)
    return estimate.mean.sin().sum()


THETA = torch.tensor([0.8, 0.5, 0.3, 0.1], dtype=torch.float64)


DIRECT = [name for name, method in METHODS.items() if not isinstance(method, hd.Var4D)]


@each_of([name for name in METHODS if name not in DIRECT])
def test_a_variational_method_says_that_torch_func_cannot_pass(method):
    for transform, at in [(torch.func.grad, THETA), (torch.vmap, THETA[None])]:
        with pytest.raises(NotImplementedError, match=r"Use torch\.autograd\.grad"):
            transform(lambda theta: score(method, theta))(at)


@each_of(DIRECT)
def test_torch_func_gives_what_autograd_gives(method):
    expected = torch.autograd.functional.jacobian(lambda theta: score(method, theta), THETA)
    for transform in (torch.func.grad, torch.func.jacrev):
        assert_close(transform(lambda theta: score(method, theta))(THETA), expected)


@each_of(DIRECT)
def test_vmap_gives_what_a_loop_gives(method):
    thetas = torch.stack([THETA, 1.2 * THETA])
    found = torch.vmap(lambda theta: score(method, theta), randomness="same")(thetas)
    assert_close(found, torch.stack([score(method, theta) for theta in thetas]))


@every_method
def test_second_derivatives_are_right_or_refused(method):
    way = torch.tensor([1.0, -0.7, 0.4, 0.9], dtype=torch.float64)

    def gradient(theta):
        return torch.autograd.functional.jacobian(lambda theta: score(method, theta), theta)

    def curvature():
        return torch.autograd.functional.vhp(lambda theta: score(method, theta), THETA, way)[1]

    if isinstance(method, hd.Var4D):
        with pytest.raises(NotImplementedError, match="Second derivatives are not available"):
            curvature()
    else:
        expected = (gradient(THETA + 1e-5 * way) - gradient(THETA - 1e-5 * way)) / 2e-5
        assert_close(curvature(), expected, rtol=1e-5, atol=1e-6)
