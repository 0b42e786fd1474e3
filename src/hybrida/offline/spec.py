"""What an update is to do. The fields are the keys of `hybrida update`."""

from dataclasses import asdict, dataclass, field
from operator import attrgetter
from pathlib import Path
from typing import Any

from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.data.options import ReadOptions

_NEEDED = {
    "members": "their NetCDF files, as in 'members=prior/*.nc'",
    "data.path": "the table of observations, as in data.path=obs.csv",
    "half_width": "half the distance in km that an observation reaches, as in half_width=200",
}
_OF_THIS_JOB = ("out", "resume", "overwrite", "device", "threads")


@dataclass(frozen=True)
class ObservationSpec:
    """The table at `path`. The fields from `variables` on are those of `ReadOptions`.

    Attributes:
        noise_std: One number, or {field: number}. None: the table's own errors.
        reject: Leaves out observations this many standard deviations from the members' mean.
    """

    path: Any = None
    noise_std: Any = None
    reject: float | None = None
    variables: Any = None
    value: Any = None
    error: Any = None
    missing: Any = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | bool | None = None
    names: Any = None

    def options(self) -> ReadOptions:
        """How to read the table."""
        own = ("path", "noise_std", "reject")
        return ReadOptions(**{key: value for key, value in vars(self).items() if key not in own})


@dataclass(frozen=True, kw_only=True)
class UpdateSpec:
    """One analysis of the files `members`, into the folder `out`. Distances are in km.

    Attributes:
        members: NetCDF files: a pattern such as 'prior/*.nc', a folder, or a list.
        variables: The fields to update. None: all that lie on a grid.
        grid: A file with the latitudes, longitudes, levels or masks that the members lack.
        sea: A mask that is zero on land, a list of them, or {field: mask}. False: none.
        land: The same for masks that are zero at sea.
        half_width: Of the Gaspari-Cohn taper. Observations reach twice as far.
        inflation: Of the members' spread, before the analysis.
        tile: Columns in one box of this side share an analysis.
        chunk: The numbers that are analysed at a time.
    """

    members: Any = None
    out: str = ""
    variables: Any = None
    grid: Any = None
    sea: Any = None
    land: Any = None
    half_width: Any = None
    inflation: float = 1.0
    tile: float | None = None
    chunk: Any = 8_000_000
    resume: bool = False
    overwrite: bool = False
    device: str = "cpu"
    threads: int | None = None
    data: ObservationSpec = field(default_factory=ObservationSpec)

    def __post_init__(self) -> None:
        for key, wanted in _NEEDED.items():
            if attrgetter(key)(self) is None:
                raise InputError(f"update needs {key}: {wanted}.")
        check_positive("half_width", self.half_width)
        check_positive("inflation", self.inflation)
        for key, value in (("tile", self.tile), ("data.reject", self.data.reject)):
            if value is not None:
                check_positive(key, value)
        if isinstance(self.chunk, float) and self.chunk % 1 == 0:  # as in 1e7
            object.__setattr__(self, "chunk", int(self.chunk))
        check_count("chunk", self.chunk)

    def decisive(self) -> dict[str, Any]:
        """The values that the work in progress depends on."""
        return {key: value for key, value in asdict(self).items() if key not in _OF_THIS_JOB}


def path_of(value: Any) -> Path:
    """A key's value as a path. A name such as 2024 may come as a number."""
    return Path(str(value)).expanduser()
