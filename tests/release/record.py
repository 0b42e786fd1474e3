"""Record what a release promises, for test_release.py to hold later versions to.

    PYTHONPATH=RELEASE/src python tests/release/record.py RELEASE

RELEASE is a checkout of the release. The record of a release must never change.
"""

import contextlib
import importlib
import inspect
import io
import json
import pkgutil
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr
import yaml

import hybrida as hd
from hybrida.app.cli import main

RECORD = Path(__file__).resolve().parent / "23b9fac"
PACKAGES = ("", ".data", ".learning", ".models", ".scores", ".surrogates")
GROUPS = ("experiment", "learner", "method", "model", "surrogate", "trainer")
QUIET = ("tracker.mode=disabled", "compile=false")
RUNS = {
    "table": ("table.csv", "experiment=series system.hidden=1 surrogate.hidden=[4] training.lanes=2"
              " training.warm_up=4 learner=kalman"),
    "ring": ("ring.csv", "surrogate=bilinear system.ring=true tuning.filter=denkf dtype=float64"
             " tuning.members=8 tuning.half_width=3 training.lanes=2 training.warm_up=4"),
    "field": ("field.nc", "experiment=field surrogate.modes=2"),
}  # fmt: skip


def arguments(function):
    """Each argument as "name", "name=default", "*args" or "**kwargs", and "*" before keywords."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    found = []
    for each in parameters:
        if each.kind == each.KEYWORD_ONLY and not any(name.startswith("*") for name in found):
            found.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        default = "" if each.default is each.empty else f"={each.default!r}"
        found.append(stars + each.name + re.sub(r" at 0x\w+", "", default))
    return found


def interface(paths):
    """The arguments of each of `paths`, and of the public methods of those that are classes."""
    found = {}
    for path in paths:
        thing = pkgutil.resolve_name(path)
        found[path] = arguments(thing) if callable(thing) else []
        ours = [c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("hybrida")]
        names = {name for c in ours for name in vars(c) if not name.startswith("_")}
        if any(c.__name__ == "Method" for c in ours):  # the manual hides a method's other steps
            names &= {"forward", "compile", "solve", "start", "forecast", "analyse", "report"}
        for name in sorted(names):
            member = getattr(thing, name)
            found[f"{path}.{name}"] = arguments(member) if inspect.isroutine(member) else []
    return found


def public_names():
    packages = [importlib.import_module(f"hybrida{name}") for name in PACKAGES]
    return [f"{package.__name__}.{name}" for package in packages for name in package.__all__]


def named_paths(release):
    """The import paths in the manual, the notebooks and the configs."""
    patterns = ("README.md", "docs/**/*.md", "notebooks/*.ipynb", "conf/**/*.yaml")
    text = "\n".join(file.read_text() for p in patterns for file in release.glob(p))
    paths = {"hybrida" + rest for rest in re.findall(r"\b(?:hybrida|hd)((?:\.\w+)+)", text)}
    files = re.findall(r"`([A-Z]\w+)`, in `(\w+)/(\w+)\.py`", text)
    paths |= {f"hybrida.{package}.{module}.{name}" for name, package, module in files}
    for module, names in re.findall(r"from (hybrida[\w.]*) import (\w+(?:, \w+)*)", text):
        paths |= {f"{module}.{name}" for name in names.split(", ")}
    found = []
    for path in sorted(paths):
        with contextlib.suppress(ImportError, AttributeError):  # a file's name, say
            pkgutil.resolve_name(path)
            found.append(path)
    return found


def leaves(node, prefix=""):
    if not isinstance(node, dict) or not node:
        return {prefix[:-1]: node}
    keys = [key for key in node if "." not in key]  # Hydra cannot address the others
    return {k: v for key in keys for k, v in leaves(node[key], f"{prefix}{key}.").items()}


def composed(verb, *overrides):
    """Every key and its value, as `hybrida VERB ... --cfg job` shows them."""
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        assert main([verb, *overrides, "--cfg", "job"]) == 0
    return leaves(yaml.safe_load(shown.getvalue()))


def config_keys(release):
    """The keys of the two root configs, and those that each option adds or changes."""
    root = composed("train")
    found = {"train": root, "update": composed("update")}
    for group in GROUPS:
        for file in sorted((release / "conf" / group).glob("*.yaml")):
            keys = composed("train", option := f"{group}={file.stem}")
            own = GROUPS if group == "experiment" else (group,)
            found[option] = {
                k: v for k, v in keys.items() if k.split(".")[0] in own or root.get(k, ...) != v
            }
    return found


def write_data():
    random = np.random.default_rng(0)
    phase, noise = 0.6 * np.arange(48), random.normal(0, 0.05, (2, 48))
    columns = {"level": 500 + 40 * (np.sin(phase) + noise[0]), "flow": np.cos(phase) + noise[1]}
    table = pd.DataFrame(columns, pd.date_range("2020-01-01", periods=48, name="date"))
    table.mask(random.random(table.shape) < 0.1).round(2).to_csv("table.csv")

    x = torch.tensor(random.normal(2, 3, 8))
    model = hd.models.Lorenz96(8).double()
    states = np.stack([(x := model(x)).numpy() for _ in range(100)])[40:]
    ring = pd.DataFrame(states + random.normal(0, 0.3, states.shape)).add_prefix("x")
    ring.round(2).rename_axis("time").to_csv("ring.csv")

    months = pd.date_range("2001-01-01", periods=40, freq="MS")
    axes = {"time": months, "lat": [10.0, 20.0, 30.0], "lon": [5.0, 15.0, 25.0]}
    sst = np.cos(np.arange(40) * np.pi / 6)[:, None, None] * np.arange(1, 10).reshape(3, 3)
    sst = 290 + sst + random.normal(0, 0.5, (40, 1, 1)) + random.normal(0, 0.1, sst.shape)
    sst[random.random(sst.shape) < 0.3] = sst[:, 0, 0] = np.nan
    xr.DataArray(sst.astype("float32"), axes, name="sst").to_netcdf("field.nc")


def system_numbers(run):
    """The dynamics, the noises and the prior of a stored run."""
    system = hd.load(run)
    mean = system.prior.mean
    x = mean + system.prior.cov.var().sqrt() * torch.arange(len(mean)).to(mean).cos()
    numbers = {
        "prior": x,
        "rollout": hd.rollout(system.step, x, 3),
        "measure": system.measure(x),
        "model_noise": system.model_noise.var(),
        "obs_noise": system.obs_noise.var(),
    }
    return {name: value.flatten().tolist() for name, value in numbers.items()}


def verb_numbers(verb, run, data, out):
    """The last rows of every variable that a verb writes, with a stored run."""
    assert main([verb, f"run={run}", f"data.path={data}", "horizon=3", f"out={out}", *QUIET]) == 0
    file = next(Path(out).glob({"assimilate": "analysis", "forecast": "forecast"}[verb] + ".nc"))
    found = xr.load_dataset(file)
    return {name: found[name].values[-3:].ravel().tolist() for name in found.data_vars}


def store_runs():
    numbers = {}
    for name, (data, options) in RUNS.items():
        brief = ("training.steps=20", "training.checks=2", "tuning.search=[]", *QUIET)
        assert main(["train", *options.split(), *brief, f"data.path={data}", f"out={name}"]) == 0
        shown = shutil.ignore_patterns("*.png", "*.html", "figures", "*.ckpt", "*.log", ".*")
        shutil.copytree(name, RECORD / name, ignore=shown)
        shutil.copy(data, RECORD)
        numbers[name] = {"load": system_numbers(RECORD / name)}
        for verb in ("assimilate", "forecast"):
            numbers[name][verb] = verb_numbers(verb, RECORD / name, data, f"{name}_{verb}")
    return numbers


def save(name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (RECORD / f"{name}.json").write_text("{\n" + lines + "\n}\n")


if __name__ == "__main__":
    checkout = Path(sys.argv[1]).resolve()
    assert Path(hd.__file__).is_relative_to(checkout), "Put the release on PYTHONPATH."
    RECORD.mkdir()
    save("interface", interface(sorted({*public_names(), *named_paths(checkout)})))
    save("config", config_keys(checkout))
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_data()
        save("numbers", store_runs())
