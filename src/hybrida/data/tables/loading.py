"""From a file of text, or a workbook, to its table."""

import bz2
import gzip
import io
import lzma
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.files import format_of, members, require_package
from hybrida.data.names import select, some
from hybrida.data.options import ReadOptions, listed
from hybrida.data.tables.lines import decode
from hybrida.data.tables.text import TextTable, parse_table


def load_table(path: Path, options: ReadOptions) -> TextTable:
    """The table in a text file, which may be compressed, or in a workbook."""
    if (kind := format_of(path)) == "xls":
        raise InputError("This is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    if kind == "xlsx":
        return parse_table(_sheet_as_text(path, options), replace(options, delimiter=","))
    if kind in ("Parquet", "GRIB"):
        raise InputError(
            f"This is a {kind} file. Open it with pandas or xarray, and pass that object or save "
            "it as CSV or NetCDF."
        )
    content = (zipfile.Path(path, members(path)[0]) if kind == "zip" else path).read_bytes()
    unpack: Any = {"gzip": gzip, "bz2": bz2, "lzma": lzma}.get(kind)
    if unpack:
        content = unpack.open(io.BytesIO(content)).read()
    text, notes = decode(content, options.encoding)
    table = parse_table(text, options)
    return replace(table, notes=[*notes, *table.notes])


def _sheet_as_text(path: Path, options: ReadOptions) -> str:
    """A sheet as CSV, line for row, so that titles and headers are found as in any table."""
    require_package("openpyxl", "excel")
    try:
        book = pd.ExcelFile(path, engine="openpyxl")
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise InputError(
            "This archive is no readable workbook. Unpack it, or save it again."
        ) from None
    with book:
        names = select(listed(options.sheet), book.sheet_names, "sheet") or book.sheet_names
        sheets = {
            name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
            for name in names
        }
    filled = [name for name, sheet in sheets.items() if not sheet.empty]
    if len(filled) > 1:  # a sheet of remarks has no numbers
        numeric = [
            n for n in filled if sheets[n].map(lambda x: isinstance(x, int | float)).any(axis=None)
        ]
        if len(filled := numeric or filled) > 1:
            raise InputError(f"The sheets {some(filled)} all hold data. Set data.sheet to one.")
    sheet = sheets[(filled or names)[0]].replace(r"\s*\n\s*", " ", regex=True)
    return sheet.to_csv(header=False, index=False)
