"""The examples in docstrings and in the manual run, and the reference is whole."""

import doctest
import inspect
import re

import polars as pl
import pytest
from support import ROOT, run_python

import polars_sketch as sketch
from polars_sketch import dask

PUBLIC = {name: getattr(sketch, name) for name in sketch.__all__}
PUBLIC |= {f"polars_sketch.dask.{name}": getattr(dask, name) for name in dask.__all__}
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = ROOT / "docs" / "reference"


def python_in(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


WITH_EXAMPLES = PUBLIC | {"having": sketch.group_by(pl.DataFrame()).having}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstring_examples(name):
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(WITH_EXAMPLES[name]), {"pl": pl, "sketch": sketch}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test)
    assert attempted, f"the docstring of {name} needs an example"
    assert not failed


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if python_in(page)], ids=lambda page: page.name)
def test_code_in_the_manual(page, tmp_path, monkeypatch):
    """A page's blocks run as one program, and print what their `# ->` comments say."""
    program = "\n".join(python_in(page))
    (tmp_path / "page.py").write_text(program, "utf-8")
    monkeypatch.chdir(tmp_path)
    assert run_python("page.py").splitlines() == re.findall(r"# -> (.*)", program)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_overview_gives_every_name_with_its_defaults(name):
    overview = (ROOT / "docs" / "api.md").read_text("utf-8")
    calls = re.findall(rf"^\| `{name}(\(.*?\))?`", overview, re.MULTILINE)
    assert len(calls) == 1, f"one row of a table in docs/api.md must begin with the signature of {name}"
    (call,) = calls
    for option in inspect.signature(PUBLIC[name]).parameters.values() if call else ():
        assert option.name in call
        if isinstance(option.default, int | float):
            assert f"{option.name}={option.default}" in call


def test_the_generated_reference_has_every_public_name_once():
    expected = [f"polars_sketch.{name}" for name in sketch.__all__]
    expected += [f"polars_sketch.dask.{name}" for name in dask.__all__]
    frame = pl.DataFrame()
    # Users reach these classes without importing them.
    for returned in frame.sketch, sketch.group_by(frame), sketch.report(sketch.profile(frame)):
        expected.append(f"{type(returned).__module__}.{type(returned).__name__}")
    text = "".join(page.read_text("utf-8") for page in REFERENCE.glob("*.md"))
    listed = re.findall(r"^::: (\S+)$", text, re.MULTILINE)
    assert sorted(listed) == sorted(expected), "each public name needs one `:::` line on a page of docs/reference/"


@pytest.mark.parametrize("page", sorted(REFERENCE.glob("*.md")), ids=lambda page: page.name)
def test_the_index_of_the_reference_lists_the_names_of_each_page(page):
    index = (REFERENCE / "index.md").read_text("utf-8")
    for name in re.findall(r"^::: polars_sketch\.((?:dask\.)?\w+)$", page.read_text("utf-8"), re.MULTILINE):
        is_listed = re.search(rf"\({page.name}\).*`{name}`", index)
        assert is_listed, f"add `{name}` to the row of {page.name} in docs/reference/index.md"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
