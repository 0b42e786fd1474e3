"""A compiled method against the same method uncompiled, which other tests hold to exact answers."""

import logging
from dataclasses import fields

import pytest
import torch

import hybrida as hd
from hybrida.numerics.native import cache, program
from tests.methods.linear import seeded

pytestmark = [
    pytest.mark.skipif(not cache.has_compiler(), reason="needs a C compiler"),
    pytest.mark.filterwarnings("error:.*runs uncompiled"),
]
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    """The number of rows in each call of native code."""
    counts, call = [], program._call

    def counted(loop, sweep, *arguments, **options):
        counts.append(sweep.rows)
        return call(loop, sweep, *arguments, **options)

    monkeypatch.setattr(program, "_call", counted)
    return counts


class Pendulum(hd.ODE):
    def __init__(self):
        super().__init__(2, dt=0.4, integrator="euler")
        self.rates = torch.nn.Parameter(torch.tensor([1.0, 0.3]).double())

    def tendency(self, x, inputs, t):
        angle, speed = x.split(1, -1)
        force = inputs + t.cos() - self.rates[..., :1] * angle.sin() - self.rates[..., 1:] * speed
        return torch.cat([speed, force], -1)


def driven(rows=9, **parts):
    """A system, and two records with gaps and uneven times, of which one ends early."""
    parts = {
        "dynamics": Pendulum(),
        "observe": lambda x: x + 0.1 * x.flip(-1).square(),
        "prior": hd.Gaussian(torch.nn.Parameter(torch.tensor([0.5, 0.0])), 0.3),
        "obs_noise": hd.Diagonal([0.2, 0.4], learn=True),
        "model_noise": hd.Diagonal(0.1, learn=True),
    } | parts
    draws = torch.rand(4, 2, rows, generator=seeded(0), dtype=torch.float64)
    y, inputs, times = draws[:2].movedim(0, -1), draws[2, ..., None], (0.7 * draws[3]).cumsum(-1)
    y[:, 3] = y[0, 5, 1] = y[1, -2:] = inputs[1, -2:] = times[1, -2:] = torch.nan
    return hd.StateSpace(**parts).double(), {"y": y, "inputs": inputs, "times": times}


def plain(dynamics, n=1, rows=12, dtype=torch.float64):
    prior = hd.Gaussian(torch.ones(n, dtype=dtype), 0.5)
    system = hd.StateSpace(dynamics, prior=prior, obs_noise=1.0, model_noise=0.1)
    return system, torch.randn(rows, n, generator=seeded(0), dtype=dtype)


def series_of(estimate):
    found = {field.name: getattr(estimate, field.name) for field in fields(estimate)}
    return {k: x for k, x in (found | estimate.extras).items() if isinstance(x, torch.Tensor)}


def assert_same(found, expected, tolerance=1e-9):
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


FORCING = {"dynamics.rates": 0.1}
METHODS = [
    pytest.param(hd.KalmanFilter, id="extended"),
    pytest.param(hd.KalmanSmoother, id="smoother"),
    pytest.param(lambda: hd.EnKF(4, 1.05), id="enkf"),
    pytest.param(lambda: hd.Var4D(4), id="4dvar"),
    *(
        pytest.param(make, id=name, marks=slow)
        for name, make in {
            "unscented": hd.UnscentedKalmanFilter,
            "draws": lambda: hd.KalmanSmoother(1.1, draws=2),
            "etkf": lambda: hd.ETKF(4, hd.MultiplicativeInflation(1.05, learn=True), rotate=True),
            "denkf": lambda: hd.DEnKF(4, keep_ensemble=True),
            "serial": lambda: hd.SerialEnKF(4, hd.RelaxationInflation(0.3)),
            "lagged": lambda: hd.EnKS(4, lag=2),
            "augmented": lambda: hd.Augmented(hd.EnKF(5), {"dynamics.rates": hd.Unknown(0.1)}),
            "controls": lambda: hd.Var4D(4, shift=2, controls=FORCING),
            "lbfgs": lambda: hd.Var4D(4, solver=hd.LBFGS()),
            "weak": lambda: hd.WeakVar4D(4),
        }.items()
    ),
]


