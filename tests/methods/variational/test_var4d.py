"""Strong-constraint 4D-Var and 3D-Var, and the options that all forms share."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import bent
from tests.methods.linear import Linear, seeded


def test_each_window_starts_from_the_forecast_of_the_last():
    linear = Linear.random(model_noise=False)
    y = linear.observations(times=7)
    estimate = hd.Var4D(4)(linear.system(), y)
    first = linear.smoothed(y[:4])[0]
    second = linear.but(mean=linear.dynamics @ first[-1]).smoothed(y[4:])[0]
    assert_close(estimate.mean, torch.cat([first, second]))
    assert estimate.converged.all()


@pytest.mark.parametrize("dense", [True, False])
def test_gauss_newton_gradient_is_exact_on_a_linear_system(dense):
    linear = Linear.random(model_noise=False)
    y = linear.observations()
    method = hd.Var4D(3, solver=hd.GaussNewton(dense=dense), hessian="gauss_newton")

    def run(dynamics):
        return method(linear.but(dynamics=dynamics).system(), y).mean

    assert torch.autograd.gradcheck(run, linear.dynamics.requires_grad_(), fast_mode=True)


def test_reports_a_search_that_was_cut_short():
    linear = Linear.random(model_noise=False)
    method = hd.Var4D(6, solver=hd.GaussNewton(iterations=1))
    assert not method(bent(linear), linear.observations()).converged.any()


def test_a_hessian_that_cannot_be_factored_stops_the_search_unconverged():
    prior = hd.Gaussian(torch.zeros(2, dtype=torch.float64), 1.0)
    system = hd.StateSpace(lambda x: x, lambda x: 2**40 * x.sum(-1, True), prior=prior, obs_noise=1)
    estimate = hd.Var3D(laplace=False)(system, torch.ones(1, 1))
    assert not estimate.converged.any() and not estimate.mean.any()


SOLVERS = {
    "dense": hd.GaussNewton(),
    "matrix-free": hd.GaussNewton(dense=False),
    "psas": hd.GaussNewton(dual=True),
    "matrix-free psas": hd.GaussNewton(dual=True, dense=False),
    "l-bfgs": hd.LBFGS(),
}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_two_temperatures_of_asch(solver):
    prior = hd.Gaussian(tensor([10, 5]), [[1, 0.25], [0.25, 1]])
    system = hd.StateSpace(lambda x: x, hd.Selection([1]), prior=prior, obs_noise=0.25)
    assert_close(hd.Var3D(solver=solver)(system, tensor([[4]])).mean, tensor([[9.8, 4.2]]))


def test_all_solvers_find_the_same_nonlinear_minimum():
    linear = Linear.random(model_noise=False)
    first, *others = (
        hd.Var4D(6, solver=s)(bent(linear), linear.observations()) for s in SOLVERS.values()
    )
    for other in others:
        assert other.converged.all()
        assert_close(other.mean, first.mean, atol=1e-6, rtol=0)


def test_3dvar_is_optimal_interpolation_for_a_linear_operator():
    linear = Linear.random()
    system, y = linear.system(), linear.observations()
    ours, theirs = hd.Var3D(0.5)(system, y), hd.OptimalInterpolation(0.5)(system, y)
    for name in ("mean", "var", "forecast_mean", "log_likelihoods"):
        assert_close(getattr(ours, name), getattr(theirs, name))


class Pushed(nn.Module):
    """A linear model with a constant push, which is one of its tensors."""

    def __init__(self, matrix):
        super().__init__()
        self.matrix = matrix
        self.register_buffer("push", tensor([0.1, -0.2, 0.3]))

    def forward(self, x):
        return x @ self.matrix.T + self.push


@pytest.mark.parametrize("form", [None, "forcing", "state"])
def test_controls_equal_conditioning_the_augmented_state(form):
    linear = Linear.random(model_noise=form is not None)
    system, y = linear.system().replace(dynamics=Pushed(linear.dynamics)), linear.observations()
    options = {"controls": {"dynamics.push": 0.3}}
    method = hd.WeakVar4D(6, form=form, **options) if form else hd.Var4D(6, **options)
    estimate = method(system, y)
    eye = torch.eye(3, dtype=torch.float64)
    mean, var, evidence = linear.but(
        dynamics=torch.block_diag(linear.dynamics, eye) + torch.ones(3).diag(3),
        operator=torch.cat([linear.operator, torch.zeros(2, 3)], dim=1),
        mean=torch.cat([linear.mean, system.dynamics.push]),
        cov=torch.block_diag(linear.cov, 0.3 * eye),
        model_noise=torch.block_diag(linear.model_noise, 0 * eye) if form else None,
    ).smoothed(y)
    assert_close(torch.cat([estimate.mean, estimate.extras["dynamics.push"]], -1), mean)
    assert_close(torch.cat([estimate.var, estimate.extras["dynamics.push_var"]], -1), var)
    assert_close(estimate.log_likelihood, evidence)
    assert_close(system.dynamics.push, tensor([0.1, -0.2, 0.3]))


@pytest.mark.parametrize("form", ["forcing", "state"])
def test_gradient_passes_through_controls_and_correlated_errors(form):
    linear = Linear.random()
    y = linear.observations(times=4)

    def run(matrix, var, correlation):
        dynamics = nn.Sequential(Pushed(matrix), nn.Softsign())
        controls = {"dynamics.0.push": var}
        method = hd.WeakVar4D(3, form=form, controls=controls, correlation=correlation)
        estimate = method(linear.system().replace(dynamics=dynamics), y)
        return torch.cat([estimate.mean, estimate.var, estimate.extras["dynamics.0.push"]])

    inputs = [x.requires_grad_() for x in (linear.dynamics, tensor(0.3), tensor(0.5))]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


def test_a_positive_constant_is_learned_over_cycles_for_each_problem():
    start = tensor([1.5, -1.5, 25.5])
    models = [hd.models.Lorenz63(0.05, rho=rho) for rho in (26.0, 30.0)]
    y = torch.stack([hd.rollout(lambda x, t, model=model: model(x), start, 12) for model in models])
    system = hd.StateSpace(hd.models.Lorenz63(0.05), prior=hd.Gaussian(start, 0.01), obs_noise=0.01)
    controls = {"dynamics.rho": hd.Unknown(0.01, positive=True)}
    method = hd.Var4D(4, controls=controls, solver=hd.GaussNewton(tolerance=1e-3))
    assert_close(
        method(system, y).extras["dynamics.rho"][:, -1], tensor([26, 30]), atol=0.01, rtol=0
    )


def test_checkpoints_change_nothing_but_what_is_stored():
    linear = Linear.random()
    weights = linear.dynamics.clone().requires_grad_()
    system, y = bent(linear.but(dynamics=weights)), linear.observations(times=12)

    def run(checkpoint):
        saved, solver = [], hd.LBFGS(iterations=5, dense=False)
        method = hd.WeakVar4D(12, checkpoint=checkpoint, solver=solver, hessian="gauss_newton")
        with (
            torch.no_grad(),
            torch.autograd.graph.saved_tensors_hooks(
                lambda x: saved.append(x.numel()) or x, lambda x: x
            ),
        ):
            method(system, y)
        mean = method(system, y).mean
        return mean, torch.autograd.grad(mean.sum(), weights), sum(saved)

    plain, checkpointed = run(None), run(4)
    assert_close(checkpointed[:2], plain[:2])
    assert checkpointed[2] < 0.7 * plain[2]


@pytest.mark.parametrize("robust", [hd.Huber(), hd.StudentT()], ids=["huber", "student"])
def test_heavy_tails_are_densities_and_resist_a_gross_error(robust):
    r = torch.linspace(-300, 300, 60001, dtype=torch.float64)
    density = (-robust(r).square() / 2 - robust.log_excess()).exp() / math.sqrt(2 * math.pi)
    assert torch.trapezoid(density, r) == pytest.approx(1, abs=1e-6)
    assert torch.autograd.gradgradcheck(robust, tensor([0, 1e-3, -1, 4]).requires_grad_())
    prior = hd.Gaussian(tensor([0]), 100.0)
    system = hd.StateSpace(lambda x: x, prior=prior, obs_noise=1.0)
    y = tensor([[1.0]] * 9 + [[60.0]])
    assert hd.Var4D(10)(system, y).mean[0] > 6
    assert abs(hd.Var4D(10, robust=robust)(system, y).mean[0] - 1) < 0.2


def test_student_t_is_that_of_torch():
    r, robust = tensor([0, 0.01, -2, 30]), hd.StudentT(3.0)
    ours = -robust(r).square() / 2 - robust.log_excess() - math.log(2 * math.pi) / 2
    assert_close(ours, torch.distributions.StudentT(tensor(3.0)).log_prob(r))


@pytest.mark.parametrize("share", [0.4, 1.0])
@pytest.mark.parametrize("envar", [False, True])
def test_hybrid_background_is_the_blend_with_a_tapered_ensemble(share, envar):
    linear = Linear.random(n=6, model_noise=False)
    system, y = linear.system(), linear.observations()[:1]
    members = torch.randn(4, 6, generator=seeded(), dtype=torch.float64)
    taper = hd.GaspariCohn(1.5)
    method = (hd.EnVar4D if envar else hd.Var4D)(1, members=4, hybrid=share, localization=taper)
    estimate = method(system, y, state=hd.State(0, {"mean": members}), generator=seeded())
    cov = (1 - share) * linear.cov + share * members.T.cov() * taper(system.geometry.distances())
    assert_close(estimate.mean, linear.but(mean=members.mean(0), cov=cov).smoothed(y)[0])


def test_envar_needs_no_derivative_of_the_model():
    linear = Linear.random(model_noise=False)
    system, y, method = linear.system(), linear.observations(), hd.EnVar4D(3, 8)
    opaque = system.replace(
        dynamics=lambda x: torch.from_numpy(x.numpy() @ linear.dynamics.numpy().T)
    )
    assert_close(*(method(each, y, generator=seeded()).mean for each in (system, opaque)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hd.Var4D(2, solver="lbfgs"), "such as hd.GaussNewton"),
        (lambda: hd.Var4D(2, background=[1.0, 1.0]), "background has size 2"),
        (lambda: hd.Var4D(2, hybrid=0.5), "give members"),
        (lambda: hd.Var4D(2, members=4, hybrid=2), "at most 1"),
        (lambda: hd.Var4D(2, members=4, localization=hd.GaspariCohn(1)), "hybrid > 0"),
        (lambda: hd.Var4D(2, members=4, laplace=True), "choose one"),
        (lambda: hd.Var4D(2, controls={"dynamics.rho": 1}), "not a tensor of the system"),
        (lambda: hd.Var4D(2, controls={"dynamics.a": hd.Unknown(1, drift=1)}), "Augmented"),
        (lambda: hd.Var4D(2, solver=hd.LBFGS(memory=0)), "memory must be"),
        (lambda: hd.WeakVar4D(2), "give the StateSpace a model_noise"),
        (lambda: hd.WeakVar4D(2, correlation=1.0), "between -1 and 1"),
        (lambda: hd.WeakVar4D(2, first_guess=torch.zeros(6, 3)), "form='state'"),
        (lambda: hd.Representer(2, form="state"), "form='forcing'"),
    ],
)
def test_mistakes_are_named(make, message):
    linear = Linear.random(model_noise=False)
    with pytest.raises(ValueError, match=message):
        make()(linear.system(), linear.observations())
