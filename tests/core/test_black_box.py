import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import Linear, seeded


def picky(x):
    if x[0] > 50:
        raise OverflowError("the solver gave up")
    return np.cumsum(x)


def systems(**options):
    """The same system in torch, and with its dynamics and operator in numpy."""
    linear = Linear.random(correlated=False)
    system = linear.system().replace(dynamics=lambda x, time: x @ linear.dynamics.T + 0.1 * time)
    a, h = linear.dynamics.numpy(), linear.operator.numpy()
    boxed = system.replace(
        dynamics=hd.BlackBox(lambda x, time: x @ a.T + 0.1 * time, **options),
        observe=hd.BlackBox(lambda x: x @ h.T, locations=[0, 1], **options),
    )
    return system, boxed, linear.observations(batch=(2,))


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("method", [hd.ETKF(5), hd.EnKF(5, localization=hd.GaspariCohn(0.7))])
def test_serves_an_ensemble_filter_as_dynamics_and_operator(method, vectorized):
    system, boxed, y = systems(vectorized=vectorized)
    ours, theirs = (method(each, y, generator=seeded()) for each in (boxed, system))
    assert_close((ours.mean, ours.log_likelihood), (theirs.mean, theirs.log_likelihood))


@pytest.mark.parametrize("part", ["dynamics", "observe"])
@pytest.mark.parametrize("method", [hd.KalmanFilter(), hd.KalmanSmoother(), hd.Var4D(3)], ids=repr)
def test_a_method_that_needs_the_jacobian_says_so(method, part):
    system, boxed, y = systems()
    system = system.replace(**{part: getattr(boxed, part)}, model_noise=None)
    with torch.no_grad(), pytest.raises(hd.InputError, match=r"outside torch.*ensemble"):
        method(system, y)


def test_backward_through_a_filter_says_so():
    _, boxed, y = systems()
    estimate = hd.ETKF(5)(boxed, y.requires_grad_(), generator=seeded())
    with pytest.raises(hd.InputError, match="outside torch"):
        estimate.mean.sum().backward()


def test_time_matters_only_if_the_function_takes_it():
    _, boxed, _ = systems()
    assert not boxed.is_autonomous and boxed.replace(dynamics=hd.BlackBox(np.sin)).is_autonomous


def test_a_raising_member_fails_alone_and_is_not_run_again():
    prior, seen = torch.randn(8, 2, generator=seeded(), dtype=torch.float64), []
    prior[5, 0] = 99

    def forward(x):
        seen.append(x)
        return picky(x)

    method, y = hd.ESMDA(3, square_root=True), [0.3, 0.1]
    with ThreadPoolExecutor(2) as pool, pytest.warns(RuntimeWarning, match="1 of 8.*gave up"):
        result = method.solve(hd.BlackBox(forward, pool), prior, y, 1.0)
    assert result.failed.nonzero().tolist() == [[5]] and len(seen) == 8 + 7 + 7
    assert_close(result.ensemble, method(lambda x: x.cumsum(-1), prior[~result.failed], y, 1.0))


def test_runs_in_other_processes():
    x = torch.tensor([[2.0, 0.0], [0.0, 4.0], [1.0, 0.0], [0.0, 0.5], [-2.0, 0.0]])
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(RuntimeWarning, match="1 of 5.*ValueError"),
    ):
        box = hd.BlackBox(np.random.default_rng(0).dirichlet, pool)  # it refuses negative weights
        result = box(x)
    assert_close(result[:4], x[:4].sign())
    assert result[4].isnan().all()


def test_runs_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    prior = torch.randn(8, 2, generator=seeded(), dtype=torch.float64)
    prior[5, 0] = 99

    def forward(x):
        if distributed.get_worker() and x[0] > 50:
            raise OverflowError("the solver gave up")
        return np.cumsum(x)

    method, y = hd.ESMDA(2, square_root=True), [0.3, 0.1]
    local = {"host": "127.0.0.1", "protocol": "tcp", "processes": False, "n_workers": 2}
    # The scheduler serves its health pages even without a dashboard, by default to all the world.
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(threads_per_worker=1, **local, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        pool = client.get_executor()
        with pytest.warns(RuntimeWarning, match="1 of 8.*gave up"):
            result = method.solve(hd.BlackBox(forward, pool), prior, y, 1.0)
        # Dask would run equal calls only once, and so give equal members the same random numbers.
        twins = hd.BlackBox(lambda x: np.random.default_rng().normal(x), pool)(torch.zeros(4, 1))
    assert result.failed.nonzero().tolist() == [[5]] and len(twins.unique()) == 4
    assert_close(result.ensemble, method(lambda x: x.cumsum(-1), prior[~result.failed], y, 1.0))


def test_the_first_error_is_raised_if_every_member_fails():
    with pytest.raises(OverflowError, match="gave up"):
        hd.BlackBox(picky)(torch.full((3, 2), 99.0))


def test_a_careless_function_cannot_corrupt_anything():
    buffer, x = np.zeros(2), torch.arange(6.0, dtype=torch.float64).view(3, 2)

    def careless(row):
        row *= 2
        buffer[:] = row
        return None if row[0] == 4 else buffer

    expected = torch.tensor([[0, 2], [torch.nan] * 2, [8, 10]], dtype=torch.float64)
    assert_close(hd.BlackBox(careless)(x), expected, equal_nan=True)
    assert x.flatten().tolist() == list(range(6))


@pytest.mark.parametrize(
    ("message", "function", "options"),
    [
        ("one vector", lambda x: np.zeros(int(x[0]) + 1), {}),
        ("flatten it", lambda x: np.eye(2), {}),
        ("array of numbers", lambda x: {"rate": 1.0}, {}),
        (r"\(k, n\) to \(k, m\)", np.sum, {"vectorized": True}),
        ("executor must be", np.sin, {"executor": 4}),
    ],
)
def test_a_mistake_is_named(message, function, options):
    with pytest.raises(hd.InputError, match=message):
        hd.BlackBox(function, **options)(torch.eye(2))
