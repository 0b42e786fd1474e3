"""A table as people really save it reads like the clean one, or says what is ambiguous."""

import gzip
import importlib.util

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hybrida import InputError
from hybrida.data import read

nan = np.nan
CLEAN = "date,débit,level\n2021-03-12,1200.5,-1.25\n2021-03-13,,2\n2021-03-15,980,3.5\n"
VALUES = [[1200.5, -1.25], [nan, 2], [nan, nan], [980, 3.5]]
DAYS = np.arange("2021-03-12", "2021-03-16", dtype="M8[D]")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(form):
    return HEADER + "".join(pd.Timestamp(row[:10]).strftime(form) + row[10:] for row in ROWS)


SPELLINGS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "one cp1252 byte in UTF-8": "# °C\n".encode() + CLEAN.encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",,", ",NaN,").replace(",", "   "),
    "decimal commas": GERMAN,
    "decimal commas between spaces": GERMAN.replace(";;", ";NA;").replace(";", " "),
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "minus sign": CLEAN.replace("-1.25", "\u22121.25"),
    "fortran": CLEAN.replace("1200.5", "1.2005D+03"),
    "quotes": "".join('"' + row.replace(",", '","') + '"\n' for row in CLEAN.splitlines()),
    "padding": CLEAN.replace(",", " , ").replace("date", " DATE"),
    "comments": f"# gauge 4, 2021\n{HEADER}% checked\n{ROWS[0]}# 1,2,3\n{ROWS[1]}{ROWS[2]}",
    "remark": CLEAN.replace("3.5", "3.5  # a guess, really"),
    "commented header": "# " + CLEAN,
    "title": "River gauge 4, spring\nExported,2024-01-31,\n\n" + CLEAN,
    "long preamble": "Some words.\n" * 150 + GERMAN,
    "excel's sep line": "sep=;\n" + GERMAN,
    "footer": CLEAN + "Total,2180.5,4.25\nSource: the river board\n",
    "blank rows": f"\n{HEADER}\n{ROWS[0]},,\n  \n{ROWS[1]}{ROWS[2]}\n\n",
    "margins": "".join(f",{row},\n" for row in CLEAN.splitlines()),
    "row numbers": "," + HEADER + "".join(f"{i},{row}" for i, row in enumerate(ROWS)),
    "row numbers from R": HEADER + "".join(f'"{i}",{row}' for i, row in enumerate(ROWS)),
    "dashes for units": HEADER + ",-,-\n" + "".join(ROWS),
    "a column of remarks": CLEAN.replace("level", "level,note").replace(
        ",2\n", ',2,"ice,\nthin"\n'
    ),
    "unsorted": HEADER + "".join(ROWS[::-1]),
    "unnamed dates": CLEAN.removeprefix("date"),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "null", "#N/A", "-", "?")},
    **{
        form: dated(form)
        for form in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m-%Y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d"),
            *("%d %b %Y", "%d-%b-%y", '"%B %d, %Y"', "%Y年%m月%d日", "%d.%m.%Y 00:00"),
            *("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 02:00+02:00", "%m/%d/%Y 12:00 AM", "%a %b %d %X %Y"),
        )
    },
    "date in parts": dated("%Y,%m,%d").replace("date", "Year,Month,Day"),
    "date and clock": dated("%Y-%m-%d,00:00").replace("date", "date,time"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_does_not_change_the_result(read_text, spelling):
    record = read_text(SPELLINGS[spelling])
    assert record.names == ("débit", "level")
    assert_array_equal(record.values, VALUES)
    assert_array_equal(record.times, DAYS)


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (CLEAN.replace(",,", ",-9999,"), r"-9999 at line 3.*missing=\[-9999\]", {"missing": -9999}),
        (CLEAN.replace(",,", ",1e20,"), r"1e\+20 at line 3", {"missing": [1e20]}),
        (CLEAN.replace(",,", ",inf,"), "infinite at line 3", {"missing": ["inf"]}),
        (CLEAN.replace(",,", ",frozen,"), "'frozen'.*line 3.*data.missing", {"missing": "frozen"}),
        (CLEAN + "2021-03-15,1,1\n", "line 4 and line 5.*data.duplicates", {"duplicates": "first"}),
        (dated("%y/%m/%d"), "line 2.*data.date_format", {"date_format": "%y/%m/%d"}),
        (CLEAN.replace("level", "débit"), "data.names", {"names": ["date", "a", "b"]}),
        ("Some words.\n" * 300 + CLEAN, "data.header", {"header": 301}),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_ambiguity_names_the_place_and_the_option_settles_it(read_text, text, message, options):
    with pytest.raises(InputError, match=f"obs.csv: .*{message}"):
        read_text(text)
    record = read_text(text, **options)
    assert_array_equal(record.values, VALUES)
    assert_array_equal(record.times, DAYS)


def test_day_or_month_first_is_never_guessed(read_text):
    text = "date,x\n01/02/2024,1\n01/03/2024,2\n01/04/2024,3\n"
    with pytest.raises(InputError, match=r"'01/02/2024' at line 2.*data.day_first=true"):
        read_text(text)
    assert read_text(text, day_first=True).times[1] == np.datetime64("2024-03-01")
    assert read_text(text, day_first=False).times[1] == np.datetime64("2024-01-03")


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("t;x\n0;1.120\n1;963\n", [[1.12], [963]], [[1120], [963]]),
        ('t,x\n0,"1,120"\n1,963\n', [[1120], [963]], [[1.12], [963]]),
        ("1,5\n1,25\n", [[1, 5], [1, 25]], [[1.5], [1.25]]),
    ],
)
def test_decimal_mark_is_never_guessed(read_text, text, point, comma):
    with pytest.raises(InputError, match=r"data\.decimal"):
        read_text(text)
    assert_array_equal(read_text(text, decimal="point").values, point)
    assert_array_equal(read_text(text, decimal="comma").values, comma)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("t,x\n", "no rows of numbers"),
        (bytes(range(256)), "not a text table"),
        ("t,x\n0,about 6\n1,2\n2,3\n", "'about 6' in column 'x' at line 2"),
        ("x\nabout 6\n2\n3\n", "'about 6' in column 'x' at line 2"),
        ("t,x\n0,6 m\n1,2 m\n", "'6 m' in column 'x' at line 2"),
        ("t,x\n0,1\n1,2,3\n2,3\n", "Line 3 has 3 columns"),
        ("t x y\n0 1 2\n1 2\n2 3 4\n", "Line 3 has 2 columns"),
        ('t,x\n0,1\n1,"2\n2,3\n3,4\n', "quote is left open at line 3"),
        ("t,x\n0,1\n,2\n2,3\n", "time is missing at line 3"),
        ("date,x\n1 Mai 2020,1\n2 Mai 2020,2\n", "'1 Mai 2020' at line 2"),
        (CLEAN.replace("03-13", "02-30"), "'2021-02-30' at line 3"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_broken_table_is_refused_with_its_line(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text)


def test_another_code_page_is_reported_and_can_be_named(read_text):
    raw = "t,расход\n0,1\n1,2\n".encode("cp1251")
    assert "data.encoding" in read_text(raw).summary()
    assert read_text(raw, encoding="cp1251").names == ("расход",)


def test_no_header(read_text):
    record = read_text("".join(ROWS))
    assert record.names == ("column2", "column3")
    assert_array_equal(record.values, VALUES)
    assert read_text("".join(ROWS), names=["day", "a", "b"]).names == ("a", "b")
    assert_array_equal(read_text("nan nan\n1 7\n5 2\n").values, [[nan, nan], [1, 7], [5, 2]])


@pytest.mark.parametrize("header", ["time,0,1", ",0,1"])
def test_columns_named_by_number(read_text, header):
    record = read_text(f"{header}\n0,1.5,2\n1,3,4\n")
    assert record.names == ("0", "1")
    assert_array_equal(record.values, [[1.5, 2], [3, 4]])


def test_a_row_of_units_is_kept(read_text):
    assert read_text(HEADER + "UTC,m3/s,(m)\n" + "".join(ROWS)).units == ("m3/s", "m")


def test_blank_lines_in_a_single_column_can_be_gaps(read_text):
    assert "data.missing=blank" in read_text("x\n1\n\n3\n").summary()
    assert_array_equal(read_text("x\n1\n\n3\n", missing="blank").values, [[1], [nan], [3]])


def test_a_sentinel_is_real_among_its_like_or_when_the_user_says_so(read_text):
    assert read_text("p\n999\n1013\n1020\n").values[0, 0] == 999
    assert read_text("x\n-9999\n1\n2\n", missing=[]).values[0, 0] == -9999


def test_workbook(tmp_path, monkeypatch):
    pytest.importorskip("openpyxl")
    path, frame = tmp_path / "obs.xlsx", pd.DataFrame(VALUES, DAYS, ["a", "b"])
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["words"]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="north", startrow=2, startcol=1)
    assert read(path).digest() == read(frame).digest()
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * frame).to_excel(book, sheet_name="south")
    with pytest.raises(InputError, match=r"north, south.*data.sheet"):
        read(path)
    assert read(path, sheet="South").values[0, 0] == 2401
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'pip install ".\[excel\]"'):
        read(path)


def test_mistakes_in_the_call(tmp_path, read_text):
    with pytest.raises(InputError, match=r"absent.csv: There is no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read(tmp_path)
    for options, message in [
        ({"dayfirst": True}, "try day_first"),
        ({"duplicates": "sum"}, "'mean' or 'first' or 'last'"),
        ({"variables": ["flow"]}, "'flow', but there are only date, débit, level"),
        ({"encoding": "klingon"}, "not a known encoding"),
        ({"step": 2}, "a duration such as"),
        ({"names": ["a"]}, "1 names for 3 columns"),
    ]:
        with pytest.raises(InputError, match=message):
            read_text(CLEAN, **options)
