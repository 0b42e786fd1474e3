"""Small seeded runs of the inverse studies. Real data are read from the folder HYBRIDA_DATA."""

import os
from pathlib import Path

import pytest
import torch

import hybrida as hd
from experiments import lynx_hare, norway, reservoir
from hybrida.data import read


def real_data(name):
    path = Path(os.environ.get("HYBRIDA_DATA", Path(__file__).parents[3] / "shared/data")) / name
    if not path.exists():
        pytest.skip(f"{name} does not come with hybrida: put it in the folder HYBRIDA_DATA")
    return path


def test_history_matching_cuts_the_misfit_and_improves_the_held_out_forecast():
    field = reservoir.Field.draw(size=7, cases=3, members=60, seed=0)
    before, after = (
        field.scores(rocks, field.simulate(field.model, rocks, reservoir.TIMES))
        for rocks in (field.prior, field.match(hd.ESMDA(4), seed=0))
    )
    assert (after["Data misfit"] < before["Data misfit"] / 10).all()
    assert after["Held-out forecast RMSE"].mean() < before["Held-out forecast RMSE"].mean() / 2


@pytest.mark.parametrize("method", lynx_hare.METHODS.values(), ids=list(lynx_hare.METHODS))
def test_lynx_and_hare_rates_are_near_those_of_stan(method):
    record = read(real_data("hudson-bay-lynx-hare.csv"), variables=["Hare", "Lynx"])
    result = lynx_hare.fit(method, torch.tensor(record.values), runs=1, members=200)
    rates = result.ensemble[0, :, :4].mean(0).tolist()
    assert rates == pytest.approx(list(lynx_hare.REFERENCE.values()), rel=0.15)


def test_esmda_finds_norways_posterior_mode_with_r_below_one_after_the_lockdown():
    setup = norway.Setup(norway.Country.load(real_data("norway")), days=45, total=45)
    prior, posterior = setup.fit(members=300, steps=8, seed=0)
    mode = setup.forward(setup.mode())
    before, after = (
        ((setup.forward(each).mean(0) - mode) / norway.error_std(setup.y)).square().mean().sqrt()
        for each in (prior, posterior)
    )
    assert after < 0.5 < before / 10
    assert norway.unpack(posterior)[1][:, norway.LOCKDOWN :].mean() < 1
