"""How an experiment prints its tables and saves its figure."""

import argparse
from collections.abc import Iterable, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from jaxrisk.numerics.printing import as_text


def parser_with_figure(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--figure", type=Path, default=Path(f"figures/{name}.png"))
    return parser


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")


def print_table(title: str, header: Iterable, rows: Mapping, style: str = ".4f") -> None:
    shown = lambda x: "" if x is None else f"{float(x):{style}}"
    cells = [[str(name), *map(shown, row)] for name, row in rows.items()]
    print(f"\n{as_text(['', *header], cells, title)}")
