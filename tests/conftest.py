import os

import pytest
import torch
from hypothesis import settings

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
torch.set_num_threads(1)  # the tensors are tiny, and pytest-xdist already fills the cores

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def native_code_is_kept_beside_the_tests(request, tmp_path_factory):
    cache = getattr(request.config, "cache", None)
    folder = cache.mkdir("hybrida") if cache else tmp_path_factory.mktemp("hybrida")
    os.environ["HYBRIDA_CACHE"] = str(folder)
