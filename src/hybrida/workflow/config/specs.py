"""Every config key, with its type, its default and its meaning."""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import torch

from hybrida.core.errors import InputError, check_choice, check_count
from hybrida.data import ReadOptions
from hybrida.learning import Recipe
from hybrida.workflow.config.build import Node, build

Numbers = float | list[float]
Tree = dict[str, Any]
"""A spec as plain values, as config.yaml holds it."""


@dataclass(frozen=True)
class DataSpec(ReadOptions):
    """The observations. The keys of `hd.data.ReadOptions` say how to read them.

    Attributes:
        path: The file. From Python, also a DataFrame or a Dataset.
        sample: A file that ships with hybrida: laser or nile.
        benchmark: Read `path` as the publisher's file of tanks, silverbox, well or enso.
        noise_std: One number, or one for each variable. None: the twin's, the file's, or learned.
        train_rows: Later rows are kept for testing. None: a fifth for compare, none for train.
        grid: The state's grid, for stations off it: {x: [first, last, count]}. None: the run's.
        reject: Observations this many standard deviations from their forecast are rejected.
        block: The rows that are assimilated between checkpoints. None: 1000, or fewer if large.
    """

    path: str | None = None
    sample: str | None = None
    benchmark: str | None = None
    noise_std: Numbers | None = None
    train_rows: int | None = None
    grid: dict[str, list[float]] | None = None
    reject: float | None = None
    block: int | None = None


@dataclass(frozen=True)
class TwinSpec:
    """The simulated observations that are used when there is no file.

    Attributes:
        truth: A model other than the physical one; its first variables are observed.
        times: The rows of the training record.
        noise_std: The observation error, unless `data.noise_std` is set.
        observed: The share of the variables that is seen, drawn afresh at each time.
        model_noise: The truth's model noise: any covariance.
        start_mean, start_std: The distribution of the first state.
        spin_up: The rows that are dropped after it.
        test_runs, test_times: How many independent records are scored, and their rows.
        inputs: How many inputs drive the model. Each is a random series with mean zero.
        input_std, input_memory: Their spread, and the rows over which they stay correlated.
        lyapunov: The leading exponent, to give valid time in Lyapunov times.
    """

    truth: Node = None
    times: int = 2000
    noise_std: Numbers = 1.0
    observed: float = 1.0
    model_noise: Node = None
    start_mean: Numbers = 0.0
    start_std: float = 1.0
    spin_up: int = 200
    test_runs: int = 8
    test_times: int = 1000
    inputs: int = 0
    input_std: float = 1.0
    input_memory: float = 10.0
    lyapunov: float | None = None


@dataclass(frozen=True)
class SystemSpec:
    """The state-space model around the dynamics.

    Attributes:
        ring: Whether the variables lie on a circle.
        hidden: State variables beyond the observed ones.
        observe: An observation operator. None: the state's first variables.
        n: The state's size under such an operator.
        mean, std: The state's climate. None: that of the observations.
        form: Of the surrogate: tendency or step. On uneven times, tendency unless you set it.
        substeps: Its integration steps from one row to the next.
        noise: Of the model: diagonal, dense, stationary, or any covariance by `_target_`.
        noise_share: Its first standard deviation, over the state's.
        noise_length: Its first correlation length in cells, if stationary.
        obs_noise_share: The first guess at an unknown observation error, over the data's spread.
        season: The cycles of each column's mean: year, day or numbers of rows. auto takes the year
            and the day if the record resolves them.
        harmonics: How many of each cycle.
        trend: The degree of each column's trend: 0 for none, 1 for a line.
        error: Whether observations correct only an autoregressive error that is added to a free
            simulation, and not the state. learner=simulation implies this.
        stochastic: Whether a model of your own draws random numbers on purpose.
        choose: Whether a ladder of models is tried on a table, in place of the surrogate. Setting
            any other key of the model or of its training, but `season`, turns this off.
    """

    ring: bool = False
    hidden: int = 0
    observe: Node = None
    n: int | None = None
    mean: Numbers | None = None
    std: Numbers | None = None
    form: str = "tendency"
    substeps: int = 1
    noise: Node = "diagonal"
    noise_share: float = 0.3
    noise_length: Numbers = 3.0
    obs_noise_share: float = 0.3
    season: str | float | list[str | float] = field(default_factory=list)
    harmonics: int = 2
    trend: int = 0
    error: bool = False
    stochastic: bool = False
    choose: bool = False


