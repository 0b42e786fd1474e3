"""The untuned default, `hd.train(data)`, on real records, chaotic flows and driven trials.

python -m experiments.default STUDY [NAME ...] [--data FOLDER] [--seeds 0 1 2]

The folder holds hudson-bay-lynx-hare.csv, XRO_indices_oras5.nc and wells/. The series come from
statsmodels, pmdarima, sktime and vega_datasets, and the flows from dysts.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr

import hybrida as hd
from experiments import flows as chaos
from experiments.reporting import print_table
from experiments.series import baselines, real_series, seasonal_ridge
from experiments.trials import OSCILLATORS, trials

FLOWS = (
    *(
        "Lorenz",
        "Rossler",
        "Halvorsen",
        "Rucklidge",
        "Aizawa",
        "Dadras",
        "Arneodo",
        "LorenzStenflo",
    ),
    *("Chua", "Thomas", "Colpitts", "CellularNeuralNetwork"),  # these are not polynomial
)
WELLS = {"Netherlands": ("2016-09-23", "2020-11-27"), "Sweden_2": ("2016-01-05", "2020-12-29")}
Lines = Iterator[list[object]]


def train(data: object, **keys: object) -> tuple[hd.Fitted, list[str]]:
    """The default's model, and for the table its rungs and the CPU seconds that it took."""
    began = time.process_time()
    fitted = hd.train(data, progress=False, **keys)
    rungs = ", ".join(f"{name} {share:.2f}" for name, share in fitted.rungs.items())
    return fitted, [rungs, f"{time.process_time() - began:.0f}"]


