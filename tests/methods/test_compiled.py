import pytest
import torch

import hybrida as hd
from hybrida.numerics.native import tape


@pytest.fixture(autouse=True)
def too_large_for_a_native_loop(monkeypatch):
    monkeypatch.setattr(tape, "LARGEST", 0)


def twin(dynamics=None, n=8, batch=(2,), **options):
    system = hd.StateSpace(
        dynamics or hd.models.Lorenz96(n),
        prior=hd.Gaussian(torch.full((n,), 2.0, dtype=torch.float64), 1.0),
        obs_noise=1.0,
        geometry=hd.Ring(n),
        **options,
    )
    y = 2 + torch.randn(*batch, 24, n, generator=torch.Generator().manual_seed(0)).double()
    y[y > 3], y[..., 7, :] = torch.nan, torch.nan
    return system, y


def run(method, system, y):
    return method(system, y, generator=torch.Generator().manual_seed(1))


def assert_same(found, expected):
    for name, value in vars(expected).items():
        if isinstance(value, torch.Tensor):
            torch.testing.assert_close(getattr(found, name), value, rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(found.state.belief, expected.state.belief, rtol=1e-9, atol=1e-9)


@pytest.fixture
def traced(monkeypatch):
    """Everything but the C++: the same tracing, draws and shortcut, in a tenth of the time."""
    import torch._inductor

    torch.compiler.reset()
    calls = []

    def inductor(module, example, options):
        return lambda *inputs: (calls.append(1), module(*inputs))[1]

    monkeypatch.setattr(torch._inductor, "compile", inductor)
    yield calls
    torch.compiler.reset()


METHODS = {
    "etkf": lambda: hd.ETKF(6, 1.05, rotate=True),
    "enkf": lambda: hd.EnKF(12, hd.MultiplicativeInflation(1.05, learn=True)),
    "denkf": lambda: hd.DEnKF(6, localization=hd.GaspariCohn(2.0, learn=True)),
    "letkf": lambda: hd.LETKF(6, 1.05, hd.GaspariCohn(2.0)),
}


def check_values_and_gradients(name):
    system, y = twin(model_noise=hd.Diagonal(0.1, learn=True))
    system.dynamics.forcing.requires_grad_()
    y.requires_grad_()
    results = []
    for method in (METHODS[name](), METHODS[name]().compile()):
        estimate = run(method, system, y)
        loss = estimate.log_likelihood.sum() + estimate.mean.sum() + estimate.var.sum()
        inputs = [y, *system.parameters(), *method.parameters()]
        results.append((estimate, torch.autograd.grad(loss, inputs)))
    assert method.compiled
    assert_same(results[1][0], results[0][0])
    torch.testing.assert_close(results[1][1], results[0][1], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", METHODS)
def test_a_traced_cycle_has_the_plain_values_and_gradients(name, traced):
    check_values_and_gradients(name)
    assert len(traced) == 22


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_a_compiled_cycle_has_the_plain_values_and_gradients(name):
    check_values_and_gradients(name)


@pytest.mark.parametrize("likelihood", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_compiled_filter_gives_the_plain_result_on_both_sides_of_the_series_bound(likelihood):
    system, y = twin(batch=())
    wide = system.replace(prior=hd.Gaussian(system.prior.mean, 25.0))
    plain, method = (hd.ETKF(6, 1.02, likelihood=likelihood) for _ in range(2))
    method.compile()
    for each in (system, wide):
        assert_same(run(method, each, y), run(plain, each, y))
    assert method.compiled


def test_a_changed_model_is_noticed_at_the_next_call(traced):
    system, y = twin()
    method = hd.DEnKF(6).compile()
    run(method, system, y)
    system.dynamics.dt = 0.02
    assert_same(run(method, system, y), run(hd.DEnKF(6), system, y))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: lambda x, time: 0.9 * x + time, "depends on time"),
        (lambda: lambda x: 0.9 * x if x.sum() > 0 else x, "torch.compile says"),
    ],
)
def test_what_cannot_be_compiled_runs_plainly_and_says_why(make, reason, traced):
    method = hd.EnKF(6).compile()
    with pytest.warns(UserWarning, match=f"EnKF runs uncompiled: .*{reason}"):
        found = run(method, *twin(make()))
    assert_same(found, run(hd.EnKF(6), *twin(make())))
