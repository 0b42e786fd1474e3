"""Small oceans in files, and their analysis by the textbook's formulae."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import sqrtm

MEMBERS, HALF_WIDTH = 5, 2500.0
LAT, LON, DEPTH = np.arange(-90.0, 91, 30), np.arange(-180.0, 180, 45), np.array([5.0, 50, 200])
KEYS = ("members=prior/*.nc", "data.path=obs.csv", f"half_width={HALF_WIDTH}")

OBSERVATIONS = pd.DataFrame(
    [
        ("temp", 10.0, 170.0, 20.0, 11.0, 0.5),  # across the date line
        ("temp", -20.0, 181.0, 200.0, 8.5, 0.3),
        ("temp", 90.0, 0.0, 5.0, 9.0, 0.4),
        ("temp", -80.0, 100.0, 120.0, 12.0, 1.0),
        ("ssh", 75.0, -100.0, np.nan, 0.7, 0.2),
        ("ssh", -35.0, -120.0, np.nan, -0.4, 0.1),
    ],
    columns=["variable", "lat", "lon", "depth", "value", "error"],
)


def ocean():
    """All the members, with an island and a shelf."""
    rng = np.random.default_rng(0)
    dims, shape = ("member", "depth", "lat", "lon"), (MEMBERS, len(DEPTH), len(LAT), len(LON))
    temp, salt, ssh = rng.normal(10, 1, shape), rng.normal(35, 0.2, shape), rng.normal(size=shape)
    for field in (temp, salt, ssh):
        field[:, :, 3, 4] = field[:, 1:, 3, 5] = np.nan
    fields = {
        "temp": (dims, temp, {"units": "degC", "long_name": "Temperature"}),
        "salt": (dims, salt),
        "ssh": (("member", "lat", "lon"), ssh[:, 0]),
        "bottom": (("lat", "lon"), rng.uniform(0, 4000, shape[2:])),
        "steps": ("member", np.arange(MEMBERS)),
    }
    coords = {"depth": ("depth", DEPTH, {"units": "m"}), "lat": LAT, "lon": LON}
    return xr.Dataset(fields, coords, {"title": "A test ocean"})


def write(members, observations=OBSERVATIONS, **options):
    """A file for each member in prior/, and obs.csv."""
    Path("prior").mkdir(exist_ok=True)
    for row in range(members.sizes["member"]):
        members.isel(member=row).to_netcdf(f"prior/m{row}.nc", **options)
    observations.to_csv("obs.csv", index=False)


def read(folder):
    """The members in `folder`, side by side."""
    members = [xr.load_dataset(path) for path in sorted(Path(folder).glob("*.nc"))]
    return xr.concat(members, "member", data_vars="all")


def contents(folder):
    """The bytes of every file below `folder`."""
    paths = sorted(Path(folder).rglob("*"))
    return {path.relative_to(folder): path.read_bytes() for path in paths if path.is_file()}


def predict(members, observations):
    """(members, m) by scipy's linear interpolation."""
    columns = []
    for row in observations.itertuples():
        field = members[row.variable].transpose(..., "member")
        field = xr.concat([field, field.isel(lon=[0]).assign_coords(lon=[180.0])], "lon")
        at = {"depth": row.depth, "lat": row.lat, "lon": (row.lon + 180) % 360 - 180}
        axes = [field[dim].values for dim in field.dims[:-1]]
        between = RegularGridInterpolator(axes, field.fillna(0).values)
        columns.append(between([at[dim] for dim in field.dims[:-1]])[0])
    return np.stack(columns, axis=-1)


def haversine(lat, lon, other_lat, other_lon):
    a, b, east = np.radians(lat), np.radians(other_lat), np.radians(lon - other_lon)
    half = np.sin((a - b) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(east / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(half, 1)))


def gaspari_cohn(r):
    r = np.maximum(r, 1e-12)
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return np.select([r < 1, r < 2], [near, far])


def analysis(field, lat, lon, predicted, observations=OBSERVATIONS, inflation=1.0):
    """The LETKF of Hunt, Kostelich and Szunyogh on `field`, whose cells are at `lat` and `lon`."""
    lat, lon = xr.broadcast(lat, lon)
    ordered = field.transpose(*lat.dims, ..., "member")
    result, count = ordered.values.astype(float), field.sizes["member"]
    spread = inflation * (predicted - predicted.mean(0))
    departure = observations.value.values - predicted.mean(0)
    for cell in np.ndindex(lat.shape):
        far = haversine(lat.values[cell], lon.values[cell], *observations[["lat", "lon"]].values.T)
        weighted = spread * gaspari_cohn(far / HALF_WIDTH) / observations.error.values**2
        cov = np.linalg.inv((count - 1) * np.eye(count) + weighted @ spread.T)
        weights = sqrtm((count - 1) * cov).real + (cov @ weighted @ departure)[:, None]
        mean = result[cell].mean(-1, keepdims=True)
        result[cell] = mean + inflation * (result[cell] - mean) @ weights
    return ordered.copy(data=result).transpose(*field.dims)


def assert_analysed(found, prior, observations=OBSERVATIONS, inflation=1.0, atol=1e-9):
    """`found` is the analysis of `prior`, which is on the regular grid."""
    predicted = predict(prior, observations)
    for name in ("temp", "salt", "ssh"):
        expected = analysis(prior[name], prior.lat, prior.lon, predicted, observations, inflation)
        assert abs(expected - prior[name]).max() > 0.05
        np.testing.assert_allclose(found[name].transpose(*expected.dims), expected, 0, atol)
