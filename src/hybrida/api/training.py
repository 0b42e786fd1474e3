"""`hd.train` and `hd.compare`: from a file, a DataFrame or a Dataset to trained models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from hybrida.api import verbs
from hybrida.api.fitted import Fitted, score_table
from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError
from hybrida.data import Record
from hybrida.surrogates import Hybrid, Surrogate
from hybrida.workflow.config.keywords import from_keywords
from hybrida.workflow.config.options import changed, with_method
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.contenders import BASELINES, Contenders, listed
from hybrida.workflow.experiment import read_record
from hybrida.workflow.preparing import for_times
from hybrida.workflow.runs import console


def train(
    data: Any = None,
    *,
    inputs: str | Sequence[str] | None = None,
    horizon: int | None = None,
    seed: int = 0,
    physics: Any = None,
    surrogate: Any = None,
    out: str | Path | None = None,
    progress: bool = True,
    **keys: Any,
) -> Fitted:
    """Learn a model of `data`, and tune the method that assimilates with it.

    With only `data`, this is `experiment=series` for a table and `experiment=field` for a grid.

    Args:
        data: A path, a DataFrame or a Dataset. None is for an `experiment` that brings its own.
        inputs: The variables that drive the system, and are not estimated. The keyword
            `inputs_path` gives a second source for them.
        horizon: How many rows ahead the model is meant to be used. It shapes the loss, and the
            error bars of forecasts are then sized on held-out errors up to that lead.
        seed: Fixes the result, which is the one that the command gives for this seed.
        physics: Your own module (..., n) -> (..., n), or a shipped model's name. The columns are
            its first variables, and it learns the parameters that have `requires_grad`.
        surrogate: What is learned: a name such as "linear", or your own module. Beside `physics`,
            it is the correction of a hybrid. Modules are copied, so yours stay as they were.
        out: A folder for the run and its checkpoints. Without one, no file is written.
        progress: Whether to show progress and a summary.
        keys: Any config key. Those of the `data` section stand alone, as in noise_std=0.5; any
            other section is a dict, as in training={"steps": 200}. A group takes a name, as in
            experiment="laser", or a dict of changes; `method` also takes your own.

    Returns:
        The trained system with its method.
    """
    named = {"horizon": horizon, "seed": seed, "physics": physics, "surrogate": surrogate}
    with console.shown(progress):
        keys, record = _with_experiment({"path": data, "inputs": inputs, "out": out} | named | keys)
        outcome = verbs.run("train", *_spec(keys, record), record=record)
        if outcome is None:
            return _finished(out, keys)
        fitted = _fitted(outcome, "learned")
        if out is None:
            console.table(outcome.findings.table())
            console.say("\n".join([fitted._description(), *outcome.findings.notes]))
        return fitted


class Comparison:
    """What `hd.compare` found.

    Attributes:
        table: The scores, with a row for each model.
        fitted: Each trained model, by name. They have not seen the rows that they were scored on.
    """

    table: pd.DataFrame
    fitted: dict[str, Fitted]

    def __init__(self, outcome: verbs.Outcome) -> None:
        self._outcome, self.table = outcome, score_table(outcome.findings.metrics)
        self.fitted = {name: _fitted(outcome, name) for name in outcome.models}

    def report(self, path: str | Path | None = None) -> str:
        """The report, as one page of HTML that holds its figures. It is also written to `path`."""
        page = verbs.results(self._outcome.findings)["report.html"]
        if path is not None:
            Path(path).expanduser().write_bytes(page)
        return page.decode()

    def _summary(self) -> tuple[str, pd.DataFrame]:
        findings = self._outcome.findings
        header, *rows = findings.table()
        return f"{findings.conclusion} {findings.method}", pd.DataFrame(rows, columns=header)

    def __repr__(self) -> str:
        text, table = self._summary()
        return console.plain(f"{table.to_string(index=False)}\n{text}")

    def _repr_html_(self) -> str:
        text, table = self._summary()
        return f"{table.to_html(index=False)}<p>{escape(text)}</p>"


def compare(
    data: Any = None,
    models: Mapping[str, Any] | None = None,
    *,
    progress: bool = True,
    **keys: Any,
) -> Comparison:
    """Train several models on the first four fifths of `data`, and score them on the rest.

    Each gets the same observations and the same search for its method's settings. The baselines
    that the experiment lists are scored beside them.

    Args:
        data: As for `train`.
        models: By name, each model: your own module, the name of a surrogate or a learner, or a
            dict of `train`'s keywords, as {"physics": model, "surrogate": "mlp"}. None compares
            those that the experiment lists.
        progress: Whether to show progress and the table.
        keys: Any keyword of `train`, for all the models. `train_rows` moves the split.

    Returns:
        The scores as a table, the report, and the trained models.
    """
    with console.shown(progress):
        own = models is not None and any(not isinstance(each, str) for each in models.values())
        keys, record = _with_experiment({"path": data} | keys, own)

        def contenders(spec: Spec) -> Contenders:
            if models is None:
                return listed(spec)
            baselines = [name for name in spec.compare.models if name in BASELINES]
            found = {name: _contender(each, spec, keys, record) for name, each in models.items()}
            return found | {k: v for k, v in listed(spec, baselines).items() if k not in found}

        outcome = verbs.run("compare", *_spec(keys, record), record=record, contenders=contenders)
        if outcome is None:
            raise InputError(f"{keys.get('out')} holds this comparison, finished: see its report.")
        comparison = Comparison(outcome)
        if keys.get("out") is None:
            console.say(repr(comparison))
        return comparison


def _contender(model: Any, spec: Spec, keys: dict[str, Any], record: Record | None) -> Spec | str:
    if isinstance(model, str):
        if not (found := listed(spec, [model])):
            raise InputError(f"{model!r} does not apply to this experiment. Give a module instead.")
        return found[model]
    role = "surrogate" if isinstance(model, Surrogate | Hybrid) else "physics"
    own, given = _spec(
        keys | (dict(model) if isinstance(model, Mapping) else {role: model}), record
    )
    own = own if record is None else for_times(own, given, record)
    own = replace(own, compare=replace(own.compare, leads=spec.compare.leads))
    own = changed(own, {"data": {"noise_std": own.data.noise_std or spec.data.noise_std}})
    return with_method(own, None if own.learner else spec.method)


def _with_experiment(
    keys: dict[str, Any], own: bool = False
) -> tuple[dict[str, Any], Record | None]:
    """`keys` with the experiment that suits their data and any `own` modules, and those data."""
    spec = from_keywords(keys)[0]
    record = None if spec.is_twin else read_record(spec.data)
    named = not isinstance(keys.get("surrogate"), Mapping | None) and keys["surrogate"] != "field"
    own = own or named or keys.get("physics") is not None
    gridded = record is not None and record.shape and not record.moving
    usual = "field" if gridded and not own else "series"
    return ({"experiment": usual} if record else {}) | keys, record


def _spec(keys: dict[str, Any], record: Record | None) -> tuple[Spec, list[str]]:
    """The spec of `keys`. The user's own dynamics, not the experiment, decide the state's size."""
    physics, system = keys.get("physics"), keys.get("system") or {}
    dynamics = keys.get("surrogate") if physics is None else physics
    if record is not None and (physics is not None or callable(dynamics)):
        n, m = getattr(dynamics, "n", None), record.values.shape[1]
        usual: dict[str, Any] = {"hidden": max((n or m) - m, 0)}
        usual |= {"form": "tendency"} if isinstance(physics, ODE) else {}
        keys = keys | {"system": usual | system}
    return from_keywords(keys)


def _fitted(outcome: verbs.Outcome, name: str) -> Fitted:
    findings = outcome.findings
    remarks = f"It was scored on {findings.experiment.tested_on}." if findings.experiment else ""
    files = partial(verbs.results, findings)
    return Fitted(outcome.models[name], findings.metrics, files, outcome.digest, remarks)


def _finished(out: str | Path | None, keys: dict[str, Any]) -> Fitted:
    if out is None or not keys.get("resume"):
        raise SystemExit(0)  # under torchrun, the first process has the result
    return Fitted.load(out, trust=True)  # its config is the one that this call gave
