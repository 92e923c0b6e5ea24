"""A CSV file as a spreadsheet saves it. What could be read in two ways is refused."""

import csv
import io
import re
from pathlib import Path
from unicodedata import normalize

import pandas as pd

_SPACES = " '\xa0\u202f"  # as characters, since Arrow's patterns have no escape for them
_NUMBERS = {  # by their decimal mark, with or without marks between thousands
    ".": rf"[-+]?(\d*|[1-9]\d{{0,2}}([,{_SPACES}]\d{{3}})+)(\.\d*)?([eE][-+]?\d+)?",
    ",": rf"[-+]?(\d*|[1-9]\d{{0,2}}([.{_SPACES}]\d{{3}})+)(,\d*)?([eE][-+]?\d+)?",
}


def read_text(path: Path, needed: list[str]) -> pd.DataFrame:
    """Every cell as text, with the `needed` columns under these names whatever their case."""
    usual = {name.casefold(): name for name in needed}
    try:
        # Excel may name the separator on a line of its own, and keeps rows that are blank.
        text = re.sub(r'\A("?sep=."?)?([,;\s]*\n)?', "", path.read_text(encoding="utf-8-sig"))
        rows = lambda mark, **how: csv.reader(io.StringIO(text), delimiter=mark, **how)
        as_usual = lambda cell: usual.get(cell.strip().casefold(), cell.strip())
        named = lambda mark: list(map(as_usual, next(rows(mark), [])))
        mark = max(",;\t|", key=lambda mark: (len({*named(mark)} & {*needed}), len(named(mark))))
        header = named(mark)
        table = pd.DataFrame([dict(enumerate(row)) for row in rows(mark, strict=True)])
    except (UnicodeDecodeError, csv.Error) as error:
        raise ValueError(f"not a CSV file in UTF-8 ({error}); save it as one") from error
    if missing := [name for name in needed if name not in header]:
        raise ValueError(f"no column {', '.join(missing)}; the columns are {header}")
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise ValueError(f"two columns are named {twice[0]!r}")
    table = table[1:].reset_index(drop=True).fillna("").map(lambda x: normalize("NFC", x.strip()))
    if (is_long := (table.iloc[:, len(header) :] != "").any(axis=1)).any():
        raise ValueError(
            f"data row {is_long.argmax() + 1} has more fields than the header; put quotes around "
            f"any that has a {mark!r} in it"
        )
    table = table.iloc[:, : len(header)].set_axis(header, axis=1)
    table = table.loc[(table != "").any(axis=1), table.columns != ""].astype(str)
    if table.empty:
        raise ValueError("the table has no rows")
    table.attrs["has_commas"] = mark == ","
    return table


def check(column: pd.Series, is_good: pd.Series, wanted: str) -> None:
    if not is_good.all():
        row = is_good.idxmin()
        got = repr(column[row]) if column[row] else "a missing value"
        raise ValueError(f"{column.name!r} must be {wanted}, got {got} in data row {row + 1}")


def amounts(table: pd.DataFrame) -> pd.DataFrame:
    """These columns as numbers, zero or more. They must all have the same decimal mark."""

    def read(column: pd.Series, mark: str) -> pd.Series:
        plain = column.str.replace(rf"[^-+\deE{mark}]", "", regex=True).str.replace(mark, ".")
        return pd.to_numeric(plain.where(column.str.fullmatch(_NUMBERS[mark])), errors="coerce")

    by_point, by_comma = (table.apply(read, mark=mark).astype(float) for mark in ".,")
    is_read = by_point.notna(), by_comma.notna()
    if table.attrs["has_commas"]:  # a point is then a decimal mark, and a quoted comma may be one
        by_comma = by_comma.where(table.map(lambda cell: "," in cell), by_point)
    elif is_read[1].sum(axis=None) > is_read[0].sum(axis=None):
        by_point = by_comma
    for name in table:
        if all(x.all(axis=None) for x in is_read):
            wanted = "clear of marks between thousands, since this one could also be a decimal mark"
            check(table[name], by_point[name] == by_comma[name], wanted)
        check(table[name], by_point[name].between(0, 1e300), "a number, zero or more")
    return by_point


def years(column: pd.Series) -> pd.Series:
    """Those of dates in any order of day and month, which need not then be told apart."""
    digits = pd.to_datetime(column.where(column.str.len() == 8), format="%Y%m%d", errors="coerce")
    written = pd.to_numeric(column.str.extract(r"(?<![\d:])(\d{4})(?![\d:])")[0])
    found = digits.dt.year.fillna(written)
    check(column, found.between(1600, 2400), "a year of four digits, or a date with one")
    return found.astype(int)
