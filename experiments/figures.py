"""Where an experiment saves its figure."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def parser_with_figure(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--figure", type=Path, default=Path(f"figures/{name}.png"))
    return parser


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")
