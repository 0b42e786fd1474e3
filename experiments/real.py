"""Physical, learned and hybrid models on public benchmarks, beside the published figures.

    python -m experiments.real FOLDER [tanks silverbox Netherlands Sweden_2 enso]

FOLDER holds the publishers' files, at any depth. docs/results/real.md says where to get them, and
its tables are rewritten. A record whose file is absent is skipped.
"""

import argparse
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import hybrida as hd
from experiments.runs import OUTPUTS
from hybrida.data.benchmarks import read_benchmark

PAGE = Path(__file__).parent.parent / "docs" / "results" / "real.md"
LEADS = (3, 6, 9, 12)


class Study(NamedTuple):
    """An `experiment`, the `patterns` of its file, and each column's score and published figure.

    Only the `seeded` models draw random numbers, so the others are fitted once.
    """

    experiment: str
    patterns: tuple[str, ...]
    columns: dict[str, str]
    published: dict[str, tuple[str, ...]]
    scale: float = 1.0
    seeded: tuple[str, ...] = ("physical", "learned", "hybrid")


def _well(name: str, best: str) -> Study:
    columns = {"Nash-Sutcliffe efficiency": "simulation_nse", "RMSE (m)": "simulation_rmse"}
    return Study("well", (f"{name}/heads.csv",), columns, {"Best of fifteen teams": (best, "")})


STUDIES = {
    "tanks": Study(
        "tanks",
        ("dataBenchmark.csv", "cascaded-tanks.csv"),
        {"RMSE (V)": "simulation_rmse"},
        {"Grey box": ("0.191",), "CT-SUBNET": ("0.306",), "LSTM": ("0.49",)},
    ),
    "silverbox": Study(
        "silverbox",
        ("SNLS80mV.csv", "silverbox.csv"),
        {
            "Multisine (mV)": "simulation_rmse_in_multisine",
            "Arrow (mV)": "simulation_rmse_in_arrow",
            "Arrow, within the training range (mV)": "simulation_rmse_in_arrow_within_range",
        },
        {"NL-LFR": ("0.289", "0.334", "0.257"), "SUBNET": ("0.36", "1.4", "0.32")},
        scale=1000,
        seeded=("learned",),
    ),
    "Netherlands": _well("Netherlands", "0.885"),
    "Sweden_2": _well("Sweden_2", "0.66"),
    "enso": Study(
        "enso",
        ("XRO_indices_oras5.nc",),
        {f"{lead} months": f"correlation_{lead}" for lead in LEADS},
        {"XRO": ("0.91", "0.81", "0.70", "0.59")},
        seeded=(),
    ),
}


def correlations(forecasts: np.ndarray, observed: np.ndarray, first: int) -> dict[str, float]:
    """Of three-month means centred on each lead, for `forecasts` (T, leads) from row `first` on."""
    found = {}
    for lead in LEADS:
        starts = np.arange(first, len(observed) - lead - 1)
        actual = observed[starts[:, None] + np.arange(lead - 1, lead + 2)].mean(1)
        predicted = forecasts[starts, lead - 2 : lead + 1].mean(1)
        found[f"correlation_{lead}"] = np.corrcoef(predicted, actual)[0, 1]
    return found


def scores(study: Study, path: Path, seed: int, out: Path) -> pd.DataFrame:
    """Each model's scores in one run of `hybrida compare`, whose report goes to `out`."""
    models = {"models": list(study.seeded)} if seed else {}
    comparison = hd.compare(
        path, experiment=study.experiment, seed=seed, compare=models, progress=False
    )
    out.parent.mkdir(parents=True, exist_ok=True)
    comparison.report(out)
    if study.experiment != "enso":
        return comparison.table
    (record, first), horizon = read_benchmark("enso", path), max(LEADS) + 1
    forecasts = {
        name: fitted.hindcast(record, horizon=horizon, progress=False)["Nino34"].values
        for name, fitted in comparison.fitted.items()
    }
    observed = record.values[:, record.names.index("Nino34")]
    forecasts["persistence"] = observed[:, None].repeat(horizon, 1)
    return pd.DataFrame({k: correlations(v, observed, first) for k, v in forecasts.items()}).T


def table(study: Study, runs: list[pd.DataFrame]) -> str:
    """In Markdown: each seed's score, or one figure where they agree."""
    rows = [["Model", *study.columns], ["---"] * (1 + len(study.columns))]
    for name in runs[0].index:
        rows.append([name])
        for key in study.columns.values():
            each = [f"{study.scale * run[key][name]:.3f}" for run in runs if name in run.index]
            rows[-1].append(" / ".join(each if len(set(each)) > 1 else each[:1]))
    rows += [[f"Published: {name}", *values] for name, values in study.published.items()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def with_table(page: str, name: str, text: str) -> str:
    """`page` with `text` as the table that follows the mark of the study `name`."""
    return re.sub(rf"(<!-- {name} -->\n\n)(\|.*\n)*", lambda mark: f"{mark[1]}{text}\n", page)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", metavar="study", help=", ".join(STUDIES))
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    if unknown := set(given.studies) - set(STUDIES):
        parser.error(f"There is no study {min(unknown)}. Choose among {', '.join(STUDIES)}.")
    found = {
        name: next((p for pattern in study.patterns for p in given.folder.rglob(pattern)), None)
        for name, study in STUDIES.items()
        if name in (given.studies or STUDIES)
    }
    if not any(found.values()):
        wanted = ", ".join(STUDIES[name].patterns[0] for name in found)
        parser.error(f"{given.folder} holds none of {wanted}.")
    for name, path in found.items():
        study = STUDIES[name]
        if path is None:
            print(f"{name} is skipped: there is no {study.patterns[0]} under {given.folder}.")
            continue
        seeds = range(given.seeds if study.seeded else 1)
        reports = [OUTPUTS / "real" / f"{name}_{seed}.html" for seed in seeds]
        text = table(study, [scores(study, path, *each) for each in enumerate(reports)])
        print(f"{name}\n\n{text}\n", flush=True)
        PAGE.write_text(with_table(PAGE.read_text(encoding="utf-8"), name, text), encoding="utf-8")


if __name__ == "__main__":
    main()