@dataclass(frozen=True)
class TuningSpec:
    """The settings that all methods share, and the search for better ones.

    Attributes:
        filter: The method that the enkf learner trains through.
        members, inflation, half_width: Of an ensemble, and of its localisation.
        window: The rows in a window.
        background_var: Of a variational method. None: a twentieth of the state's variance.
        search: What is searched on the observations after training.
        rows: The search scores at most this many rows. None: the held-out ones, at least 200.
    """

    filter: Node = "etkf"
    members: int = 20
    inflation: float = 1.0
    half_width: Numbers | None = None
    window: int = 4
    background_var: Numbers | None = None
    search: list[str] = field(
        default_factory=lambda: ["model_noise", "obs_noise", "inflation", "background_var"]
    )
    rows: int | None = 2000


@dataclass(frozen=True)
class CompareSpec:
    """What is compared, and how it is scored.

    Attributes:
        models: Each is a surrogate, a learner, a baseline or an entry of `variants`.
        methods: Further methods, beside `method`.
        seeds: None: only `seed`.
        burn_in: The rows that are assimilated before the scoring starts.
        leads: The rows of each scored forecast. If you set only `horizon`, it is that.
        simulate: Also score a free simulation, after seeing so many of each test's first rows.
        climate: The rows of free run for the long-run scores of a twin. 0 leaves them out.
        order: Of the autoregression.
        variants: The keys that each name in `models` changes.
    """

    models: list[str] = field(
        default_factory=lambda: ["physical", "learned", "naive", "persistence", "autoregression"]
    )
    methods: list[str] = field(default_factory=list)
    seeds: list[int] | None = None
    burn_in: int = 50
    leads: int = 20
    simulate: int | None = None
    climate: int = 0
    order: int = 25
    variants: dict[str, Tree] = field(
        default_factory=lambda: {
            "physical": {"surrogate": "physical", "learner": None},
            "learned": {},
            "persistence": {"surrogate": "persistence", "learner": None},
        }
    )


@dataclass(frozen=True)
class TrackerSpec:
    """The wandb run of a command.

    Attributes:
        mode: offline, online or disabled.
        project, entity, name, tags: As wandb has them. Its environment variables fill in the rest.
        group: None: a sweep's folder name.
    """

    mode: str = "${oc.env:WANDB_MODE,offline}"
    project: str = "${oc.env:WANDB_PROJECT,hybrida}"
    name: str | None = None
    entity: str | None = None
    group: str | None = None
    tags: list[str] = field(default_factory=list)


SECTIONS: dict[str, Any] = {
    "data": DataSpec,
    "twin": TwinSpec,
    "system": SystemSpec,
    "tuning": TuningSpec,
    "training": Recipe,
    "compare": CompareSpec,
    "tracker": TrackerSpec,
}


