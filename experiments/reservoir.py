"""History matching: a reservoir's log-permeability from its wells, with one producer held out.

python -m experiments.reservoir [ROW ...]
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.fans import draw_fan
from experiments.reporting import mean_and_error, print_table, save_figure

HISTORY, TIMES = 16, 25  # rows of data: those that are matched, and all


@dataclass(frozen=True)
class Field:
    """A nine-well pattern on independent true `rocks` (cases, n), and their noisy well data.

    The producer in the middle is the first, and its rates are never shown to a method.
    """

    model: hd.models.Reservoir
    rocks: Tensor
    prior: Tensor
    truth: Tensor
    y: Tensor
    std: Tensor

    @classmethod
    def draw(cls, size: int, cases: int, members: int, seed: int) -> "Field":
        middle, last = size // 2, size - 1
        model = hd.models.Reservoir(
            (size, size),
            injectors=[(0, middle), (middle, 0), (middle, last), (last, middle)],
            producers=[(middle, middle), (0, 0), (0, last), (last, 0), (last, last)],
            dt=0.04,
        )
        generator = torch.Generator().manual_seed(seed)
        geology = hd.Kernel(model.geometry, length=size / 4, var=1.0)
        fields = geology.sample(torch.zeros(cases, 1 + members, model.n).double(), generator)
        truth = cls.simulate(model, fields[:, 0], TIMES)
        std = truth.new_tensor([0.01] * 10 + [0.05] * 4)  # a mean producer's rate is 0.2
        y = truth + std * torch.randn(truth.shape, generator=generator, dtype=truth.dtype)
        y[..., [0, 5]] = torch.nan
        return cls(model, fields[:, 0], fields[:, 1:], truth, y[:, :HISTORY], std)

    @staticmethod
    def simulate(model: hd.models.Reservoir, rocks: Tensor, times: int) -> Tensor:
        """Five oil rates, five water rates and the logarithms of four pressures, at each time."""
        rates, pressures = model.history(rocks, times).split([10, 4], dim=-1)
        return torch.cat([rates, pressures.log()], dim=-1)

    def match(self, method: torch.nn.Module, seed: int) -> Tensor:
        """The posterior rocks (cases, members, n)."""
        return method.solve(
            lambda rocks: self.simulate(self.model, rocks, HISTORY).flatten(-2),
            self.prior,
            self.y.flatten(-2),
            self.std.square().repeat(HISTORY),
            geometry=self.model.geometry,
            locations=self.model.well_locations().repeat(HISTORY, 1),
            generator=torch.Generator().manual_seed(seed + 1),
        ).ensemble

    def scores(self, rocks: Tensor, data: Tensor) -> dict[str, Tensor]:
        """Each score (cases,) of `rocks` (cases, members, n), which predict `data`."""
        departures = (data[:, :, :HISTORY] - self.y.unsqueeze(1)) / self.std
        forecast, truth = data[..., HISTORY:, [0, 5]], self.truth[:, HISTORY:, [0, 5]]
        return {
            "Data misfit": departures.square().nanmean((1, 2, 3)),
            "Held-out forecast RMSE": (forecast.mean(1) - truth).square().mean((1, 2)).sqrt(),
            "Its spread": forecast.var(1).mean((1, 2)).sqrt(),
            "Log-permeability RMSE": (rocks.mean(1) - self.rocks).square().mean(1).sqrt(),
        }


METHODS = {
    "esmda": hd.ESMDA(8),
    "esmda-local": hd.ESMDA(8, hd.GaspariCohn(12.0)),
    "enrml": hd.EnRML(8, step=0.5),
    "enrml-local": hd.EnRML(8, hd.GaspariCohn(12.0), step=0.5),
}
DEFAULT_ROWS = ["esmda", "esmda-local", "enrml"]  # the last method takes most of a gigabyte a case


def plot(field: Field, prior_data: Tensor, rocks: Tensor, data: Tensor) -> None:
    """The first case."""
    figure, axes = plt.subplots(2, 3, figsize=(9.5, 5.4))
    model, places = field.model, field.model.geometry.coordinates
    maps = {"Truth": field.rocks[0], "Posterior mean": rocks[0].mean(0), "One member": rocks[0, 0]}
    for ax, (title, rock) in zip(axes[0], maps.items(), strict=True):
        image = ax.imshow(rock.view(model.shape), vmin=-2.5, vmax=2.5, cmap="cividis")
        for wells, marker in ((model.injectors, "v"), (model.producers, "o")):
            ax.scatter(*places[wells].flip(-1).T, marker=marker, c="w", edgecolors="k")
        ax.set(title=title, xlabel="Column (▼ injector, ● producer)", ylabel="Row")
    figure.colorbar(image, ax=axes[0], label="Log-permeability")
    times = torch.arange(TIMES) * model.dt
    curves = {
        "Matched producer: oil": 1,
        "Held-out producer: oil": 0,
        "Held-out producer: water": 5,
    }
    for ax, (title, column) in zip(axes[1], curves.items(), strict=True):
        draw_fan(ax, times, prior_data[0, ..., column], "prior", "C1")
        draw_fan(ax, times, data[0, ..., column], "posterior")
        ax.plot(times, field.truth[0, :, column], "k--", label="truth")
        ax.plot(times[:HISTORY], field.y[0, :, column], "k.", markersize=4, label="data")
        ax.axvline(times[HISTORY - 1], color="0.4", linestyle=":", label="forecast begins")
        ax.set(title=title, xlabel="Pore volumes injected", ylabel="Rate, over that of injection")
    figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save_figure(figure, "reservoir")


def cells(scores: dict[str, Tensor]) -> Iterator[str]:
    return map(mean_and_error, scores.values(), (2, 4, 4, 2))


def rows(field: Field, names: list[str], seed: int) -> Iterator[list[str]]:
    prior_data = field.simulate(field.model, field.prior, TIMES)
    before = field.scores(field.prior, prior_data)
    yield ["prior", *cells(before), "", ""]
    for name in names:
        rocks = field.match(METHODS[name], seed)
        data = field.simulate(field.model, rocks, TIMES)
        after = field.scores(rocks, data)
        cut, gained, *_ = (before[key] / after[key] for key in before)
        better = f"{int((gained > 1).sum())} of {len(gained)}"
        yield [name, *cells(after), f"{cut.min():.0f}", better]
        if name == "esmda":
            plot(field, prior_data, rocks, data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"among {', '.join(METHODS)}")
    parser.add_argument("--cases", type=int, default=6)
    parser.add_argument("--members", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.rows) - set(METHODS):
        parser.error(f"There is no row {', '.join(unknown)}; choose among {', '.join(METHODS)}.")
    field = Field.draw(15, options.cases, options.members, options.seed)
    header = [
        "Method",
        "Data misfit",
        "Held-out forecast RMSE",
        "Its spread",
        "Log-permeability RMSE",
    ]
    header += ["Least cut in misfit (aim: 10)", "Forecasts improved"]
    print_table(header, rows(field, options.rows or DEFAULT_ROWS, options.seed))


if __name__ == "__main__":
    main()
