"""What `Contract` asks of the methods for state-space models, asked of the inverse methods."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.inverse.problems import Inverse, failing
from tests.methods.linear import Linear, seeded

GLOBAL = {
    "esmda": partial(hd.ESMDA, 3),
    "projected": partial(hd.ESMDA, [9.0, 4.0, 2.0], project=True),
    "square root": partial(hd.ESMDA, 3, square_root=True),
    "enrml": partial(hd.EnRML, 4),
}
LOCAL = {
    "local esmda": lambda width=2.0, **options: hd.ESMDA(3, hd.GaspariCohn(width), **options),
    "local enrml": lambda width=2.0, **options: hd.EnRML(3, hd.GaspariCohn(width), **options),
}
every = pytest.mark.parametrize("make", (GLOBAL | LOCAL).values(), ids=list(GLOBAL | LOCAL))
unlocalised = pytest.mark.parametrize("make", GLOBAL.values(), ids=list(GLOBAL))
shapes = pytest.mark.parametrize(
    "sizes", [{"n": 3, "members": 12}, {"n": 8, "members": 5}], ids=["few parameters", "many"]
)


def places(problem):
    m, n = problem.matrix.shape
    return {"geometry": hd.Grid((n,)), "locations": torch.linspace(0, n - 1, m)}


def run(method, problem, forward=None, **options):
    return problem.solve(method, forward, **places(problem), **options).ensemble


@unlocalised
def test_matches_dense_gaussian_conditioning_of_a_system_with_gaps(make):
    linear, members = Linear.random(model_noise=False), 20_000
    system, y = linear.system(), linear.observations()
    noise = torch.block_diag(*[linear.obs_noise] * len(y))
    prior = linear.mean + system.prior.cov.sample(linear.mean.expand(members, -1), seeded(2))

    def trajectory(x):
        return hd.rollout(system.step, x, len(y))

    def forward(x):
        return system.observe(trajectory(x)).flatten(-2)

    states = trajectory(make()(forward, prior, y.flatten(), noise, generator=seeded(3)))
    mean, var, _ = linear.smoothed(y)
    assert ((states.mean(0) - mean) / var.sqrt()).abs().max() < 5 / members**0.5
    assert (states.var(0) / var - 1).abs().max() < 4 * (2 / members) ** 0.5


@unlocalised
def test_matches_the_posterior_covariance(make):
    problem = Inverse.random(members=20_000)
    posterior, (_, cov) = run(make(), problem, problem.linear), problem.exact()
    std = cov.diag().sqrt()
    assert ((posterior.T.cov() - cov) / std.outer(std)).abs().max() < 4 * (2 / 20_000) ** 0.5


@every
@shapes
def test_batch_equals_separate_runs(make, sizes):
    problem = Inverse.random(**sizes, batch=(3,))
    problem.y[0, 3] = problem.y[2] = torch.nan
    together = run(make(), problem, generator=[seeded(i) for i in range(3)])
    for i in range(3):
        alone = problem.but(prior=problem.prior[i], y=problem.y[i])
        assert_close(together[i], run(make(), alone, seed=i))
    assert_close(together[2], problem.prior[2])  # which had no data


@every
def test_batch_axes_broadcast(make):
    problem = Inverse.random(batch=(2, 1))
    assert run(make(), problem.but(y=problem.y[0].expand(4, -1))).shape == (2, 4, 12, 3)


@every
def test_a_missing_datum_has_no_say(make):
    problem = Inverse.random()
    scale = torch.tensor([1.0, 30.0, 1.0, 1.0, 1.0])
    absurd = problem.but(noise=problem.noise * scale.outer(scale))
    blind = torch.tensor([0, torch.nan, 0, 0, 0])
    assert_close(run(make(), absurd, lambda x: problem.bent(x) + blind), run(make(), problem))


@every
@shapes
def test_gradient_matches_finite_differences(make, sizes):
    problem = Inverse.random(**sizes)

    def posterior(matrix, prior, values, scale, width):
        y = values.masked_fill(problem.y.isnan(), torch.nan)
        method = make(width) if make in LOCAL.values() else make()
        return run(method, Inverse(matrix, prior, y, problem.noise * scale))

    numbers = torch.tensor([0.9, 2.2], dtype=torch.float64)
    inputs = [problem.matrix, problem.prior, problem.y.nan_to_num(), *numbers]
    inputs = [value.clone().requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(posterior, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


@every
@shapes
def test_float32_stays_float32_and_close(make, sizes):
    problem = Inverse.random(**sizes)
    single = run(make(), problem.but(prior=problem.prior.float(), y=problem.y.float()))
    assert_close(single, run(make(), problem).float(), atol=1e-4, rtol=0)


@every
def test_leaves_no_trace(make):
    problem = Inverse.random()
    tracked = problem.but(matrix=problem.matrix.clone().requires_grad_())
    prior, stream = problem.prior.clone(), torch.get_rng_state()
    posterior = run(make(), tracked)
    assert posterior.requires_grad and tracked.matrix.grad is None
    assert not run(make(), problem).requires_grad
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            untracked = run(make(), tracked)
        assert not untracked.requires_grad
        # Without a gradient, a matrix root takes a shorter path that rounds differently.
        assert_close(untracked, posterior, rtol=0, atol=1e-14)
    assert torch.equal(stream, torch.get_rng_state()) and torch.equal(prior, problem.prior)


@unlocalised
@shapes
def test_units_do_not_matter(make, sizes):
    problem = Inverse.random(**sizes)
    units = torch.logspace(-14, 8, sizes["n"], dtype=torch.float64)
    scaled = run(
        make(), problem.but(prior=problem.prior * units), lambda x: problem.bent(x / units)
    )
    assert_close(scaled / units, run(make(), problem))


@unlocalised
def test_fixed_and_repeated_parameters_change_nothing(make):
    problem = Inverse.random()
    padded = torch.cat([problem.prior, problem.prior[:, :1], torch.full((12, 1), 0.1)], dim=-1)
    posterior = run(make(), problem.but(prior=padded), lambda x: problem.bent(x[..., :3]))
    expected = run(make(), problem)
    assert_close(posterior, torch.cat([expected, expected[:, :1], padded[:, 4:]], dim=-1))


@every
def test_bounds_are_a_change_of_variables(make):
    problem = Inverse.random(n=4)

    def confine(z):
        a, b, c, d = z.unbind(-1)
        return torch.stack([1 + a.exp(), 2 - (-b).exp(), 4 * c.sigmoid() - 1, d], dim=-1)

    bounded = make(bounds=([1, None, -1, None], [None, 2, 3, None]))
    posterior = run(bounded, problem.but(prior=confine(problem.prior)))
    assert_close(posterior, confine(run(make(), problem, lambda z: problem.bent(confine(z)))))


def test_bounds_hold_strictly_against_data_far_outside():
    prior = torch.rand(30, 1, generator=seeded()) * 0.8 + 0.1
    method = hd.ESMDA(1, bounds=(0, 1))
    posterior = method(lambda x: x, prior, torch.tensor([500.0]), 1e-4, generator=seeded())
    assert ((posterior > 0.99) & (posterior < 1)).all()


@every
@shapes
def test_a_member_that_fails_at_once_equals_deleting_it(make, sizes, monkeypatch):
    problem = Inverse.random(**sizes)
    draws = torch.randn(sizes["members"], 5, generator=seeded(), dtype=torch.float64)
    monkeypatch.setattr(hd.Dense, "sample", lambda self, like, generator: draws[-len(like) :])
    result = problem.solve(make(), failing(problem.bent, (0, 0)), **places(problem))
    assert result.failed.nonzero().tolist() == [[0]]
    assert result.members.tolist() == list(range(1, sizes["members"]))
    assert_close(result.ensemble, run(make(), problem.but(prior=problem.prior[1:])))


@every
def test_each_problem_of_a_batch_loses_its_own_members(make):
    problem = Inverse.random(batch=(2,))
    forward = failing(problem.bent, (0, (0, 3)), (1, (1, 5)), (1, (1, 0)))
    result = problem.solve(make(), forward, generator=[seeded(0), seeded(1)], **places(problem))
    assert result.failed.nonzero().tolist() == [[0, 3], [1, 0], [1, 5]]
    for i, failures in enumerate([[(0, 3)], [(1, 5), (1, 0)]]):
        alone = problem.but(prior=problem.prior[i], y=problem.y[i])
        expected = run(make(), alone, failing(problem.bent, *failures), seed=i)
        assert_close(result.ensemble[i], expected[:10])


@unlocalised
def test_failures_are_announced_and_stay_out_of_the_gradient(make):
    problem = Inverse.random()
    prior = problem.prior + 10
    prior[4, 0] = -1

    def posterior(matrix):
        with pytest.warns(RuntimeWarning, match=r"dropped 1 of 12 members.*\[4\]"):
            return make()(lambda x: x.sqrt() @ matrix.T, prior, problem.y, 9.0, generator=seeded())

    assert posterior(problem.matrix).shape == (11, 3)
    matrix = problem.matrix.clone().requires_grad_()
    assert torch.autograd.gradcheck(posterior, matrix, fast_mode=True)


@unlocalised
def test_losing_the_whole_ensemble_names_the_batch_entry(make):
    problem = Inverse.random(batch=(2,))
    with pytest.raises(hd.DivergenceError, match=r"fewer than 2 members.*batch entry \(1,\)"):
        run(make(), problem, failing(problem.bent, (0, 1)))


@unlocalised
def test_numpy_gives_the_same_answer_but_no_gradient(make):
    problem = Inverse.random()
    matrix, expected = problem.matrix.numpy(), run(make(), problem, problem.linear)
    arrays = [each.numpy() for each in (problem.prior, problem.y, problem.noise)]
    tracked = problem.but(prior=problem.prior.clone().requires_grad_())
    for forward in (hd.BlackBox(lambda x: matrix @ x), lambda x: x.detach().numpy() @ matrix.T):
        assert_close(make()(forward, *arrays, generator=seeded()), expected)
        with pytest.raises(hd.InputError, match="outside torch"):
            run(make(), tracked, forward).sum().backward()
    with pytest.raises(hd.InputError, match="outside torch"):
        run(make(), tracked, lambda x: np.asarray(x) @ matrix.T)


def solve(method=None, **changes):
    problem = Inverse.random()
    given = {"forward": problem.bent, "ensemble": problem.prior, "y": problem.y, "obs_noise": 1.0}
    return (method or hd.ESMDA())(**given | changes)


MISTAKES = {
    "steps must be": lambda: hd.ESMDA(0),
    "Each factor": lambda: hd.ESMDA([2.0, -1.0]),
    "at most 1": lambda: hd.EnRML(step=2),
    "no gain to taper": lambda: hd.ESMDA(4, hd.GaspariCohn(1), square_root=True),
    "must be a taper": lambda: hd.ESMDA(4, 3.0),
    "must be .lower, upper.": lambda: hd.ESMDA(bounds=0),
    "below its upper": lambda: hd.ESMDA(bounds=(1, 0)),
    "bounds has 2 entries": lambda: solve(hd.ESMDA(bounds=([-99, -99], None))),
    "not strictly inside": lambda: solve(hd.ESMDA(bounds=(0, None))),
    "where things sit": lambda: solve(hd.ESMDA(4, hd.GaspariCohn(1))),
    r"\(3, 5\)": lambda: solve(hd.EnRML(4, torch.ones(5, 3))),
    "a place for each datum": lambda: solve(
        hd.ESMDA(4, hd.GaspariCohn(1)), geometry=hd.Ring(3), locations=[0, 1]
    ),
    "with a StateSpace": lambda: hd.ESMDA()(torch.sin, torch.zeros(6, 2)),
    "module or a function": lambda: solve(forward=torch.eye(3)),
    "y has 5 data": lambda: solve(forward=lambda x: x),
    "overwrote": lambda: solve(forward=lambda x: x.mul_(2)),
    "at least 2 members": lambda: solve(ensemble=torch.ones(3)),
    "ensemble is NaN": lambda: solve(ensemble=torch.full((4, 3), torch.nan)),
    "y is infinite": lambda: solve(y=torch.full((5,), torch.inf)),
    "batch axes": lambda: solve(ensemble=torch.ones(2, 4, 3), y=torch.ones(3, 5)),
    "obs_noise has size 2": lambda: solve(obs_noise=[1.0, 1.0]),
    "positive definite": lambda: solve(obs_noise=0.0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(hd.InputError, match=message):
        MISTAKES[message]()
