"""The functions and the namespace are one API, and it type-checks."""

import ast
import doctest
import inspect
from importlib import metadata

import polars as pl
import pytest
from support import ROOT, run_python

import polars_sketch as sketch

NAMESPACE = type(pl.col("v").sketch)
METHODS = sorted(name for name in vars(NAMESPACE) if not name.startswith("_"))


def test_every_expression_is_both_a_function_and_a_method():
    others = {"Accumulator", "SketchError", "SketchExpr", "SketchWarning", "describe", "group_by", "join_similar"}
    others |= {"profile", "merge_profiles", "drift", "report", "group_by_dynamic", "Cube"}
    assert sorted(set(sketch.__all__) - others) == METHODS


@pytest.mark.parametrize("name", METHODS)
def test_a_method_passes_the_arguments_of_its_function(name, monkeypatch):
    function, method = getattr(sketch, name), getattr(NAMESPACE, name)
    # A method has one column, where some functions take more.
    options, method_options = (
        [parameter for parameter in list(inspect.signature(each).parameters.values())[1:] if parameter.name != "more"]
        for each in (function, method)
    )
    assert method_options == options

    monkeypatch.setattr(sketch, name, inspect.signature(function).bind)
    given = {option.name: object() for option in options}
    assert given.items() <= getattr(pl.col("v").sketch, name)(**given).arguments.items()


@pytest.mark.parametrize("owner", [pl.col("v"), pl.DataFrame()], ids=["expression", "frame"])
def test_a_method_has_the_help_of_its_function(owner):
    """`help` shows the whole docstring. An editor reads the source, which must have the same first paragraph."""
    class_node = ast.parse(inspect.getsource(type(owner.sketch))).body[0]
    methods = [node for node in class_node.body if isinstance(node, ast.FunctionDef) and node.name != "__init__"]
    assert methods
    for method in methods:
        function_help = inspect.getdoc(getattr(sketch, method.name))
        assert inspect.getdoc(getattr(owner.sketch, method.name)) == function_help
        assert ast.get_docstring(method).split() == function_help.split("\n\n")[0].split(), method.name


def test_a_method_of_a_series_has_the_help_of_its_function():
    assert inspect.getdoc(pl.Series().sketch.quantile) == inspect.getdoc(sketch.quantile)


def test_the_help_of_the_package_has_an_example_that_runs():
    failed, attempted = doctest.DocTestRunner(verbose=False).run(
        doctest.DocTestParser().get_doctest(sketch.__doc__, {}, "polars_sketch", None, 0)
    )
    assert attempted
    assert not failed


@pytest.mark.slow
def test_users_code_type_checks(tmp_path):
    (tmp_path / "program.py").write_text(
        """
import polars as pl
import polars.selectors as cs
import polars_sketch as sketch

count: pl.Expr = sketch.hll("a", cs.string(), lg_k=14).sketch.merge().sketch.estimate().alias("n")
shared = sketch.intersection("a", pl.col("b")).sketch.bounds(0.9).struct.field("lower")
pl.DataFrame().group_by("k").agg(count, shared, sketch.theta())
sketch.hll("a").sketch.no_such_query()  # type: ignore[attr-defined]
sketch.hll("a", lg_k="12")  # type: ignore[arg-type]

merged = sketch.merge("a")
merged.alias(name="b").sketch.estimate().alias("c")
merged.over("k", "l", order_by="t").sketch.estimate()
merged.rolling("t", period="7d").sketch.estimate()
merged.shift().shift(-1, fill_value=b"").over("k").alias("b").shift().sketch.estimate()
merged.alias(1)  # type: ignore[arg-type]
merged.over("k", mapping_strategy="no such strategy")  # type: ignore[arg-type]
merged.rolling("t")  # type: ignore[call-arg]
merged.shift(1.5)  # type: ignore[arg-type]
merged.alias("b").sketch.no_such_query()  # type: ignore[union-attr]
merged.alias("b").sketch.bounds("wide")  # type: ignore[arg-type]
aggs = [merged.alias("b")]
aggs += [merged, pl.len()]

# Where the reference says that a checker cannot follow, and what it gives in place of that.
merged.first().sketch  # type: ignore[attr-defined]
pl.col("a").sketch  # type: ignore[attr-defined]
pl.Series().sketch  # type: ignore[attr-defined]
pl.DataFrame().sketch  # type: ignore[attr-defined]
pl.LazyFrame().sketch  # type: ignore[attr-defined]
sketch.group_by(pl.LazyFrame(), "k").agg(sketch.estimate(merged.first())).collect()
sketch.join_similar(pl.LazyFrame(), pl.DataFrame(), on="text").collect()
"""
    )
    flags = ["--strict", "--follow-imports=silent", "--config-file=", f"--cache-dir={tmp_path}"]
    assert "Success" in run_python("-m", "mypy", *flags, tmp_path / "program.py", MYPYPATH=str(ROOT))


def test_the_version():
    assert sketch.__version__ == metadata.version("polars-sketch")


def test_info_gains_fields_only_at_its_end():
    fields = pl.select(sketch.info(pl.lit(None, pl.Binary))).to_series().struct.schema
    released = "kind lg_k k bits t trials alpha variables width depth rank dimensions seed scale max_buckets"
    released += " item_type mode capacity fpp register_bits limits"
    others = dict.fromkeys(["kind", "item_type", "mode", "limits"], pl.String) | dict.fromkeys(
        ["alpha", "fpp"], pl.Float64
    )
    expected = [(name, others.get(name, pl.Int64)) for name in released.split()]
    assert list(fields.items())[: len(expected)] == expected
