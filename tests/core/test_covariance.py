import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import seeded

N = 6
FACTOR = torch.randn(N, 2, generator=seeded(), dtype=torch.float64)
VARIANCES = torch.linspace(0.5, 2, N, dtype=torch.float64)
MATRIX = FACTOR @ FACTOR.T + VARIANCES.diag()
LINE = (torch.arange(N).double() - torch.arange(N).unsqueeze(-1)).abs()
LIKE = torch.zeros(N, dtype=torch.float64)

KINDS = {
    "number": (lambda learn: hd.Diagonal(2.0, learn), 2 * torch.eye(N).double()),
    "vector": (lambda learn: hd.Diagonal(VARIANCES, learn), VARIANCES.diag()),
    "dense": (lambda learn: hd.Dense(MATRIX, learn), MATRIX),
    "sum": (lambda learn: hd.LowRank(FACTOR, learn) + hd.Diagonal(VARIANCES, learn), MATRIX),
    "kernel": (
        lambda learn: hd.Kernel(hd.Points(range(N)), 1.5, 2.0, "gaussian", learn),
        2 * torch.exp(-((LINE / 1.5) ** 2)),
    ),
    "open grid": (
        lambda learn: hd.Stationary(hd.Grid([N]), 1.5, 2.0, "exponential", learn),
        2 * torch.exp(-LINE / 1.5),
    ),
    "ring": (
        lambda learn: hd.Stationary(hd.Ring(N), 1.5, 2.0, "exponential", learn),
        2 * torch.exp(-torch.minimum(LINE, N - LINE) / 1.5),
    ),
}
each_kind = pytest.mark.parametrize(("make", "matrix"), KINDS.values(), ids=KINDS)


@each_kind
@pytest.mark.parametrize("learn", [False, True])
def test_every_operation_agrees_with_the_dense_matrix(make, matrix, learn):
    cov = make(learn)
    root = cov.colour(torch.eye(cov.rank(N)).double())
    assert_close(root.T @ root, matrix)
    assert_close(cov.dense(LIKE), matrix)
    assert_close(cov.diagonal(LIKE), matrix.diag())
    assert_close(cov.multiply(FACTOR.T), FACTOR.T @ matrix)
    assert_close(cov.scaled(3.0).dense(LIKE), 3 * matrix)
    assert_close(cov.dense(LIKE), matrix)
    assert bool(list(cov.parameters())) == learn


@each_kind
def test_whitening_equals_deleting_the_missing_entries(make, matrix):
    present = torch.tensor([True, False, True, True, False, True])
    whitener, kept = make(False).whitener(present, LIKE), matrix[present][:, present]
    white = whitener.apply(FACTOR.T)
    assert_close(white @ white.T, FACTOR[present].T @ kept.inverse() @ FACTOR[present])
    assert_close(whitener.log_det, kept.logdet())


@each_kind
def test_every_learned_parameter_gets_a_gradient(make, matrix):
    cov = make(True)
    cov.sample(FACTOR.T, seeded()).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in cov.parameters())


def test_a_singular_matrix_can_still_be_sampled():
    root = hd.Dense(FACTOR @ FACTOR.T).colour(torch.eye(N).double())
    assert_close(root.T @ root, FACTOR @ FACTOR.T)


@pytest.mark.parametrize(
    ("cov", "cause"),
    [
        (-1.0, "must be positive"),
        ([1.0, float("nan")], "finite"),
        ([[1.0, 2.0], [2.0, 1.0]], "not positive"),
        ([[1e12, 0.0], [0.0, -1e-3]], "not positive"),
        ([[1.0, 0.5], [0.0, 1.0]], "not symmetric"),
        (torch.ones(2, 3), "square matrix"),
        ([1.0, 1.0, 1.0], "size 3"),
        ("big", "must be a number"),
    ],
)
def test_a_bad_covariance_is_refused_by_name(cov, cause):
    with pytest.raises(hd.InputError, match=f"model_noise.*{cause}"):
        hd.StateSpace(torch.sin, prior=hd.Gaussian([0.0, 0.0], 1), obs_noise=1, model_noise=cov)