@pytest.mark.parametrize("make", METHODS)
def test_values_and_gradients_equal_those_of_the_plain_loop(make, calls):
    system, record = driven()
    results = []
    for method in (make(), make().compile()):
        given = {name: x.clone().requires_grad_() for name, x in record.items()}
        generator = seeded(1)
        series = series_of(method(system, **given, generator=generator))
        floats = [x for x in series.values() if x.is_floating_point()]
        loss = sum(x.sin().sum() for x in floats)
        leaves = [*given.values(), *system.parameters(), *method.parameters()]
        gradients = torch.autograd.grad(loss, leaves, materialize_grads=True)
        results.append((series, gradients, generator.get_state()))
    assert_same(*results, 1e-6 if isinstance(method, hd.Var4D) else 1e-9)
    assert max(calls) >= 3


@pytest.mark.parametrize("make", [hd.KalmanFilter, lambda: hd.EnKF(4, 1.05)])
@torch.no_grad()
def test_carrying_on_from_a_state_equals_one_call(make):
    (system, record), method, generator = driven(14), make().compile(), seeded(1)
    whole = make()(system, **record, generator=seeded(1))
    parts = [{name: x[:, rows] for name, x in record.items()} for rows in (slice(7), slice(7, 14))]
    state = method(system, **parts[0], generator=generator).state
    assert_same(
        method(system, **parts[1], state=state, generator=generator).mean, whole.mean[:, 7:]
    )


def test_a_record_cut_into_blocks_has_the_same_gradient(monkeypatch, calls):
    monkeypatch.setattr("hybrida.methods.native._BLOCK", 150)
    (system, record), done = driven(14), []
    gradients = [
        torch.autograd.grad(estimate.log_likelihood.sum(), list(system.parameters()))
        for estimate in (
            hd.KalmanFilter()(system, **record),
            hd.KalmanFilter().compile()(system, **record, progress=done.append),
        )
    ]
    assert_same(*gradients)
    assert sum(done) == 14 and 1 < max(calls) < 7


def test_other_numbers_batches_and_lengths_compile_nothing(monkeypatch):
    (system, record), method = driven(), hd.KalmanFilter().compile()
    method(system, **record).log_likelihood.sum().backward()
    monkeypatch.setattr(program, "library", None)
    with torch.no_grad():
        for parameter in system.parameters():
            parameter.sub_(0.01 * parameter.grad)
    system.dynamics.dt = 0.37
    record = {name: x[[1, 0, 1], 1:] for name, x in record.items()}
    estimate = method(system, **record)
    estimate.log_likelihood.sum().backward()
    assert_same(estimate.mean, hd.KalmanFilter()(system, **record).mean)


def test_a_change_in_a_branch_that_the_first_rows_do_not_take_is_noticed():
    limit, method = [5.0], hd.KalmanFilter().compile()
    system, y = plain(lambda x: x.clamp(max=limit[0]) + 0.3)
    y[6:] += 9
    for limit[0] in (5.5, 3.0, 7.1):
        assert_same(method(system, y).mean, hd.KalmanFilter()(system, y).mean)


def test_batch_entries_may_have_parameters_of_their_own(calls):
    rates = torch.tensor([0.5, 0.9, -0.7], dtype=torch.float64).view(3, 1, 1).requires_grad_()
    system, y = plain(lambda x: rates * x.sin())
    methods = hd.KalmanFilter(), hd.KalmanFilter().compile()
    results = [method(system, y.expand(3, -1, -1)) for method in methods]
    assert_same(*[(e.mean, torch.autograd.grad(e.log_likelihood.sum(), rates)) for e in results])
    assert calls


def test_a_model_of_many_steps_has_the_plain_gradient():
    model = hd.models.Lorenz63(0.02, steps=3, integrator="euler").double().requires_grad_()
    system, y = plain(model, n=3)
    estimates = (method(system, y) for method in (hd.KalmanFilter(), hd.KalmanFilter().compile()))
    assert_same(*((e.var, torch.autograd.grad(e.log_likelihood, model.rho)) for e in estimates))


@slow
def test_a_model_of_many_steps_may_have_a_parameter_in_the_state():
    system, y = plain(hd.models.Lorenz63(0.02, steps=2).double(), n=3)
    unknowns = {"dynamics.rho": hd.Unknown(1.0)}
    methods = hd.KalmanFilter(), hd.KalmanFilter().compile()
    assert_same(*(series_of(hd.Augmented(method, unknowns)(system, y)) for method in methods))