@dataclass(frozen=True, eq=False)
class Spec:
    """One job. In its nodes only references to `tuning` stay open, since a search moves those.

    Attributes:
        name: Of the report and the wandb run.
        seed: Fixes every random number.
        out: The folder to write. The command's default is a dated one under outputs/.
        run: The folder of a trained run, for assimilate, forecast and hindcast.
        horizon: The rows to forecast; None takes the run's, or else 10. In training, how far ahead
            the model is meant to be used, which shapes its loss and sizes its error bars.
        resume, overwrite: What to do about earlier work in `out`.
        trust: Lets a stored run name code outside hybrida.
        device, dtype: As torch names them.
        threads: None: one for small states, where more only slow each other, else all.
        compile: true, false, or auto: where a filter has cycles enough to repay the compiling.
        model: The physical model, if there is one.
        surrogate, learner: What is learned, and how.
        method: What assimilates. None: the learner's own, or the one that the run was trained for.
        trainer: Options of Lightning's `Trainer`.
        objects: The user's own modules, by role. A node names one as {_object_: role}.
    """

    name: str = "run"
    seed: int = 0
    out: str | None = None
    run: str | None = None
    horizon: int | None = None
    resume: bool = False
    overwrite: bool = False
    trust: bool = False
    device: str = "cpu"
    dtype: str = "float32"
    threads: int | None = None
    compile: bool | str = "auto"
    model: Node = None
    method: Node = None
    data: DataSpec = field(default_factory=DataSpec)
    twin: TwinSpec = field(default_factory=TwinSpec)
    system: SystemSpec = field(default_factory=SystemSpec)
    tuning: TuningSpec = field(default_factory=TuningSpec)
    training: Recipe = field(default_factory=Recipe)
    compare: CompareSpec = field(default_factory=CompareSpec)
    tracker: TrackerSpec = field(default_factory=TrackerSpec)
    surrogate: Node = None
    learner: Node = None
    trainer: Node = None
    objects: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        if self.horizon is not None:
            check_count("horizon", self.horizon)
        check_choice("dtype", self.dtype, ("float32", "float64"))
        if not isinstance(self.compile, bool) and self.compile != "auto":
            raise InputError(f"compile must be true, false or auto, not {self.compile!r}.")

    @classmethod
    def of(cls, tree: Tree, objects: Mapping[str, Any] | None = None) -> "Spec":
        """From plain values. A key that `tree` lacks, as an older run's may, gets its default."""
        check_keys(tree, cls)
        sections = {name: SECTIONS[name](**tree[name]) for name in tree.keys() & SECTIONS}
        return cls(**tree | sections, objects=objects or {})

    def tree(self) -> Tree:
        """As plain values. Data that were given in memory become a mark such as <DataFrame>."""
        return {key: _plain(value) for key, value in vars(self).items() if key != "objects"}

    def build(self, node: Node, tuning: TuningSpec | None = None, **context: Any) -> Any:
        """The object that `node` describes. See `build`."""
        return build(node, vars(tuning or self.tuning), context, self.objects)

    @property
    def is_twin(self) -> bool:
        """Whether the observations are simulated."""
        return self.data.path is None and not (self.data.sample or self.data.benchmark)

    @property
    def like(self) -> torch.Tensor:
        """An empty tensor of the job's dtype, on its device."""
        return torch.empty(0, dtype=getattr(torch, self.dtype), device=self.device)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple(SECTIONS.values())):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"


def keys_of(kind: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted name and the type of each key of the spec class `kind`."""
    for each in fields(kind):
        if each.name != "objects":
            yield prefix + each.name, each.type
        if hasattr(each.type, "__dataclass_fields__"):
            yield from keys_of(each.type, f"{each.name}.")


def check_keys(tree: Tree, kind: Any) -> None:
    """Refuse a key of `tree` that the spec class `kind` does not have."""
    known = dict(keys_of(kind))
    for key, value in tree.items():
        is_section = hasattr(known.get(key), "__dataclass_fields__")
        if is_section and not isinstance(value, dict):
            raise InputError(f"{key} is a group of keys: set one, as in {key}.KEY=VALUE.")
        for name in [f"{key}.{each}" for each in value] if is_section else [key]:
            if name not in known:
                raise InputError(unknown_key(name, kind))


def unknown_key(key: str, kind: Any = Spec) -> str:
    """What to tell a user who has set `key`, which the spec class `kind` does not have."""
    group, _, rest = key.partition(".")
    if kind is Spec and group in ("method", "model") and rest:
        return f"There is no config key {key}. Choose {group}=NAME; --cfg job then shows its keys."
    known = [*dict(keys_of(kind)), *["experiment"] * (kind is Spec)]
    close = [name for name in known if name.endswith(f".{key}")]
    close = close or difflib.get_close_matches(key, known, n=2)
    hint = f"Did you mean {' or '.join(close)}?" if close else "--cfg job shows every key."
    return f"There is no config key {key}. {hint}"
