"""A system that is declared linear is filtered by a scan, which must equal the loop."""

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.methods.kalman import backward, parallel, steady
from tests.methods.contract import outputs
from tests.methods.driven import Driven
from tests.methods.kalman.test_soundness import CASES, system_of
from tests.methods.linear import Linear, seeded


@pytest.fixture
def scans(monkeypatch):
    """Lists whether each scan of a block held. Blocks are made short."""
    held = []

    def listed(function):
        def call(*arguments):
            result = function(*arguments)
            held.append(result is not None and len(result) > 0)
            return result

        return call

    monkeypatch.setattr(parallel, "_BLOCK", 1)
    monkeypatch.setattr(steady, "by_scan", listed(parallel.by_scan))
    monkeypatch.setattr(backward, "_by_scan", listed(backward._by_scan))
    return held


def looped(method, *arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        for module in (parallel, backward):
            patch.setattr(module, "scan_pays", lambda run: False)
        return method(*arguments, **options)


def declared(system):
    system.dynamics.is_linear = system.observe.is_linear = True
    return system


@pytest.mark.parametrize("m", [2, 9])
@pytest.mark.parametrize("kind", [hd.KalmanFilter, hd.KalmanSmoother])
def test_equals_the_loop_with_inputs_times_batches_state_and_gradient(scans, kind, m):
    linear = Linear.random(m=m)
    y, inputs, times = Driven(linear).records((75, 40))
    leaves = [y, inputs, times, linear.dynamics, linear.model_noise, linear.obs_noise, linear.mean]
    leaves, results = [x.requires_grad_() for x in leaves], []
    for ours in (True, False):
        system = declared(Driven(linear).system()) if ours else Driven(linear).system()
        call = kind() if ours else lambda *a, **k: looped(kind(), *a, **k)
        state = call(system, y[:, :3], inputs=inputs[:, :3], times=times[:, :3]).state
        estimate = call(system, y[:, 3:], inputs=inputs[:, 3:], times=times[:, 3:], state=state)
        found = outputs(estimate) | {"cov": estimate.state.belief["cov"]}
        slopes = torch.autograd.grad(sum(x.sin().sum() for x in found.values()), leaves)
        results.append((found, estimate.forecast_var, estimate.predicted_var, slopes))
    assert scans == [True] * (2 if kind is hd.KalmanFilter else 4)
    assert_close(*results, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("case", [name for name in CASES if "exact" not in name])
def test_is_as_sound_as_the_loop(scans, case):
    y = torch.randn(40, 1, generator=seeded()).double().cumsum(0)
    ours = hd.KalmanSmoother()(system_of(*CASES[case], declared=True), y)
    loop = looped(hd.KalmanSmoother(), system_of(*CASES[case]), y)
    assert scans == [True, True]
    assert_close(outputs(ours), outputs(loop), rtol=1e-6, atol=1e-18 if "units" in case else 1e-8)
    assert_close(ours.var, loop.var, rtol=1e-6, atol=1e-90)


def test_growth_without_noise_falls_back_to_the_loop(scans):
    system = system_of(((2.0, 1.0), (0.5, 0.9)), (1, 0), (1, 1), (0, 0), 1.0, declared=True)
    y = torch.randn(64, 1, generator=seeded()).double()
    ours = hd.KalmanSmoother()(system, y)
    assert not all(scans)
    assert_close(outputs(ours), outputs(looped(hd.KalmanSmoother(), system, y)))


def test_blow_up_names_the_row_that_the_loop_names():
    system = system_of(((1e20, 0), (0, 1)), (0, 1), (1, 1), (1, 1), 1.0, declared=True)
    messages = []
    for call in (hd.KalmanFilter(), lambda *a: looped(hd.KalmanFilter(), *a)):
        with pytest.raises(hd.DivergenceError) as error:
            call(system, torch.ones(50, 1).double())
        messages.append(str(error.value))
    assert messages[0] == messages[1]


def test_second_derivatives_equal_the_loop(scans):
    y = torch.randn(40, 1, generator=seeded()).double()

    def score(matrix, call=lambda method, *a: method(*a)):
        estimate = call(
            hd.KalmanSmoother(), system_of(matrix, (1, 0), (1, 1), (0.1, 0), 1, True), y
        )
        return estimate.log_likelihood + estimate.mean.sum()

    at, hessian = 0.9 * torch.eye(2).double(), torch.autograd.functional.hessian
    assert_close(hessian(score, at), hessian(lambda matrix: score(matrix, looped), at))
    assert scans == [True, True]


def test_a_linear_surrogate_is_declared_and_its_subclasses_are_not(scans):
    model = hd.surrogates.Linear(2, mean=1e4, std=10.0)
    torch.nn.init.normal_(model.linear.weight, std=0.1, generator=seeded())
    prior = hd.Gaussian(torch.full((2,), 1e4), 1.0)
    system = hd.StateSpace(
        model, hd.Selection([1]), prior=prior, obs_noise=1, model_noise=1
    ).float()
    y = hd.simulate(system, 40, generator=seeded())[1]
    ours = hd.KalmanFilter()(system, y)
    assert scans == [True] and ours.mean.dtype == torch.float32
    plain = hd.KalmanFilter()(system.replace(dynamics=lambda x: model(x)), y)
    assert_close(ours.mean, plain.mean, rtol=1e-5, atol=0)
    assert not hd.surrogates.MLP(2).is_linear


@pytest.mark.parametrize("function", [torch.tanh, torch.relu, lambda x: x + 0.1 * x.square()])
def test_a_false_declaration_is_refused(function):
    def dynamics(x):
        return function(x)

    dynamics.is_linear = True
    system = hd.StateSpace(dynamics, prior=hd.Gaussian([5.0], 1.0), obs_noise=1)
    with pytest.raises(hd.InputError, match="not an affine function"):
        hd.KalmanFilter()(system, torch.ones(3, 1))


def test_affine_adds_its_inputs_and_offset():
    model = hd.Affine([[0.5]], offset=1.0, input_matrix=[[2.0, 0.0]])
    system = hd.StateSpace(model, prior=hd.Gaussian([0.0], 1.0), obs_noise=1)
    estimate = hd.KalmanFilter()(system, torch.full((40, 1), torch.nan), inputs=torch.ones(40, 2))
    assert_close(estimate.mean[:, 0].float(), 6 - 6 * 0.5 ** torch.arange(40))
    with pytest.raises(hd.InputError, match="offset has shape"):
        hd.Affine([[0.5]], offset=[1.0, 2.0])


@pytest.fixture
def settles(monkeypatch):
    """Lists whether the filter had settled, each time that it was asked."""
    answers, settled = [], steady._settled

    def listed(*arguments):
        answers.append((piece := settled(*arguments)) is not None)
        return piece

    monkeypatch.setattr(steady, "_settled", listed)
    return answers


def with_and_without_settling(kind, system, y, leaves):
    for first in (32, 1024):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(steady, "_FIRST_TRY", first)
            estimate = kind()(system(), y)
        found = outputs(estimate) | {"cov": estimate.state.belief["cov"]}
        found |= {k: getattr(estimate, k) for k in ("forecast_var", "predicted_var", "filter_mean")}
        total = sum(x.sin().sum() for x in found.values())
        yield found, estimate.extras, torch.autograd.grad(total, leaves)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("kind", [hd.KalmanFilter, hd.KalmanSmoother])
def test_a_settled_gain_gives_what_the_scan_gives(settles, kind, batch):
    linear = Linear.random(m=3)
    y = torch.randn(*batch, 600, 3, generator=seeded()).double()
    y.view(-1, 600, 3)[0, :, 1] = torch.nan
    leaves = [y, linear.dynamics, linear.operator, linear.model_noise, linear.obs_noise]
    leaves = [x.requires_grad_() for x in leaves]

    def system():
        dynamics, observe = hd.Affine(linear.dynamics, 0.3), hd.Affine(linear.operator, -1.0)
        return linear.system().replace(dynamics=dynamics, observe=observe)

    assert_close(*with_and_without_settling(kind, system, y, leaves), rtol=1e-9, atol=1e-10)
    assert settles[-1]


def test_a_variance_that_only_stands_still_has_not_settled(settles):
    matrix = torch.tensor([[0.3, 0], [0, 1]]).double().requires_grad_()
    y = torch.randn(130, 1, generator=seeded()).double()

    def system():
        return system_of(matrix, (1, 0), (1, 1), (1, 0), 1.0, declared=True)

    assert_close(*with_and_without_settling(hd.KalmanSmoother, system, y, [matrix]))
    assert settles == [False]
