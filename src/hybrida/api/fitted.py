"""A trained model as an object: it assimilates, forecasts, says how it did, and is saved."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hybrida.api import verbs
from hybrida.core.system import StateSpace
from hybrida.methods.method import Method
from hybrida.workflow.config.build import class_name, vet
from hybrida.workflow.config.keywords import from_keywords
from hybrida.workflow.runs import console
from hybrida.workflow.runs.folder import RunFolder, read_description
from hybrida.workflow.stored import StoredModel
from hybrida.workflow.tuning import make_method


class Fitted:
    """A trained system with the method that it was tuned for. `hd.train` and `load` give one.

    Its calls take `data` as `hd.train` does: a path, a DataFrame or a Dataset, whose variables
    are matched by name. None is the record that it was trained on. They also take the keywords
    `progress`, `out`, `seed`, `device`, `tuning` and those of the `data` section, and `method`:
    a name such as "smoother", or a method of your own.

    Attributes:
        metrics: Its scores from training, as metrics.json holds them.
    """

    def __init__(
        self,
        model: StoredModel,
        metrics: dict[str, float | None],
        files: Callable[[], dict[str, bytes]],
        digest: str,
        remarks: str = "",
    ) -> None:
        self._model, self._files, self._digest, self._remarks = model, files, digest, remarks
        self.metrics = metrics

    @cached_property
    def system(self) -> StateSpace:
        """A copy of the trained system: on the CPU, frozen, and in the data's units."""
        return self._model.system()

    @cached_property
    def method(self) -> Method:
        """A copy of the method, with its tuned settings: call it as `method(system, y)`."""
        spec = replace(self._model.spec, device="cpu")
        if not spec.trust:
            vet(spec.method, Path(str(spec.run), "config.yaml"))
        return make_method(spec)

    @property
    def rungs(self) -> dict[str, float]:
        """The weight of each rung in the average, if the ladder chose. `system` is the first."""
        members = self._model.members
        names = dict.fromkeys(each["rung"] for each in members)
        return {name: sum(m["share"] for m in members if m["rung"] == name) for name in names}

    def assimilate(self, data: Any = None, *, state: bool = False, **keys: Any) -> xr.Dataset:
        """Estimate every row of `data`, gaps included.

        Args:
            state: Gives the whole state instead, where it has hidden physical variables or is a
                grid that stations observe.

        Returns:
            For each variable v, on the coordinates of `data`: `v`, `v_std`, and `v_forecast`,
            the prediction made before that time's observation.
        """
        return self._run("assimilate", "analysis", data, state, keys)

    def forecast(
        self, data: Any = None, horizon: int | None = None, *, state: bool = False, **keys: Any
    ) -> xr.Dataset:
        """Assimilate `data`, and run on for `horizon` rows: by default the training's, or 10.

        The inputs must reach that far: in `inputs_path`, or in last rows of `data` where nothing
        is observed. `state` is as for `assimilate`.

        Returns:
            For each variable v, `v` and `v_std` at the times after the last of `data`. A bounded
            one also has `v_low` and `v_high`, its 95% interval.
        """
        return self._run("forecast", "forecast", data, state, keys | {"horizon": horizon})

    def hindcast(self, data: Any = None, horizon: int | None = None, **keys: Any) -> xr.Dataset:
        """Forecast from every row of `data`, using the observations up to it and all the inputs.

        Returns:
            For each variable v, `v` and `v_std` on (`start`, `lead`, its places). `start` is the
            time of the last row used, and `lead` runs from 1 to `horizon`.
        """
        return self._run("hindcast", "hindcast", data, False, keys | {"horizon": horizon})

    def _run(
        self, verb: str, name: str, data: Any, state: bool, keys: dict[str, Any]
    ) -> xr.Dataset:
        own = self._model.spec
        with console.shown(keys.pop("progress", True)):
            spec, given = from_keywords({"path": data, "trust": own.trust, "run": own.run} | keys)
            outcome = verbs.run(verb, spec, given, model=self._model)
            if outcome and verb == "hindcast" and not spec.out:
                console.table(outcome.findings.table())
        for each in (f"{name}_state", name)[:: 1 if state else -1]:  # either may be the only one
            if outcome and each in outcome.series:
                return outcome.series[each]
            if spec.out and (path := Path(spec.out, f"{each}.nc").expanduser()).exists():
                return xr.load_dataset(path)
        raise SystemExit(0)  # under torchrun, the first process has the result

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write the run folder `path`, as `hybrida train` does. `overwrite` replaces a run."""
        spec = replace(self._model.spec, out=str(path), run=None, trust=False)
        folder, files = RunFolder(spec, "train", self._digest, None), self._files()
        with folder.claimed(resume=False, overwrite=overwrite):
            self._model.save(folder)
            for name, content in files.items():
                folder.write(name, content)
            folder.finish()

    @classmethod
    def load(cls, path: str | Path, trust: bool = False, **modules: Any) -> "Fitted":
        """Open the run folder `path`, which `save` or the command wrote.

        Args:
            trust: Lets the run bring code from outside hybrida.
            modules: For a run that was given modules of your own, new ones like them under the
                same keywords, such as physics=MyModel(). They get the stored weights, and need no
                `trust`.
        """
        model, path = StoredModel.read(path, trust, **modules), Path(path).expanduser()
        kept = [*path.glob("metrics.json"), *path.glob("report.html"), *path.glob("figures/*.png")]
        files = {each.relative_to(path).as_posix(): each.read_bytes() for each in kept}
        metrics = json.loads(files.get("metrics.json", "{}"))
        return cls(model, metrics, files.copy, read_description(path)[0]["data_sha256"])

    def _description(self) -> str:
        spec, names = self._model.spec, self._model.layout["names"]
        dynamics = type(self.system.dynamics).__name__
        if self.rungs:
            dynamics += f" (rungs {', '.join(f'{k} {v:.2f}' for k, v in self.rungs.items())})"
        weights = sum(each.numel() for each in self.system.parameters())
        return (
            f"{dynamics} for {', '.join(names[:8])}{', ...' * (len(names) > 8)}: "
            f"{self.system.n:,} state variables and {weights:,} parameters, "
            f"with {class_name(spec.method)}. {self._remarks}"
        ).strip()

    def __repr__(self) -> str:
        return console.plain(f"{self._description()}\n{score_table(self.metrics).T.to_string()}")

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._description())}</p>{score_table(self.metrics).T.to_html()}"


def score_table(metrics: dict[str, float | None]) -> pd.DataFrame:
    """`metrics` with a row for each model and a column for each score."""
    rows: dict[str, dict[str, float | None]] = {}
    for key, value in metrics.items():
        model, _, score = key.rpartition("/")
        rows.setdefault(model, {})[score] = value
    return pd.DataFrame([*rows.values()], [*rows], dtype=float).rename_axis("model")
