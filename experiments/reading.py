"""A CSV file as a spreadsheet saves it. What could be read in two ways is refused."""

import csv
from pathlib import Path

import pandas as pd

_NUMBERS = {  # by their decimal mark, with or without marks between thousands
    ".": r"[-+]?(\d*|[1-9]\d{0,2}([, '\xa0\u202f]\d{3})+)(\.\d*)?([eE][-+]?\d+)?",
    ",": r"[-+]?(\d*|[1-9]\d{0,2}([. '\xa0\u202f]\d{3})+)(,\d*)?([eE][-+]?\d+)?",
}


def read_text(path: Path, needed: list[str]) -> pd.DataFrame:
    """Every cell as text, with the `needed` columns under these names whatever their case."""
    options = {"dtype": str, "keep_default_na": False, "index_col": False, "engine": "python"}
    try:
        table = pd.read_csv(path, sep=None, encoding="utf-8-sig", on_bad_lines="error", **options)
        header = path.read_text(encoding="utf-8-sig").lstrip().partition("\n")[0]
    except (UnicodeDecodeError, csv.Error) as error:
        raise ValueError(f"not a CSV file in UTF-8 ({error}); save it as one") from error
    usual = {name.casefold(): name for name in needed}
    table = table.rename(columns=lambda name: usual.get(name.strip().casefold(), name.strip()))
    table = table.fillna("").map(str.strip)
    table = table[(table != "").any(axis=1)]
    if missing := [name for name in needed if name not in table]:
        raise ValueError(f"no column {', '.join(missing)}; the columns are {list(table)}")
    if table.empty:
        raise ValueError("the table has no rows")
    table.attrs["has_commas"] = not set(header) & set(";\t")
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
