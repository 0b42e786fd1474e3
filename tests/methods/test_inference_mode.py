import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import bent, outputs
from tests.methods.linear import Linear


@pytest.mark.parametrize("method", [hd.KalmanFilter(), hd.Var4D(2)], ids=["kalman", "4d-var"])
def test_inference_mode_gives_the_results_of_no_grad(method):
    linear = Linear.random()
    system, y, results = bent(linear), linear.observations(), []
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            state = method(system, y[:3].clone()).state.map(torch.clone)
            results.append(outputs(method(system, y[3:].clone(), state=state)))
    assert_close(*results)
