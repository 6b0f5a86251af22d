"""Imports point one way, and the code for any kind names none."""

import ast

import pytest
from support import ROOT

PACKAGE = ROOT / "polars_sketch"
LAYERS = ["core", "columns", "kinds", "batch", "stream", "expr"]
SHARED_BY_KINDS = {"contract", "interfaces", "registry", "toolkit"}


def imports_in(folder):
    found = set()
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0
                found |= {(path.name, *node.module.split("."), alias.name) for alias in node.names}
            elif isinstance(node, ast.Import):
                found |= {(path.name, *alias.name.split(".")) for alias in node.names}
    assert found
    return found


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS, "compiler"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    assert not [one for one in imports_in(layer) if one[1] == "polars_sketch" and one[2] not in allowed]


@pytest.mark.parametrize("layer", ["batch", "stream", "kinds/toolkit"])
def test_general_code_names_no_kind(layer):
    of_kinds = [one for one in imports_in(layer) if one[1:3] == ("polars_sketch", "kinds")]
    assert not [one for one in of_kinds if one[3] not in SHARED_BY_KINDS]


@pytest.mark.parametrize("layer", ["kinds", "batch"])
def test_sketches_know_nothing_of_polars(layer):
    assert not [one for one in imports_in(layer) if one[1] == "polars"]
