"""Lynx and hare: the four rates of a user's own Lotka-Volterra model, from 21 years of pelts.

    python -m experiments.lynx_hare hudson-bay-lynx-hare.csv

The file is in knitr/lotka-volterra of https://github.com/stan-dev/example-models (BSD-3 licence).
It does not come with hybrida. The reference is the Stan case study's posterior mean.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.fans import draw_fan
from experiments.reporting import mean_and_error, print_table, save_figure
from hybrida.data import read

REFERENCE = {
    "prey growth": 0.55,
    "predation": 0.028,
    "predator death": 0.80,
    "predator growth": 0.024,
}
ERROR = 0.25  # of a logarithm
METHODS = {
    "ESMDA, 32 steps": hd.ESMDA(32, bounds=(0, None)),
    "EnRML": hd.EnRML(40, bounds=(0, None)),
}


class LotkaVolterra(hd.ODE):
    def tendency(self, x: Tensor) -> Tensor:  # the four rates ride along, unchanged
        a, b, c, d, hare, lynx = x.unbind(-1)
        change = torch.stack([(a - b * lynx) * hare, (d * hare - c) * lynx], dim=-1)
        return torch.cat([torch.zeros_like(x[..., :4]), change], dim=-1)


def log_pelts(parameters: Tensor) -> Tensor:
    year = LotkaVolterra(n=6, dt=0.1, steps=10)
    return hd.rollout(lambda x, _: year(x), parameters, times=21)[..., 4:].log().flatten(-2)


def fit(method: torch.nn.Module, pelts: Tensor, runs: int, members: int) -> hd.Posterior:
    """Independent fits to `pelts` (21, 2), of the four rates and the first year's populations."""
    generator = torch.Generator().manual_seed(0)
    medians = torch.cat([pelts.new_tensor([1.0, 0.05, 1.0, 0.05]), pelts.new_tensor([10.0, 10.0])])
    spreads = pelts.new_tensor([0.5] * 4 + [1.0] * 2)
    white = torch.randn(runs, members, 6, generator=generator, dtype=pelts.dtype)
    prior = medians * (spreads * white).exp()
    return method.solve(log_pelts, prior, pelts.log().flatten(), ERROR**2, generator=generator)


def rows(results: dict[str, hd.Posterior]) -> Iterator[list[str]]:
    yield ["Stan", *map(str, REFERENCE.values()), "", ""]
    for name, result in results.items():
        rates = result.ensemble.mean(-2)[:, :4]
        worst = (rates / rates.new_tensor(list(REFERENCE.values())) - 1).abs().max()
        means = [mean_and_error(rate, 4) for rate in rates.T]
        yield [name, *means, f"{worst:.1%}", f"{result.failed.double().mean():.1%}"]


def plot(years: object, pelts: Tensor, posterior: Tensor) -> None:
    figure, ax = plt.subplots(figsize=(6.5, 3))
    curves = log_pelts(posterior).unflatten(-1, (-1, 2)).exp()
    for i, (name, marker) in enumerate([("hare", "o"), ("lynx", "s")]):
        draw_fan(ax, years, curves[..., i], name, f"C{i}")
        ax.plot(years, pelts[:, i], marker, color=f"C{i}", markersize=4, label=f"{name} pelts")
    ax.set(xlabel="Year", ylabel="Thousands", xticks=range(1900, 1921, 5), ylim=(0, 110))
    ax.legend(frameon=False, ncols=2, loc="upper center")
    save_figure(figure, "lynx_hare")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", type=Path)
    path = parser.parse_args().path
    if not path.is_file():
        parser.error(f"There is no file {path}.\n\n{__doc__}")
    record = read(path, variables=["Hare", "Lynx"])
    pelts = torch.tensor(record.values)
    results = {name: fit(method, pelts, runs=8, members=500) for name, method in METHODS.items()}
    print_table(["Method", *REFERENCE, "Worst miss", "Members dropped"], rows(results))
    print("EnRML converged:", results["EnRML"].converged.tolist())
    plot(record.times, pelts, results["ESMDA, 32 steps"].ensemble[0])


if __name__ == "__main__":
    main()
