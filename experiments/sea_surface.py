"""Fill a gappy, noisy record of sea-surface temperature, with a model learned from that record.

python -m experiments.sea_surface HadISST_sst_5x5.nc [--masks 0 1 2] [--keep DIR] [key=value ...]

docs/results/fields.md says where to get the file. Each key=value goes to `hybrida train`.
"""

import argparse
import contextlib
import io
import itertools
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import norm

from experiments.reporting import mean_and_error, print_table, save_figure
from hybrida.app.cli import main as command_line

HIDDEN, NOISE = 0.8, 0.3
TRAINING, ASSIMILATED, SCORED = slice(None, "2014"), slice("2013-07", None), slice("2015", None)

Guess = tuple[xr.DataArray, xr.DataArray]
"""An estimate and its standard deviation."""


def observe(truth: xr.DataArray, mask: int) -> xr.DataArray:
    """`truth` with most values hidden, and noise on the rest."""
    random = np.random.default_rng(mask)
    noisy = truth + NOISE * random.standard_normal(truth.shape)
    return noisy.where(random.random(truth.shape) >= HIDDEN).assign_attrs(units="degC")


def hybrida(*arguments: str) -> None:
    """Run one command, as a user would."""
    with contextlib.redirect_stdout(io.StringIO()):
        if command_line([*arguments, "tracker.mode=disabled", "overwrite=true"]):
            raise SystemExit(f"hybrida {' '.join(arguments)} failed.")


def learned(observed: xr.DataArray, folder: Path, overrides: Sequence[str]) -> dict[str, Guess]:
    """Train on one file, and filter and smooth another."""
    folder.mkdir(parents=True, exist_ok=True)
    early, late, run = folder / "early.nc", folder / "late.nc", folder / "run"
    observed.sel(time=TRAINING).to_netcdf(early)
    observed.sel(time=ASSIMILATED).to_netcdf(late)
    hybrida("train", "experiment=field", f"data.path={early}", f"out={run}", *overrides)
    guesses = {}
    for name, method in {"filtered": [], "smoothed": ["method=smoother"]}.items():
        hybrida("assimilate", f"run={run}", f"data.path={late}", f"out={folder / name}", *method)
        analysis = xr.load_dataset(folder / name / "analysis.nc")
        guesses[name] = analysis.sst, analysis.sst_std
    return guesses