def hindcast(fitted: hd.Fitted, frame: pd.DataFrame, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The forecasts (rows, horizon, m) from each row of `frame`, and their standard deviations."""
    found = fitted.hindcast(frame, horizon, progress=False)
    mean, std = (np.stack([found[name + end] for name in frame], -1) for end in ("", "_std"))
    return mean, std


def series(given: argparse.Namespace) -> Lines:
    """The RMSE over all leads, in each column's own spread if there are several."""
    yield ["Series", "Seed", "RMSE", "Best baseline", "Ratio", "In the 90% interval"]
    for name, each in real_series(given.data / "hudson-bay-lynx-hare.csv").items():
        if given.names and name not in given.names:
            continue
        frame, horizon, cut = each.frame, each.horizon, len(each.frame) - each.test
        starts = np.arange(cut - 1, cut if each.once else len(frame) - 1)
        padded = np.vstack([frame.to_numpy(float), np.full((horizon, frame.shape[1]), np.nan)])
        y = padded[starts[:, None] + np.arange(1, horizon + 1)]
        unit = frame.iloc[:cut].std().to_numpy() if name in ("US_economy", "Seattle") else 1

        def rmse(forecasts: np.ndarray, y: np.ndarray = y, unit: object = unit) -> float:
            return float(np.sqrt(np.nanmean(((forecasts - y) / unit) ** 2)))

        least, best = min((rmse(ahead), kind) for kind, ahead in baselines(each, starts))
        for seed in given.seeds:
            fitted, facts = train(frame.iloc[:cut], horizon=horizon, seed=seed)
            mean, std = (part[starts] for part in hindcast(fitted, frame, horizon))
            inside = (np.abs(mean - y) <= 1.6449 * std).sum() / np.isfinite(y).sum()
            scores = [f"{rmse(mean):.4g}", f"{least:.4g} ({best})", f"{rmse(mean) / least:.3f}"]
            yield [name, seed, *scores, f"{inside:.2f}", *facts]


def enso(given: argparse.Namespace) -> Lines:
    """The correlation of three-month means of Nino 3.4, forecast from every month since 2012.

    The mean is of three leads from one start; or else over three starts, at one lead.
    """
    yield ["Seed", "At 3, 6, 9 and 12 months", "Mean", "Over starts", "Mean"]
    indices = xr.load_dataset(given.data / "XRO_indices_oras5.nc").drop_vars("month")
    frame = indices.to_dataframe().loc["1982":].astype(float)
    seen, first = frame.Nino34.to_numpy(), len(frame.loc[:"2011"])

    def correlations(ahead: np.ndarray) -> list[str]:
        found = []
        for lead in (3, 6, 9, 12):
            starts, three = np.arange(first, len(frame) - lead - 1)[:, None], np.arange(-1, 2)
            y = seen[starts + lead + three].mean(-1)
            means = ahead[starts, lead - 1 + three, 0], ahead[starts + three, lead - 1, 0]
            found.append([np.corrcoef(each.mean(-1), y)[0, 1] for each in means])
        listed = [(", ".join(f"{r:.2f}" for r in k), f"{k.mean():.3f}") for k in np.array(found).T]
        return [*listed[0], *listed[1]]

    for penalty in (1, 10, 30):
        ahead = seasonal_ridge(frame.to_numpy(), first, penalty, 13)
        yield ["", *correlations(ahead), f"a seasonal VAR(1) with ridge {penalty}", ""]
    for seed in given.seeds:
        fitted, facts = train(frame.iloc[:first], horizon=12, seed=seed)
        yield [seed, *correlations(hindcast(fitted, frame, 13)[0]), *facts]


def wells(given: argparse.Namespace) -> Lines:
    """The Nash-Sutcliffe efficiency of a forecast of the test period from the weather alone."""
    yield ["Well", "Seed", "Efficiency", "In the 95% interval"]
    for name in given.names or WELLS:
        folder, (first, last) = given.data / "wells" / name, WELLS[name]
        y = pd.read_csv(folder / "heads_full.csv", index_col=0, parse_dates=True)["head"][
            first:last
        ]
        files = {"inputs": ["rr", "tg", "et"], "inputs_path": folder / "input_data.csv"}
        for seed in given.seeds:
            fitted, facts = train(folder / "heads.csv", seed=seed, **files)
            ahead = fitted.forecast(horizon=2000, progress=False).to_dataframe().loc[y.index]
            errors = ahead["head"] - y
            inside = (errors.abs() <= 1.96 * ahead["head_std"]).mean()
            efficiency = 1 - (errors**2).mean() / y.var(ddof=0)
            yield [name, seed, f"{efficiency:.3f}", f"{inside:.2f}", *facts]


def laser(given: argparse.Namespace) -> Lines:
    """The mean square error of one-step predictions after sample 8,000, over their variance."""
    yield ["Seed", "One-step error"]
    frame = pd.read_csv(hd.data.sample_path("laser")).iloc[:, -1:]
    name, y = frame.columns[0], frame.to_numpy()[8000:, 0]
    for seed in given.seeds:
        fitted, facts = train(frame[:8000], seed=seed)
        predicted = fitted.assimilate(frame[7900:].reset_index(drop=True), progress=False)
        errors = predicted[f"{name}_forecast"].values[100:] - y
        yield [seed, f"{np.mean(errors**2) / y.var():.4f}", *facts]


def flows(given: argparse.Namespace) -> Lines:
    """The analysis error on new rows, over that of an ETKF with the true equations."""
    yield ["Flow", "Seed", "Over the best inflation", "Over inflation 1.02"]
    for name in given.names or FLOWS:
        for seed in given.seeds:
            truth, y, reference = chaos.record(name, seed)
            frame = pd.DataFrame(y.numpy(), columns=[*"xyzw"][: y.shape[-1]])
            fitted, facts = train(frame[: chaos.TRAIN], seed=seed)
            found = fitted.assimilate(frame[chaos.TRAIN :].reset_index(drop=True), progress=False)
            mean = torch.tensor(np.stack([found[column] for column in frame], -1))
            error = chaos.analysis_error(mean, truth[chaos.TRAIN :])
            ratios = error / reference.min(), error / reference[chaos.INFLATIONS.index(1.02)]
            yield [name, seed, *(f"{ratio:.2f}" for ratio in ratios), *facts]


def oscillators(given: argparse.Namespace) -> Lines:
    """The RMS error of six new trials, simulated from their force alone, over their spread."""
    yield ["Oscillator", "Seed", "Error"]
    for name in given.names or OSCILLATORS:
        for seed in given.seeds:
            frame = trials(OSCILLATORS[name], 42, np.random.default_rng(seed))
            truth, known = frame.pop("truth"), frame.trial < 36
            fitted, facts = train(frame[known], inputs=["force"], episode="trial", seed=seed)
            runs = []
            for _, trial in frame[~known].groupby("trial"):
                rows = {"inputs": trial[["force"]].to_numpy(), "times": trial.time.to_numpy()}
                runs.append(hd.rollout(fitted.system.step, fitted.system.prior.mean, **rows)[:, 0])
            errors = torch.cat(runs).numpy() - truth[~known]
            yield [name, seed, f"{np.sqrt(np.mean(errors**2)) / truth[~known].std():.1%}", *facts]


def main() -> None:
    """Print the table of the study that the command line names."""
    studies = {study.__name__: study for study in (series, enso, wells, laser, flows, oscillators)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    lines = studies[given.study](given)
    print_table([*map(str, next(lines)), "Rungs and weights", "CPU s"], lines)


if __name__ == "__main__":
    main()
