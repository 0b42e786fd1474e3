"""A user's script for test_parallel.py: `python two_processes.py RESULT NAME...`."""

import sys

import torch

import hybrida as hd
from hybrida import learning

OBJECTIVES = {
    "enkf": lambda: learning.FilterLikelihood(hd.EnKF(5)),
    "var4d": lambda: learning.AnalysisForecast(hd.Var4D(2, hd.Diagonal(1.0, True))),
    "em": lambda: learning.ExpectationMaximisation(hd.EnKF(5), repeats=2),
    "online": lambda: learning.Online(hd.EnKF(5), members=8),  # one lane, for two processes
}


def train(name, seed=0, **options):
    """The gradient of each step, the losses, and the weights. Three lanes share out unevenly."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.randn(60, 2, generator=generator, dtype=torch.float64)
    y[:30][torch.rand(30, 2, generator=generator) < 0.4] = torch.nan
    system = hd.StateSpace(
        hd.surrogates.Linear(2, form="step"),
        prior=hd.Gaussian(torch.zeros(2), 1.0),
        obs_noise=hd.Diagonal(1.0, learn=True),
        model_noise=hd.Diagonal(1.0, learn=True),
    ).double()
    gradients = []

    def listen(step, losses):
        if not losses:
            learned = (p for p in system.parameters() if p.requires_grad)
            parts = (torch.zeros_like(p) if p.grad is None else p.grad for p in learned)
            gradients.append(torch.cat([part.flatten() for part in parts]))

    # Unclipped, since clipping would hide a wrong factor.
    recipe = learning.Recipe(steps=6, lanes=3, rows=3, warm_up=4, checks=2, clip=1e9)
    history = learning.fit(
        system, OBJECTIVES[name]().double(), y, recipe, listener=listen, **options
    )
    return gradients, history.train_loss, history.validation_loss, system.state_dict()


if __name__ == "__main__":
    results = {name: train(name, devices=2) for name in sys.argv[2:]}
    torch.save(results, f"{sys.argv[1]}{torch.distributed.get_rank()}.pt")
    torch.distributed.barrier()
