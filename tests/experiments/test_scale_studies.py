"""Short versions of the studies of scale."""

import numpy as np
import pytest
import torch

from experiments import update_scale
from experiments.measuring import product_flops


def test_an_update_improves_a_field_that_is_never_observed(tmp_path):
    ocean = update_scale.Ocean(6, 3, 12, 2000, 400)
    update_scale.prepare(ocean, tmp_path)
    update_scale.update(ocean, tmp_path)
    before, after = (update_scale.errors(ocean, each)[1] for each in (tmp_path, tmp_path / "out"))
    assert after < 0.9 * before


def test_the_cost_model_recovers_terms_of_any_size():
    terms = np.random.default_rng(0).uniform(size=(6, 3)) * [1, 1e9, 1e4]
    assert update_scale.fitted(terms, terms @ [3, 2e-9, 1e-4]) == pytest.approx([3, 2e-9, 1e-4])


def test_products_in_place_are_counted():
    a, b = torch.ones(2, 3, 4), torch.ones(2, 4, 5)
    assert product_flops(lambda: (a @ b).baddbmm_(a, b)) == 2 * (2 * 2 * 3 * 4 * 5)
