"""Imports point one way, the compiler stays apart, the code for any kind names none, and kernels are explained."""

import ast
import graphlib

import pytest
from support import ROOT, run_python

pytestmark = pytest.mark.newest_polars

PACKAGE = ROOT / "polars_sketch"
LAYERS = [
    *(
        "core",
        "columns",
        "kinds",
        "batch",
        "search",
        "stream",
        "tables",
        "profiles",
        "reports",
        "expr",
        "cube",
        "cli",
        "compiler",
    )
]
SHARED_BY_KINDS = {"contract", "interfaces", "parameters", "registry", "fast_paths", "toolkit"}


def imports_in(folder):
    found = set()
    for path in (PACKAGE / folder).rglob("*.py"):
        name = path.relative_to(PACKAGE).as_posix()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0
                found |= {(name, *node.module.split("."), alias.name) for alias in node.names}
            elif isinstance(node, ast.Import):
                found |= {(name, *alias.name.split(".")) for alias in node.names}
    assert found
    return found


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    imported_layers = {names[2] for names in imports_in(layer) if names[1] == "polars_sketch" and len(names) > 2}
    assert imported_layers <= set(allowed)


def test_the_compiler_stays_apart_from_run_time():
    outside = imports_in(".") - imports_in("compiler")
    assert not [names for names in outside if names[1] in ("numba", "llvmlite")]
    assert {names[0] for names in outside if names[1:3] == ("polars_sketch", "compiler")} == {
        "__init__.py",
        "__main__.py",
    }


def test_the_build_sees_every_kernel():
    """It compiles those of the kinds and the public names, so none may lie in a module that only a call imports."""
    written = sum(path.read_text("utf-8").count("@kernel\n") for path in PACKAGE.rglob("*.py"))
    program = "from polars_sketch.compiler.all_kernels import all_kernels; print(len(all_kernels()))"
    assert int(run_python("-c", program)) == written


def test_no_modules_import_each_other_in_a_circle():
    """Two threads that began at different modules of a circle would each get the other's module half finished."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    order = graphlib.TopologicalSorter()
    for module, path in paths.items():
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom):
                order.add(module, node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
                assert not module.endswith(".__init__") or path.parent == PACKAGE, "a folder's __init__ imports nothing"
    order.prepare()


@pytest.mark.parametrize("layer", ["batch", "stream", "kinds/toolkit"])
def test_general_code_names_no_kind(layer):
    of_kinds = [names for names in imports_in(layer) if names[1:3] == ("polars_sketch", "kinds")]
    assert not [names for names in of_kinds if names[3] not in SHARED_BY_KINDS]


@pytest.mark.parametrize("layer", ["kinds", "batch"])
def test_sketches_know_nothing_of_polars(layer):
    assert not [names for names in imports_in(layer) if names[1] == "polars"]


def nodes_of_the_source(sort):
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        yield from ((f"{path.relative_to(ROOT)}:{node.lineno}", node) for node in nodes if isinstance(node, sort))


def test_every_kernel_says_what_it_does():
    kernels = [
        definition
        for definition in nodes_of_the_source(ast.FunctionDef)
        if "kernel" in map(ast.unparse, definition[1].decorator_list)
    ]
    assert kernels
    assert not [place for place, node in kernels if not ast.get_docstring(node)]


def test_no_loop_hides_a_condition_in_its_range():
    ranges = [call for call in nodes_of_the_source(ast.Call) if ast.unparse(call[1].func) == "range"]
    assert ranges
    assert not [place for place, call in ranges if any(isinstance(node, ast.IfExp) for node in ast.walk(call))]
