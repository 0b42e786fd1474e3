"""Real series from Python packages, and baselines for them that share no code with hybrida."""

import ast
import re
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Series(NamedTuple):
    """A `frame` whose last `test` rows are forecast up to `horizon`, from each row or `once`."""

    frame: pd.DataFrame
    test: int
    horizon: int
    period: float = 0.0
    once: bool = False


def _file(package: str, path: str) -> Path:
    if (found := find_spec(package)) is None or found.origin is None:
        raise SystemExit(f"This study reads a file of {package}: pip install {package}")
    return Path(found.origin).parent / path


def _dated(values: object, first: str, step: str, names: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(np.asarray(values, float).reshape(-1, len(names)), columns=names)
    return frame.set_index(pd.date_range(first, periods=len(frame), freq=step, name="time"))


def real_series(lynx_hare: Path) -> dict[str, Series]:
    """By name. But for the first three, the last fifth of each is the test period."""

    def stats(name: str) -> pd.DataFrame:
        return pd.read_csv(_file("statsmodels", f"datasets/{name}/{name}.csv"))

    def fifth(frame: pd.DataFrame, horizon: int, period: float = 0.0) -> Series:
        return Series(frame, len(frame) // 5, horizon, period)

    source = _file("pmdarima", "datasets/wineind.py").read_text()
    wine = ast.literal_eval(re.findall(r"rslt = np.array\((\[.*?\])\)", source, re.S)[0])
    airline = pd.read_csv(_file("sktime", "datasets/data/Airline/Airline.csv")).Passengers
    weather = pd.read_csv(_file("vega_datasets", "_data/seattle-weather.csv"))
    daily, economy = ["temp_max", "temp_min", "wind"], ["infl", "unemp", "tbilrate"]
    pelts = pd.read_csv(lynx_hare, comment="#", skipinitialspace=True, index_col=0)
    return {
        "CO2": Series(
            _dated(stats("co2").co2, "1958-03-29", "7D", ["co2"]), 104, 104, 52.1775, True
        ),
        "Nile": Series(stats("nile").set_index("year"), 30, 1),
        "lynx-hare": Series(pelts, 6, 1),
        "sunspots": fifth(stats("sunspots").set_index("YEAR"), 5),
        "El_Nino": fifth(_dated(stats("elnino").iloc[:, 1:], "1950", "MS", ["sst"]), 12, 12),
        "equipment": fifth(_dated(stats("elec_equip").iloc[:, 1], "1995", "MS", ["index"]), 12, 12),
        "US_economy": fifth(_dated(stats("macrodata")[economy], "1959", "QS", economy), 4, 4),
        "airline": fifth(_dated(airline, "1949", "MS", ["passengers"]), 12, 12),
        "wine": fifth(_dated(wine, "1980", "MS", ["bottles"]), 12, 12),
        "Seattle": fifth(_dated(weather[daily], "2012", "D", daily), 7, 365.25),
    }


def baselines(series: Series, starts: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each baseline's forecasts (starts, horizon, m). None is fitted to the test period."""
    y, cut = series.frame.ffill().to_numpy(float), len(series.frame) - series.test
    t = np.arange(len(y) + series.horizon)[:, None]
    harmonics = min(6, int(series.period // 2)) if series.period < 50 else 3
    angles = 2 * np.pi * t * np.arange(1, harmonics + 1) / (series.period or 1)
    season = np.hstack([t * 0 + 1, np.cos(angles), np.sin(angles)])
    trend = np.hstack([season, t / cut])

    def autoregression(
        order: int, calendar: np.ndarray, first: int = 0
    ) -> tuple[float, np.ndarray]:
        rows = np.arange(max(order, first), cut)
        x = np.hstack([calendar[rows], *(y[rows - lag] for lag in range(1, order + 1))])
        weights = np.linalg.lstsq(x, y[rows], rcond=1e-10)[0]
        errors = y[rows] - x @ weights
        akaike = len(rows) * np.linalg.slogdet(errors.T @ errors)[1] + 2 * weights.size
        lags, ahead = [y[starts - lag] for lag in range(order)], []
        for lead in range(1, series.horizon + 1):
            ahead.append(np.hstack([calendar[starts + lead], *lags]) @ weights)
            lags = [ahead[-1], *lags][:order]
        return akaike, np.stack(ahead, 1)

    yield "persistence", y[starts, None].repeat(series.horizon, 1)
    yield "climatology", autoregression(0, season)[1]
    yield "trend and season", autoregression(0, trend)[1]
    most = max(1, min(13, cut // (10 * y.shape[1])))
    for name, calendar in (("", season), (" with trend", trend)):
        order = min(range(1, most + 1), key=lambda p: autoregression(p, calendar, most)[0])
        yield f"VAR(1){name}", autoregression(1, calendar)[1]
        yield f"VAR{name}", autoregression(order, calendar)[1]
    columns = [_structural(series, column, starts, harmonics) for column in series.frame.values.T]
    yield "structural", np.stack(columns, -1)


def _structural(series: Series, y: np.ndarray, starts: np.ndarray, harmonics: int) -> np.ndarray:
    """The local linear trend of statsmodels, with a season that may change."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    waves = [{"period": series.period, "harmonics": harmonics}] if harmonics else None
    model = UnobservedComponents(y[: -series.test].astype(float), "lltrend", freq_seasonal=waves)
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(disp=False).apply(y.astype(float))
    x, ahead = fit.filtered_state[:, starts], []
    for _ in range(series.horizon):
        x = fit.model["transition"] @ x
        ahead.append((fit.model["design"] @ x)[0])
    return np.stack(ahead, 1)


def seasonal_ridge(y: np.ndarray, cut: int, penalty: float, horizon: int) -> np.ndarray:
    """Standardised forecasts (T, horizon, m) of monthly `y`, by a matrix that follows the year."""
    z, month = (y - y[:cut].mean(0)) / y[:cut].std(0), np.arange(len(y))[:, None]

    def terms(z: np.ndarray, month: np.ndarray) -> np.ndarray:
        return np.hstack([z, z * np.cos(np.pi * month / 6), z * np.sin(np.pi * month / 6)])

    x, ahead = terms(z, month)[: cut - 1], [z]
    weights = np.linalg.solve(x.T @ x + penalty * np.eye(x.shape[1]), x.T @ z[1:cut])
    for lead in range(horizon):
        ahead.append(terms(ahead[-1], month + lead) @ weights)
    return np.stack(ahead[1:], 1)