def test_float32_stays_float32():
    system, y = plain(lambda x: 0.9 * x.sin(), dtype=torch.float32)
    found = hd.KalmanFilter().compile()(system, y)
    assert_same(series_of(found), series_of(hd.KalmanFilter()(system, y)), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "dynamics",
    [lambda x: x + x * x, lambda x: x * x.new_tensor([1.0, 1e30]), lambda x: (x - 0.2).sqrt()],
    ids=["mean", "unobserved variance", "domain"],
)
def test_a_blow_up_is_reported_at_the_same_row(dynamics, dtype):
    system, y = plain(dynamics, n=2, rows=40, dtype=dtype)
    prior = hd.Gaussian(torch.tensor([1.0, 0.9], dtype=dtype), 0.5)
    system, y = system.replace(observe=hd.Selection([0]), prior=prior), y[:, :1].expand(2, -1, -1)
    y = y.masked_fill((torch.arange(40) > torch.tensor([[9], [2]])).unsqueeze(-1), torch.nan)
    messages = []
    for method in (hd.KalmanFilter(), hd.KalmanFilter().compile()):
        with pytest.raises(hd.DivergenceError) as caught:
            method(system, y)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_second_derivatives_of_a_filter_are_refused_in_plain_words():
    system, record = driven()
    loss = hd.KalmanFilter().compile()(system, **record).log_likelihood.sum()
    (slope,) = torch.autograd.grad(loss, system.dynamics.rates, create_graph=True)
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        torch.autograd.grad(slope.sum(), system.dynamics.rates)


def test_a_rollout_has_the_plain_values_and_two_derivatives(calls):
    (system, record), results = driven(), []
    model, x = system.dynamics, torch.randn(2, 3, 2, generator=seeded(0), dtype=torch.float64)
    for compiled in (False, True):
        states = hd.rollout(model, x, record["times"], inputs=record["inputs"], compile=compiled)
        (slope,) = torch.autograd.grad(states.square().sum(), model.rates, create_graph=True)
        results.append((states, slope, torch.autograd.grad(slope[0], model.rates)))
    assert_same(*results)
    assert max(calls) == 8


def test_a_rollout_counts_time_from_its_start():
    system, y = plain(lambda x, t: 0.9 * x + t.sin())
    assert_same(*(hd.rollout(system.step, y[0], 9, 5, compile=each) for each in (True, False)))
    with pytest.warns(UserWarning, match="rollout runs uncompiled: .*time"):
        found = hd.rollout(lambda x, time: x + (time > 6), y[0], 9, compile=True)
    assert_same(found[-1], y[0] + 1)


class Halved(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x / 2)
    backward = staticmethod(lambda ctx, grad: grad / 2)


@pytest.mark.parametrize(
    ("dynamics", "reason"),
    [
        (lambda x, time: 0.9 * x + (time > 6), "depends on time"),
        (lambda x: 0.9 * x if x.sum() > -9 else x, "branches"),
        (lambda x: 0.9 * x if x.flatten().tolist()[0] > -9 else x, "leaves torch"),
        (lambda x: Halved.apply(x), "autograd.Function"),
    ],
)
def test_what_cannot_be_recorded_runs_plainly_and_says_why_once(dynamics, reason):
    (system, y), method = plain(dynamics), hd.KalmanFilter().compile()
    with pytest.warns(UserWarning, match=f"KalmanFilter runs uncompiled: .*{reason}") as caught:
        found = [method(system, y).mean for _ in range(2)]
    assert len(caught) == 1
    assert_same(found[0], hd.KalmanFilter()(system, y).mean)


@pytest.mark.parametrize(
    "factor", [lambda time: 1 + (time % 5 == 0), lambda time: torch.linspace(1, 2, 12)[time]]
)
def test_a_method_that_reads_the_rows_number_runs_plainly(factor):
    class Scheduled(hd.KalmanFilter):
        def analyse(self, run, belief, observation):
            widened = belief | {"root": belief["root"] * factor(observation.time)}
            return super().analyse(run, widened, observation)

    system, y = plain(torch.sin)
    with pytest.warns(UserWarning, match="Scheduled runs uncompiled"):
        assert_same(Scheduled().compile()(system, y).mean, Scheduled()(system, y).mean)


def test_without_a_compiler_the_same_numbers_are_drawn(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    system, y = plain(torch.sin)
    with pytest.warns(UserWarning, match="no C compiler"):
        found = hd.EnKF(3).compile()(system, y, generator=seeded(1))
    assert torch.equal(found.mean, hd.EnKF(3)(system, y, generator=seeded(1)).mean)


def test_auto_leaves_short_records_and_large_systems_to_torch_in_silence(calls, caplog):
    method = hd.KalmanFilter().compile(auto=True)
    with caplog.at_level(logging.WARNING):
        method(*plain(torch.sin, rows=8))
        method(*plain(torch.sin, n=60, rows=16))
    assert not calls and not caplog.records
    method(*plain(torch.sin, rows=16))
    assert calls
