"""Small tables, as text for a terminal and as HTML for a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from html import escape

import numpy as np

Cells = Sequence[str]


def as_text(header: Cells, rows: Sequence[Cells], caption: str = "") -> str:
    """The first column is set left, and the others right."""
    first, *widths = (max(map(len, column)) for column in zip(header, *rows, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])
        for name, *cells in [header, *rows]
    ]
    return "\n".join([caption, *lines] if caption else lines)


def as_html(header: Cells, rows: Sequence[Cells], caption: str = "") -> str:
    def line(cells: Cells, tag: str) -> str:
        rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
        return f"<tr><th>{escape(cells[0])}</th>{rest}</tr>"

    title = (
        f"<caption>{'<br>'.join(map(escape, caption.splitlines()))}</caption>" if caption else ""
    )
    body = "".join(line(row, "td") for row in rows)
    return f"<table>{title}<thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"


class Tabular(ABC):
    """A result that prints as a table."""

    @abstractmethod
    def _table(self) -> tuple[Cells, Sequence[Cells], str]:
        """Its header, its rows and its caption."""

    def __repr__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())


def show_amounts(values: np.ndarray) -> np.ndarray:
    """Numbers as text, with the decimals that give the largest six digits. NaN is blank."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1
    style = f",.{max(5 - int(np.floor(np.log10(largest))), 0)}f" if 1e-4 < largest < 1e15 else ".5e"
    return np.vectorize(lambda x: "" if np.isnan(x) else format(x, style), [object])(values)


def lines_as_html(
    lines: Sequence[Hashable], title: str, cells: Iterable[object], caption: str
) -> str:
    """One cell for each line, of which a long list shows only its ends."""
    rows = [[str(line), cell] for line, cell in zip(lines, cells, strict=True)]
    return as_html(
        ["line", title], rows if len(rows) <= 20 else [*rows[:15], ["...", ""], *rows[-3:]], caption
    )
