"""The new filter of docs/architecture.md, with its files and commands as printed."""

import re
import shlex
import sys
from pathlib import Path

import pytest

import hybrida as hd
from tests.methods.contract import Case, Contract, cases

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
FILES = dict(re.findall(r'```\w+ title="(.+?)"\n(.*?)```', PAGE, re.DOTALL))
exec(FILES["mine/andrews.py"], andrews := {})
OWN = {"analysis": andrews["analysis"]}
EXACT = OWN | {"sampling": hd.Sampling("covariance")}


class TestAndrews(Contract):
    case = cases(
        Case(
            "filter",
            lambda knob: hd.EnsembleFilter(6, knob, **OWN),
            lambda: hd.EnsembleFilter(12, **EXACT),
            model_noise=False,
        )
    )


def test_it_assimilates_trains_and_smooths_from_the_command_line(hybrida, monkeypatch, request):
    monkeypatch.setattr(sys, "path", list(sys.path))
    request.addfinalizer(lambda: sys.modules.pop("andrews", None))
    for name, text in FILES.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    lines = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)[0].splitlines()
    assimilate, train, smooth = (shlex.split(line)[1:] for line in lines)

    etkf = ("assimilate", "experiment=lorenz63", "method=etkf", "out=etkf")
    ours, usual = (hybrida(*each, quick=True).metrics for each in (assimilate, etkf))
    score = "physical/analysis_rmse"
    assert ours[score] != usual[score] and ours[score] == pytest.approx(usual[score], rel=0.05)
    assert hybrida(*train, quick=True).metrics["learned/skipped_steps"] == 0
    assert hd.load("trained", trust=True).dynamics.products.any()
    assert "andrews.analysis" in Path("trained/config.yaml").read_text()
    hybrida(smooth[0], "tracker.mode=disabled", *smooth[1:])
    assert "hybrida.EnKS" in Path("smoothed/config.yaml").read_text()


@pytest.mark.parametrize(
    "make",
    [
        lambda: hd.EnsembleFilter(6, localization=hd.GaspariCohn(2.0), **OWN),
        lambda: hd.ETKF(6, **OWN),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(make):
    with pytest.raises(hd.InputError, match="own"):
        make()
