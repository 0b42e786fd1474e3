"""Hydra wants inner quotes around a value with an accent, a bracket or an equals sign."""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_ITEM = re.compile(r"[^\[\],]+")


def quoted(text: str) -> str:
    """`text` as one string in an override."""
    return QuotedString(text, Quote.single).with_quotes()


def readable(argument: str) -> str:
    """`argument`, with quotes added if it is an override that Hydra cannot read without them."""
    key, _, value = argument.partition("=")
    if (
        not value
        or key.startswith("-")
        or re.search(r"[\"{]|(^|[\[,])'", value)
        or _parses(argument)
    ):
        return argument
    # Item by item first, so that a list stays a list and a sweep a sweep.
    items = _ITEM.sub(lambda m: m[0] if _parses(f"k={m[0]}") else quoted(m[0].strip()), value)
    attempts = (f"{key}={text}" for text in (items, quoted(value))[: 1 if value[0] == "[" else 2])
    return next(filter(_parses, attempts), argument)


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        return False
    return True
