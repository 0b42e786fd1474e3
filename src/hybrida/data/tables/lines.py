"""Turn the bytes of a text file into lines, and a line into cells."""

import codecs
import csv
import re

from hybrida.core.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {
    0xDC00 + b: bytes([b]).decode("cp1252", "backslashreplace") for b in range(128, 256)
}
_COMMENT = re.compile(r"""\s*"?(#(?!N/A|NA\b|DIV/0|VALUE!|NUM!|REF!)|%|//|!|```)""")


def decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text of a file, and a note if its encoding had to be assumed."""
    head, notes = raw[:2000], []
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"data.encoding={encoding} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding:
            raise InputError(f"Line {line} is not {encoding} text. Set data.encoding.") from None
        # Code pages agree on digits, so only the spelling of names is at stake.
        text = raw.decode(errors="surrogateescape").translate(_STRAY_BYTES)
        notes = [f"line {line} is not UTF-8: read as cp1252; set data.encoding if names look wrong"]
    if len(re.findall(r"[\x00-\x08]", text[:2000])) > len(text[:2000]) / 100:
        raise InputError("This is not a text table, xlsx, NetCDF or .npy file. Convert it to one.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\x00", ""), notes


def split_lines(text: str) -> list[str]:
    """One row a line. A quoted line break joins its row, and leaves a comment to keep the count."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n").split("\n")
    if '"' in text:
        odd = [i for i, line in enumerate(lines) if line.count('"') % 2 and not is_comment(line)]
        for first, last in zip(odd[::2], odd[1::2], strict=False):
            if re.search(r'(^|[,;\t|])"[^"]*$', lines[first]):
                joined = " ".join(lines[first : last + 1])
                lines[first : last + 1] = [joined, *["#"] * (last - first)]
    return lines


def is_comment(line: str) -> bool:
    """Whether `line` starts with a comment sign, as opposed to a spreadsheet's #N/A."""
    return bool(_COMMENT.match(line))


def split_cells(line: str, delimiter: str) -> list[str]:
    """The cells of `line`, without padding or quotes. A space stands for any whitespace."""
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"Cannot split {line[:40]!r} into columns: {error}.") from None
    return [cell.strip() for cell in cells] or [""]
