import ast
import graphlib
import re
from pathlib import Path

import pytest

import jaxrisk

FOLDERS = [
    *("programs", "numerics", "distributions", "lattice", "copulas", "models"),
    *("arrivals", "losses", "storage", "engines", "risk", "fitting", "decisions", "plot"),
]


def test_each_folder_imports_only_from_those_above_it():
    for place, folder in enumerate(FOLDERS):
        for file in (Path(jaxrisk.__file__).parent / folder).rglob("*.py"):
            text = file.read_text(encoding="utf-8")
            imported = re.findall(r"^\s*from jaxrisk\.(\w+)", text, re.MULTILINE)
            assert set(imported) <= set(FOLDERS[: place + 1]), file


def test_no_folder_has_more_than_about_a_dozen_modules():
    for package in Path(jaxrisk.__file__).parent.rglob("__init__.py"):
        assert len(list(package.parent.glob("[!_]*.py"))) <= 12, package


@pytest.mark.slow
def test_no_circle_of_imports():
    root, needs = Path(jaxrisk.__file__).parents[1], {}
    for file in root.glob("jaxrisk/**/*.py"):
        nodes = ast.walk(ast.parse(file.read_bytes()))
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        needs[".".join(file.relative_to(root).with_suffix("").parts)] = {
            name for x in imports for y in x.names for name in (x.module, f"{x.module}.{y.name}")
        }
    assert set(graphlib.TopologicalSorter(needs).static_order()) >= set(needs)


def test_the_other_folders_use_programs_only_through_its_front():
    for file in Path(jaxrisk.__file__).parent.rglob("*.py"):
        if "programs" not in file.parts[-3:]:
            assert "jaxrisk.programs." not in file.read_text(encoding="utf-8"), file


def test_no_stage_asks_whether_its_values_are_known():
    questions = {"known", "as_known", "is_concrete", "value_of", "refuse", "checked"}
    for file in Path(jaxrisk.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if "stage" in str(list(map(ast.unparse, getattr(node, "decorator_list", [])))):
                calls = (x.func for x in ast.walk(node) if isinstance(x, ast.Call))
                assert not questions & set(map(ast.unparse, calls)), (file, node.name)
