"""Small tables, as text for a terminal and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape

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
