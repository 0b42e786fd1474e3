import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import Case, Contract, bent, cases, outputs
from tests.methods.linear import Linear


class TestContract(Contract):
    case = cases(
        Case("filter", hd.SparseKalmanFilter, hd.SparseKalmanFilter),
        Case("smoother", hd.SparseKalmanSmoother, hd.SparseKalmanSmoother, smoother=True),
    )


@pytest.mark.parametrize("observe", [None, hd.Selection([2, 0])], ids=["nonlinear", "selection"])
def test_equals_the_dense_smoother_on_a_nonlinear_system(observe):
    linear = Linear.random()
    system, y = bent(linear), linear.observations(times=11, batch=(2,))
    system = system if observe is None else system.replace(observe=observe)
    y[0, 7] = torch.nan
    sparse, dense = (kind(1.1)(system, y) for kind in (hd.SparseKalmanSmoother, hd.KalmanSmoother))
    assert_close(outputs(sparse), outputs(dense))
    assert_close(sparse.predicted_var, dense.predicted_var)
