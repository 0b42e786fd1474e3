import numpy as np
import xarray as xr

from experiments import sea_surface


def test_the_study_ranks_its_estimates_on_a_small_made_up_sea(tmp_path):
    random, times = np.random.default_rng(0), xr.date_range("2000-01", "2017-12", freq="MS")
    anomaly = np.zeros(len(times))
    for time in range(1, len(times)):
        anomaly[time] = 0.95 * anomaly[time - 1] + 0.25 * random.standard_normal()
    season = np.outer(np.cos(np.arange(len(times)) * np.pi / 6), [-2, 1, 3])
    values = 25 + (season + anomaly[:, None])[..., None] * np.array([np.nan, 1, 1, 1, 1])
    coords = {"time": times, "lat": [-5, 0, 5], "lon": 5 * np.arange(5)}
    truth = xr.DataArray(values, coords, name="sst")
    observed = sea_surface.observe(truth, mask=0)
    quick = ["training.steps=60", "training.checks=1", "surrogate.modes=2"]
    guesses = sea_surface.baselines(observed) | sea_surface.learned(observed, tmp_path, quick)
    hidden = truth.where(observed.isnull()).sel(time=sea_surface.SCORED)
    rmse = {name: sea_surface.score(guess, hidden)[0] for name, guess in guesses.items()}
    assert rmse["smoothed"] < rmse["filtered"] < rmse["interpolation"] < rmse["climatology"]