def baselines(observed: xr.DataArray) -> dict[str, Guess]:
    """A seasonal climatology, and kriging of each month's anomalies; tuned on training years."""
    y, rows = observed.values.reshape(len(observed), -1), len(observed.sel(time=TRAINING))
    cells = np.indices(observed.shape[1:]).reshape(2, -1)
    offsets = cells[:, :, None] - cells[:, None]
    season = _climatology(y, rows, offsets)
    anomaly = y - season
    variance = np.nanvar(anomaly[:rows]) - NOISE**2

    def covariance(logs: np.ndarray) -> np.ndarray:
        r = np.hypot(*(offsets / np.exp(logs[:2, None, None])))
        return np.exp(logs[2]) * (1 + r) * np.exp(-r) + np.exp(logs[3]) * np.exp(-r / 4)

    def precision(cov: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return np.linalg.inv(cov[np.ix_(seen, seen)] + NOISE**2 * np.eye(seen.sum()))

    def surprise(logs: np.ndarray) -> float:
        """Of each observation, given the others of its month."""
        cov, total = covariance(logs), 0.0
        for row in anomaly[:rows:4]:
            inverse = precision(cov, seen := ~np.isnan(row))
            weights = inverse.diagonal()
            total += ((inverse @ row[seen]) ** 2 / weights - np.log(weights)).sum()
        return total

    start = np.log([1, 3, variance / 2, variance / 2])
    cov = covariance(minimize(surprise, start, method="L-BFGS-B", options={"maxfun": 60}).x)
    kriged, spread = season.copy(), np.empty_like(season)
    for time, row in enumerate(anomaly):
        gain = cov[:, (seen := ~np.isnan(row))] @ precision(cov, seen)
        kriged[time] += gain @ row[seen]
        spread[time] = (cov.diagonal() - (gain * cov[:, seen]).sum(1)) ** 0.5

    def labelled(values: np.ndarray) -> xr.DataArray:
        return observed.copy(data=values.reshape(observed.shape))

    return {
        "climatology": (labelled(season), labelled(np.full_like(season, variance**0.5))),
        "interpolation": (labelled(kriged), labelled(spread)),
    }


def _climatology(y: np.ndarray, rows: int, offsets: np.ndarray) -> np.ndarray:
    """Harmonics (T, m) of each cell, shrunk towards its neighbours' as cross-validation says."""
    near = np.exp(-np.square(offsets).sum(0))

    def fit(values: np.ndarray, harmonics: int, ridge: float) -> np.ndarray:
        angles = np.outer(np.arange(len(y)), np.arange(1, harmonics + 1)) * np.pi / 6
        features = np.hstack([np.ones((len(y), 1)), np.cos(angles), np.sin(angles)])
        known, eye = features[:rows], np.eye(features.shape[1])
        grams = np.einsum("tc,tf,tg->cfg", ~np.isnan(values), known, known)

        def solve(grams: np.ndarray, sums: np.ndarray) -> np.ndarray:
            return features @ np.linalg.solve(grams, sums[..., None])[..., 0].T

        smooth = solve(
            np.tensordot(near, grams, 1) + 1e-6 * eye, near @ np.nan_to_num(values).T @ known
        )
        own = np.nan_to_num(values - smooth[:rows]).T @ known
        return smooth + solve(grams + np.diag([0.1] + [ridge] * 2 * harmonics), own)

    held = np.random.default_rng(0).random(y[:rows].shape) < 0.1

    def error(choice: tuple[int, float]) -> float:
        season = fit(np.where(held, np.nan, y[:rows]), *choice)
        return np.nanmean((season[:rows] - y[:rows])[held] ** 2)

    return fit(y[:rows], *min(itertools.product((1, 2, 3), (1, 5, 25, 125)), key=error))


def score(guess: Guess, hidden: xr.DataArray) -> tuple[float, float]:
    """The RMSE on the `hidden` values, and the share of them inside the 90% interval."""
    mean, std = (part.sel(time=SCORED).values[hidden.notnull().values] for part in guess)
    errors = mean - hidden.values[hidden.notnull().values]
    return np.mean(errors**2) ** 0.5, np.mean(np.abs(errors) < norm.ppf(0.95) * std)


def draw(truth: xr.DataArray, observed: xr.DataArray, guesses: dict[str, Guess]) -> None:
    """The anomalies at the height of the 2015 El Niño."""
    fields = {"observed": observed} | {k: guesses[k][0] for k in ("interpolation", "smoothed")}
    figure, panels = plt.subplots(4, figsize=(7, 6.4), sharex=True)
    for axes, (name, field) in zip(panels, (fields | {"truth": truth}).items(), strict=True):
        anomaly = (field - guesses["climatology"][0]).where(truth.notnull()).sel(time="2015-12")[0]
        axes.contourf(truth.lon, truth.lat, truth[0].isnull(), [0.5, 1.5], colors="0.75")
        image = axes.pcolormesh(truth.lon, truth.lat, anomaly, cmap="RdBu_r", vmin=-3, vmax=3)
        axes.set(title=name, ylabel="latitude (°N)")
    panels[-1].set_xlabel("longitude (°E)")
    figure.colorbar(image, ax=panels, label="anomaly in December 2015 (K)", aspect=40)
    save_figure(figure, "sea_surface")


def main() -> None:
    """Print each estimate's scores over the masks."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--masks", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--keep", type=Path, help="keep the files and runs in this folder")
    parser.add_argument("--figure", action="store_true", help="draw the first mask's maps")
    given = parser.parse_intermixed_args()
    truth, results = xr.load_dataset(given.path).sst, []
    with tempfile.TemporaryDirectory() as scratch:
        for mask in given.masks:
            observed, folder = observe(truth, mask), (given.keep or Path(scratch)) / f"mask{mask}"
            guesses = baselines(observed) | learned(observed, folder, given.overrides)
            hidden = truth.where(observed.isnull()).sel(time=SCORED)
            results.append([score(guess, hidden) for guess in guesses.values()])
            metrics = json.loads((folder / "run" / "metrics.json").read_text())
            print(
                f"Mask {mask}: trained in {metrics['learned/train_seconds']:.0f} s, observation "
                f"error {metrics['learned/obs_noise_std']:.3f} K; RMSE and coverage "
                + ", ".join(f"{rmse:.4f} {share:.4f}" for rmse, share in results[-1]),
                flush=True,
            )
            if given.figure and mask == given.masks[0]:
                draw(truth, observed, guesses)
    print_table(
        ["estimate", "RMSE (K)", "inside the 90% interval"],
        (
            [name, *map(mean_and_error, scores)]
            for name, scores in zip(guesses, torch.tensor(results).permute(1, 2, 0), strict=True)
        ),
    )


if __name__ == "__main__":
    main()
