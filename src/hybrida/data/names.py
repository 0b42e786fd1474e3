"""What names mean: matching them as people spell them, and the conventional ones."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from cf_xarray.criteria import coordinate_criteria

from hybrida.core.errors import InputError

TIMES = ("time", "datetime", "date_time", "timestamp", "date", "valid_time")
COUNTERS = ("year", "month", "day", "hour", "sample", "step", "cycle", "t", "index")
PLACES = ("station", "site", "place", "location", "sensor", "buoy", "track", "platform", "id")
QUANTITIES = ("variable", "parameter", "quantity", "series")
VALUES = ("value", "values", "obs", "observation", "measurement")
DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
ERRORS = ("error", "err", "std", "sd", "stdev", "sigma", "uncertainty")
AXES = ("z", "lat", "y", "lon", "x")  # in the order in which a grid is stored

_SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon", "nav_lat": "lat"}
_SYNONYMS |= {"nav_lon": "lon", "depth": "z", "level": "z", "lev": "z", "yr": "year"}
_SYNONYMS |= dict.fromkeys(("pressure_level", "plev", "isobaricinhpa", "model_level"), "z")


def folded(name: Any) -> str:
    """`name` without its letter case, padding and Unicode spelling."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _without_unit(name: Any) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$", "", folded(name))


def meaning(name: Any) -> str:
    """The conventional form of `name`: "Latitude (deg)" gives "lat", "Station ID" "station"."""
    word = _without_unit(name).replace(" ", "_")
    word = re.sub(r"_(id|name|utc)$", "", word)
    return _SYNONYMS.get(word, word)


def role_of(variable: Any, name: str | None = None) -> str:
    """What a coordinate of xarray or netCDF4 measures: by its CF attributes, or else by `name`."""
    for role, axis in (("lat", "latitude"), ("lon", "longitude")):
        if _marked(variable, coordinate_criteria[axis], ("units", "standard_name")):
            return role
    if getattr(variable, "dims", None) == (variable.name,) and is_vertical(variable):
        return "z"
    return meaning(name or variable.name)


def is_vertical(variable: Any) -> bool:
    """Whether the CF attributes of a variable of xarray or netCDF4 make it a height or a depth."""
    criteria = {**coordinate_criteria["vertical"], "axis": ("Z",)}
    return _marked(variable, criteria, ("axis", "positive", "standard_name"))


def _marked(variable: Any, criteria: Mapping[str, Any], keys: Sequence[str]) -> bool:
    attrs = variable.attrs if hasattr(variable, "attrs") else variable.__dict__
    return any(folded(attrs.get(key)) in map(folded, criteria[key]) for key in keys)


def finder(among: Sequence[str], *, typed: bool = False) -> Callable[[Any], int | None]:
    """A look-up of a name's position: spelt exactly, or else the only one that folds the same.

    A name that a user `typed` may also lack the unit in brackets: "flow" finds "Flow (m3/s)".
    """
    exact = {name: index for index, name in enumerate(among)}
    loose: dict[str, int | None] = {}
    for spelling in (folded, _without_unit)[: 1 + typed]:
        found: dict[str, int | None] = {}
        for index, key in enumerate(map(spelling, among)):
            found[key] = None if key in found else index
        loose = found | loose
    return lambda name: exact[name] if name in exact else loose.get(folded(name))


def select(
    wanted: Iterable[Any], among: Sequence[str], option: str, group: str = "data."
) -> list[str]:
    """The names that the key `group + option` asks for, as the file spells them."""
    chosen, find = [], finder(among, typed=True)
    for name in wanted:
        if (index := find(name)) is None:
            raise InputError(f"{group}{option} names {name!r}, but there are only {some(among)}.")
        chosen.append(among[index])
    return list(dict.fromkeys(chosen))


def pair_errors(names: Sequence[str]) -> dict[str, str]:
    """Map each name `v` to a companion such as `v_std` or `v error`, where it has one."""
    spelling = {folded(name): name for name in names}
    pattern = re.compile(rf"(.+)[_ .-](?:{'|'.join(ERRORS)})")
    matches = ((pattern.fullmatch(folded(name)), name) for name in names)
    return {spelling[match[1]]: name for match, name in matches if match and match[1] in spelling}


def natural(text: str) -> list[Any]:
    """A key that sorts part_2 before part_10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", text))]


def without(names: Iterable[str], *groups: Iterable[str]) -> list[str]:
    """`names` in their order, less those in any of `groups`."""
    dropped = {name for group in groups for name in group}
    return [name for name in names if name not in dropped]


def some(names: Iterable[Any], limit: int = 8) -> str:
    """The first few of `names`, for a message."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest
