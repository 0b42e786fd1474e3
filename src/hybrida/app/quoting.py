"""Inner quotes for the values that Hydra would refuse, or would turn from text into numbers."""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_ITEM = re.compile(r"[^\[\],]+")
_TEXT = re.compile(
    r"out|run|name|members|variables|hydra\.sweep\.dir|tracker\.(project|entity|group|name|tags)"
    r"|data\.(path|inputs_path|sample|sheet|date_format|episode|inputs|angles|names|variables)"
)
_TEXT_OR_FALSE = re.compile(r"data\.(time|place|value|error)")


def as_typed(argument: str) -> str:
    """`argument`, so that a name such as 2024_01_15, 0.10 or 007 stays the text that it is."""
    key, _, value = argument.partition("=")
    may_be_false = _TEXT_OR_FALSE.fullmatch(key.lstrip("+"))
    if not (may_be_false or _TEXT.fullmatch(key.lstrip("+"))) or re.search(r"[\"'{(]", value):
        return argument

    def kept(item: re.Match[str]) -> str:
        text = item[0].strip()
        if not _parses(f"k={text}"):
            return item[0]
        read = OverridesParser.create().parse_override(f"k={text}").value()
        is_word = read is None or (isinstance(read, bool) and may_be_false)
        changed = isinstance(read, float) or (not isinstance(read, str) and str(read) != text)
        return quoted(text) if changed and (not is_word or value.startswith("[")) else item[0]

    return f"{key}={_ITEM.sub(kept, value)}" if value else argument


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
