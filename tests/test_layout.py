import re
from pathlib import Path

import jaxrisk

FOLDERS = [
    *("programs", "numerics", "distributions", "lattice", "copulas", "models"),
    *("arrivals", "engines", "risk", "fitting"),
]


def test_each_folder_imports_only_from_those_above_it():
    for place, folder in enumerate(FOLDERS):
        for file in (Path(jaxrisk.__file__).parent / folder).glob("*.py"):
            text = file.read_text(encoding="utf-8")
            imported = re.findall(r"^\s*from jaxrisk\.(\w+)", text, re.MULTILINE)
            assert set(imported) <= set(FOLDERS[: place + 1]), file
