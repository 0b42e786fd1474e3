"""What `hybrida update` computes, on the kinds of file that models write."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import hybrida as hd
from tests.device import DEVICE, pretend_gpu
from tests.offline.oceans import (
    HALF_WIDTH,
    KEYS,
    OBSERVATIONS,
    analysis,
    assert_analysed,
    contents,
    ocean,
    predict,
    read,
    write,
)


def test_equals_the_textbook_analysis_across_the_date_line_and_at_the_poles(hybrida):
    write(prior := ocean())
    inputs = contents("prior")
    result = hybrida("update", *KEYS, "inflation=1.1", "out=out")
    found = read("out")
    assert_analysed(found, prior, inflation=1.1)
    assert found[["bottom", "steps"]].identical(read("prior")[["bottom", "steps"]])
    assert contents("prior") == inputs

    fit, temp = pd.read_csv("out/innovations.csv"), OBSERVATIONS.variable == "temp"
    np.testing.assert_allclose(fit.forecast, predict(prior, OBSERVATIONS).mean(0))
    misfit = (OBSERVATIONS.value - predict(found, OBSERVATIONS).mean(0))[temp]
    assert result.metrics["temp/analysis_misfit"] == pytest.approx((misfit**2).mean() ** 0.5)
    assert result.metrics["variables"] == 2 * (168 - 5) + 55 + 56


def test_equals_the_letkf_in_memory_on_a_sphere(hybrida):
    write(prior := ocean(), observations := OBSERVATIONS[OBSERVATIONS.variable == "ssh"])
    hybrida("update", *KEYS, "variables=ssh", "out=out")
    sphere = hd.Sphere(prior.lat.values[:, None], prior.lon.values)
    units = xr.DataArray(np.eye(56).reshape(56, 7, 8), dims=prior.ssh.dims).assign_coords(
        lat=prior.lat, lon=prior.lon
    )
    matrix = torch.tensor(predict(units.to_dataset(name="ssh"), observations))

    def observe(x):
        return x @ matrix

    observe.locations = lambda geometry, time: geometry.place(observations.lat, observations.lon)
    members = torch.tensor(prior.ssh.fillna(0).values).flatten(1)
    noise, y = torch.tensor([[*observations.error], [*observations.value]], dtype=torch.float64)
    system = hd.StateSpace(
        lambda x: x, observe, prior=hd.Gaussian(members[0], 1), obs_noise=noise**2, geometry=sphere
    )
    method = hd.LETKF(5, localization=hd.GaspariCohn(HALF_WIDTH), keep_ensemble=True)
    expected = method(system, y[None], state=hd.State(1, {"ensemble": members})).ensemble
    found = read("out")
    np.testing.assert_allclose(found.ssh.fillna(0), expected.view(5, 7, 8), atol=1e-10)
    assert found.temp.identical(prior.temp)


@pytest.mark.parametrize("tile", ["null", 4000])
def test_does_not_depend_on_the_chunks(hybrida, tile):
    write(prior := ocean())
    hybrida("update", *KEYS, f"tile={tile}", "out=whole")
    hybrida("update", *KEYS, f"tile={tile}", "chunk=70", "out=cut")
    xr.testing.assert_allclose(read("whole"), read("cut"), rtol=0, atol=1e-11)
    if tile != "null":  # an approximation, but one that follows the exact analysis
        exact = analysis(prior.ssh, prior.lat, prior.lon, predict(prior, OBSERVATIONS))
        moves = exact - prior.ssh, read("cut").ssh - prior.ssh
        assert 0.8 < xr.corr(*moves) < 0.9999


def test_what_is_out_of_reach_keeps_its_bits(hybrida):
    write(prior := ocean(), OBSERVATIONS[2:3])
    hybrida("update", *KEYS, "out=out")
    changed = (read("out").temp != prior.temp) & prior.temp.notnull()
    assert changed.any(["member", "depth", "lon"]).values.tolist() == [False] * 5 + [True] * 2


def description(path):
    with netCDF4.Dataset(path) as file:
        variables = [
            (v.name, v.dtype, v.dimensions, v.shape, str(v.__dict__), v.filters(), v.chunking())
            for v in file.variables.values()
        ]
        return file.data_model, file.__dict__, str(file.dimensions), variables


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
def test_keeps_layout_attributes_and_encoding(hybrida, kind):
    packed = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 10.0, "_FillValue": -32768}
    single = {"dtype": "float32", "_FillValue": 1e20, "zlib": kind == "NETCDF4"}
    members = ocean().isel(lat=slice(None, None, -1)).roll(lon=3, roll_coords=True)
    members = members.transpose("lon", "depth", ...).expand_dims(time=[np.datetime64("2020-01-01")])
    write(members, format=kind, encoding={"temp": packed, "salt": single}, unlimited_dims="time")
    hybrida("update", *KEYS, "out=out")
    assert description("out/m3.nc") == description("prior/m3.nc")
    found, prior = (
        read(folder).squeeze().sortby(["lat", "lon"]).transpose("member", "depth", "lat", "lon")
        for folder in ("out", "prior")
    )
    assert_analysed(found, prior, atol=5.1e-4)


def test_values_beyond_the_encoding_are_clipped_and_never_become_missing(hybrida):
    members = ocean()
    members.salt.attrs["valid_max"] = float(members.salt.max())
    packed = {"dtype": "int16", "scale_factor": 2e-4, "add_offset": 10.0, "_FillValue": -32768}
    write(members, OBSERVATIONS.assign(value=-30.0), encoding={"temp": packed})
    result = hybrida("update", *KEYS, "out=out")
    found = read("out")
    assert (found.temp.isnull() == members.temp.isnull()).all()
    assert float(found.temp.min()) == pytest.approx(10 - 2e-4 * 32767)
    assert found.salt.max() == members.salt.max()
    assert result.metrics["clipped"] > 0 and "clipped" in result.err
    assert "6 observations lie over 10 standard deviations" in result.err


def test_members_may_share_one_file_or_one_name(hybrida):
    write(prior := ocean())
    prior.to_netcdf("all.nc")
    hybrida("update", *KEYS, "members=all.nc", "out=one")
    assert_analysed(xr.load_dataset("one/all.nc"), prior)
    for row in range(5):
        Path(f"run{row}").mkdir()
        Path(f"prior/m{row}.nc").rename(f"run{row}/restart.nc")
    hybrida("update", *KEYS, "members=run*/restart.nc", "out=many")
    last = xr.load_dataset("many/run4/restart.nc")
    xr.testing.assert_allclose(last.ssh, xr.load_dataset("one/all.nc").ssh[4])


def test_a_mask_keeps_land_out_of_the_analysis(hybrida):
    prior = ocean()[["temp", "salt", "ssh"]]
    coastal = pd.DataFrame(
        [("ssh", 0.0, -30.0, 0, 0.5, 0.1), ("ssh", 0.0, -10.0, 0, 9.0, 0.1)],
        columns=OBSERVATIONS.columns,
    )
    write(prior, pd.concat([OBSERVATIONS, coastal]))
    hybrida("update", *KEYS, "out=missing")
    fit = pd.read_csv("missing/innovations.csv")
    assert fit.status.tolist()[-2:] == ["used", "on land"]
    assert fit.forecast.iloc[-2] == pytest.approx(prior.ssh.sel(lat=0, lon=-45).mean())

    wet = prior.temp[0].notnull()
    xr.Dataset({"mask": wet.astype("i1"), "dry": (~wet).astype(float)}).to_netcdf("grid.nc")
    junk = prior.fillna(100.0 + ocean().steps)
    write(junk, pd.concat([OBSERVATIONS, coastal]))
    assert "looks like a mask" in hybrida("update", *KEYS, "grid=grid.nc", status=1).err
    for key in ("sea=mask", "land={temp:dry,salt:dry,ssh:dry}"):
        hybrida("update", *KEYS, "grid=grid.nc", key, "out=masked", "overwrite=true")
        xr.testing.assert_allclose(read("masked"), read("missing").fillna(junk))


def test_staggered_curvilinear_and_unstructured_grids(hybrida):
    rng = np.random.default_rng(1)
    j, i = np.mgrid[:4, :5]
    lat, lon = 50.0 + 6 * j + i, (165.0 + 8 * i - 2 * j + 180) % 360 - 180
    coords = {"lat_rho": (("y", "x"), lat), "lon_rho": (("y", "x"), lon)}
    coords |= {"lat_u": (("y", "x"), lat + 0.5), "lon_u": (("y", "x"), lon + 4)}
    coords |= {
        "lat_ice": ("cell", rng.uniform(60, 90, 9)),
        "lon_ice": ("cell", 40.0 * np.arange(9)),
    }
    fields = {name: (("member", "y", "x"), rng.normal(size=(5, 4, 5))) for name in ("rho", "u")}
    prior = xr.Dataset(fields | {"ice": (("member", "cell"), rng.normal(size=(5, 9)))}, coords)
    for name in prior:
        prior[name].encoding["coordinates"] = f"lon_{name} lat_{name}"
    cells = prior.rho[:, 1, 2], prior.u[:, 3, 4], prior.ice[:, 6]
    rows = [(c.name, c[f"lat_{c.name}"].item(), c[f"lon_{c.name}"].item(), 1, 0.5) for c in cells]
    observations = pd.DataFrame(rows, columns=["variable", "lat", "lon", "value", "error"])
    write(prior, pd.concat([observations, observations.assign(lat=0.0)]))
    hybrida("update", *KEYS, "out=out")
    assert pd.read_csv("out/innovations.csv").status[3:].tolist() == ["outside the grid"] * 3
    for name, found in read("out").items():
        places = prior[f"lat_{name}"], prior[f"lon_{name}"]
        expected = analysis(prior[name], *places, np.stack(cells, -1), observations)
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_observations_that_cannot_be_trusted_are_listed_and_have_no_effect(hybrida):
    bad = [("temp", 0, 90, 900, 4, 0.1), ("temp", 0, 90, 5, 60, 0.1), ("ssh", 0, 90, 0, None, None)]
    write(prior := ocean(), pd.concat([OBSERVATIONS, pd.DataFrame(bad, columns=[*OBSERVATIONS])]))
    result = hybrida("update", *KEYS, "data.reject=5", "out=out")
    assert_analysed(read("out"), prior)
    fit = pd.read_csv("out/innovations.csv", index_col="line")
    assert fit.status[6:].to_dict() == {8: "outside the levels", 9: "rejected"}
    assert result.metrics["temp/left_out"] == 2


def test_tables_may_be_wide_european_or_netcdf(hybrida):
    write(prior := ocean())
    wide = OBSERVATIONS.pivot(columns="variable", values=["value", "error"])
    wide.columns = [name + "_std" * (kind == "error") for kind, name in wide.columns]
    wide[["Latitude", "Longitude", "Depth (m)"]] = OBSERVATIONS[["lat", "lon", "depth"]]
    wide.to_csv("wide.csv.gz", sep=";", decimal=",", index=False)
    table = OBSERVATIONS.assign(depth=-OBSERVATIONS.depth).astype({"variable": object}).to_xarray()
    table.to_netcdf("table.nc", format="NETCDF3_CLASSIC")
    for path in ("wide.csv.gz", "table.nc"):
        hybrida("update", *KEYS, f"data.path={path}", "out=out", "overwrite=true")
        assert_analysed(read("out"), prior)
    hybrida("update", *KEYS, "data.noise_std={ssh:0.9}", "data.variables=ssh", "out=ssh")
    assert_analysed(read("ssh"), prior, OBSERVATIONS[4:].assign(error=0.9))
    assert "temp/used" not in json.loads(Path("ssh/metrics.json").read_text())


def test_keeps_its_tensors_on_the_device(hybrida):
    write(prior := ocean())
    with pretend_gpu():
        hybrida("update", *KEYS, f"device={DEVICE}", "inflation=1.1", "out=out")
    assert_analysed(read("out"), prior, inflation=1.1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_a_gpu(hybrida):
    write(prior := ocean())
    hybrida("update", *KEYS, "device=cuda", "out=out")
    assert_analysed(read("out"), prior)
