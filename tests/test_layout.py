"""Imports point down the list of folders, and only the lower ones are free of PyMC."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pymc_mala"
LAYERS = [
    "__init__",
    "blackjax",
    "_sampling",
    "_functions",
    "_steps",
    "_diagnostics",
    "_preconditioner",
    "_linker",
    "_model",
    "_reparam",
    "_discrete",
    "_backend",
    "_graph",
    "_chain",
    "_modes",
    "_kernel",
    "_layout",
    "_arguments",
    "_faults",
    "_compat",
    "_storage",
]
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imports(file):
    for node in ast.walk(ast.parse((PACKAGE / file).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer(file):
    return LAYERS.index(file.parts[0].removesuffix(".py"))


def test_every_folder_is_a_layer_with_tests_of_its_own():
    assert {layer(file) for file in FILES} == set(range(len(LAYERS)))
    assert len(list(PACKAGE.glob("_[a-z]*.py"))) <= 3
    for name in LAYERS:
        if (PACKAGE / name).is_dir():
            assert list((PACKAGE.parent / "tests" / name.lstrip("_")).glob("test_*.py")), name


@pytest.mark.parametrize("name", LAYERS)
def test_imports_point_down(name):
    own = LAYERS.index(name)
    knows_pymc = own <= LAYERS.index("_backend") or name == "_compat"
    for file in (file for file in FILES if layer(file) == own):
        for module in imports(file):
            parts = module.split(".")
            if parts[0] == "pymc_mala":
                assert LAYERS.index(parts[1]) >= own, f"{file} imports {module}"
            assert knows_pymc or "pymc" not in parts, f"{file} imports {module}"
