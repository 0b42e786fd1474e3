"""Which observations an update uses, and how well the members fit them before and after."""

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.core.geometry.sphere import cartesian
from hybrida.offline.chunks import Observed

_SCORES = {
    "used": "Used",
    "left_out": "Left out",
    "error": "Stated error",
    "forecast_misfit": "Misfit before",
    "analysis_misfit": "after",
    "forecast_spread": "Spread before",
    "analysis_spread": "after",
}


def used(rows: pd.DataFrame) -> np.ndarray:
    """(m,) which of `rows` have that status. There must be some."""
    if not (chosen := (rows["status"] == "used").to_numpy()).any():
        raise InputError(
            f"No observation can be used: {reasons(rows)}. Check their places, depths and units."
        )
    return chosen


def reasons(rows: pd.DataFrame) -> str:
    """How many observations are left out, and why."""
    counts = rows["status"].value_counts().drop("used", errors="ignore")
    return ", ".join(f"{count:,} {status}" for status, count in counts.items())


def places(rows: pd.DataFrame) -> np.ndarray:
    """Where (k, 3) the used observations are."""
    return cartesian(rows["lat"].to_numpy(), rows["lon"].to_numpy()).numpy()[used(rows)]


def with_moments(rows: pd.DataFrame, name: str, predicted: np.ndarray) -> pd.DataFrame:
    """`rows` with the mean and the spread of `predicted` (members, m)."""
    return rows.assign(**{name: predicted.mean(0), f"{name}_std": predicted.std(0, ddof=1)})


def far(rows: pd.DataFrame, limit: float, inflation: float) -> pd.Series:
    """Which `rows` lie over `limit` standard deviations from their forecast, if they have one."""
    std = np.hypot(inflation * rows["forecast_std"], rows["error"])
    return (rows["value"] - rows["forecast"]).abs() > limit * std


def observed(rows: pd.DataFrame, predicted: np.ndarray) -> Observed:
    """What the analysis needs of the used observations."""
    values, errors = rows[used(rows)][["value", "error"]].to_numpy(float).T
    return Observed(places(rows), values, errors, predicted[:, used(rows)])


def scores(rows: pd.DataFrame) -> dict[str, float]:
    """For each observed variable: counts, and root mean squares over its used observations."""
    metrics: dict[str, float] = {}
    for name, own in rows.groupby("variable", sort=False):
        kept = own[own["status"] == "used"]
        series = {"error": kept["error"]}
        for when in ("forecast", "analysis"):
            series[f"{when}_misfit"] = kept["value"] - kept[when]
            series[f"{when}_spread"] = kept[f"{when}_std"]
        metrics |= {f"{name}/used": len(kept), f"{name}/left_out": len(own) - len(kept)}
        if len(kept):
            metrics |= {f"{name}/{k}": float((v**2).mean() ** 0.5) for k, v in series.items()}
    return metrics


def table(rows: pd.DataFrame, metrics: dict[str, float]) -> list[list[str]]:
    """The `scores`, for the terminal."""

    def shown(value: float | None) -> str:
        return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.4g}"

    names = rows["variable"].unique()
    body = [[name, *(shown(metrics.get(f"{name}/{key}")) for key in _SCORES)] for name in names]
    return [["Observed", *_SCORES.values()], *body]
