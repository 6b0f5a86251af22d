"""A changed definition is an error, a new measure is filled in, and an upgrade of Polars forces no rebuild."""

import os
from pathlib import Path

import polars as pl
import pytest
from cases import for_kinds
from cubes import KEYS, MEASURES, actions, assert_holds, events, files_in, new_cube, save
from lossy import skewed_parts
from support import run_python

import polars_sketch as sketch
from polars_sketch.cube import fingerprints

pytestmark = pytest.mark.usefixtures("in_a_folder")

ms, user = pl.col("ms"), pl.col("user")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (sketch.hll("user"), sketch.hll("user", lg_k=11), r"was hll\(.*lg_k=12\), and is now hll\(.*lg_k=11\)"),
        (sketch.hll("user"), sketch.theta("user"), r"was hll\(.*is now theta\("),
        (sketch.theta("user"), sketch.theta("user", seed=1), "seed=1"),
        (sketch.hll("user"), sketch.hll("n").alias("user"), r'col\("user"\).*is now.*col\("n"\)'),
        (sketch.kll("ms"), sketch.kll("ms", weight="user"), r'is now kll\(col\("ms"\), col\("user"\)'),
        (sketch.postgres_hll("user"), sketch.postgres_hll("user", int_size=4), "another constant, option"),
        (ms.var(), ms.var(0), "ddof=1.*ddof=0"),
        (ms.sum(), ms.abs().sum(), r"is now sum\(.*abs"),
        (ms.round(2).sum(), ms.round(3).sum(), "another constant, option"),
        (user.is_in(range(900)).sum(), user.is_in([*range(450), -1, *range(451, 900)]).sum(), "another constant"),
    ],
)
def test_a_changed_measure(old, new, message):
    sketch.Cube("cube", old).put("a", events(0))
    with pytest.raises(sketch.SketchError, match=f"the measure '.*' has changed: .*{message}.*another name"):
        sketch.Cube("cube", new)


@pytest.mark.parametrize(
    ("measures", "by", "message"),
    [
        (MEASURES, "day", r"has the keys \['day', 'country'\], and not \['day'\]"),
        (MEASURES, [pl.col("day") // 7, "country"], "the key 'day' has changed"),
        (MEASURES[1:], KEYS, r"has the measure 'user', hll\(.*missing from this definition"),
    ],
)
def test_other_changes_are_refused_also_by_a_cube_that_was_opened_earlier(measures, by, message):
    earlier = sketch.Cube("cube", measures, by=by)
    save("events/a.parquet", events(0))
    new_cube().sync("events")
    before = files_in("cube")
    for call in (
        lambda: sketch.Cube("cube", measures, by=by),
        lambda: earlier.sync("events"),
        lambda: earlier.put("b", events(1)),
        earlier.rollup,
    ):
        with pytest.raises(sketch.SketchError, match=message):
            call()
    assert files_in("cube") == before


def test_the_order_and_the_spelling_do_not_matter():
    frame = save("events/a.parquet", events(0))
    sketch.Cube("cube", sketch.hll("user"), pl.sum("n"), pl.sum("ms"), by=KEYS).sync("events")
    measures = [pl.sum("ms", "n"), user.sketch.hll(lg_k=12)]
    cube = sketch.Cube("cube", measures, by=pl.col("country", "day"))
    assert cube.sync("events").is_empty()
    assert_holds(cube, [frame], measures)


def test_a_set_of_strings_is_the_same_in_every_process():
    program = (
        "import polars as pl, polars_sketch as sketch\n"
        "cube = sketch.Cube('cube', pl.col('c').is_in(set('abcdefgh')).sum())\n"
        "cube.put(str(cube.sources().height), pl.DataFrame({'c': ['a', 'z']}))\n"
        "print(cube.rollup().collect().item())"
    )
    assert [run_python("-c", program, PYTHONHASHSEED=seed) for seed in "12"] == ["1\n", "2\n"]


@pytest.mark.parametrize("added", [pl.max("user").alias("new"), pl.col("user", "n").max().name.suffix("_max")])
def test_a_new_measure_is_filled_in_and_never_partial(added):
    frames = [save(f"events/{day}.parquet", events(day, days=[day])) for day in range(3)]
    new_cube().sync("events")
    new_cube().put("extra", extra := events(3, days=[2]), version="1")
    os.rename("events/0.parquet", "0.parquet")
    cube = new_cube(added)

    def is_known(*by):
        return cube.rollup(*by).select(pl.last().is_not_null()).collect().to_series().to_list()

    assert is_known("day") == [False] * 3
    assert actions(cube.sync("events", missing="keep")) == {f"events/{day}.parquet": "replaced" for day in (1, 2)}
    assert (is_known("day"), is_known()) == ([False, True, False], [False])
    cube.put("extra", extra, version="1")
    assert is_known("day") == [False, True, True]
    os.rename("0.parquet", "events/0.parquet")
    cube.sync("events")
    assert_holds(cube, [*frames, extra], [*MEASURES, added])


def test_a_new_measure_of_an_unknown_column_is_not_stored():
    save("events/a.parquet", events(0))
    new_cube().sync("events")
    before = files_in("cube")
    with pytest.raises(sketch.SketchError, match="no file in 'events' has the column 'typo'"):
        new_cube(pl.sum("typo")).sync("events")
    assert files_in("cube") == before


def upgrade_polars(monkeypatch):
    """From now on, expressions serialize differently."""
    of = fingerprints.Fingerprint.of

    def upgraded(*arguments):
        fingerprint = of(*arguments)
        return fingerprint._replace(
            steps={place[::-1]: value for place, value in fingerprint.steps.items()}, polars_version="9.0.0"
        )

    monkeypatch.setattr(fingerprints.Fingerprint, "of", upgraded)


def computed_cube(decimals=1, factor=2, days=2):
    return sketch.Cube(
        "cube", (ms.round(decimals) * factor).sum(), ms.abs().std().alias("std"), by=pl.col("day") // days
    )


def test_an_upgrade_of_polars_forces_no_rebuild(monkeypatch):
    for seed in range(5):
        save(f"events/{seed}.parquet", events(seed))
    computed_cube().sync("events")
    before = computed_cube().rollup("day").collect()
    with monkeypatch.context() as patch:
        upgrade_polars(patch)
        assert computed_cube().sync("events").is_empty()
        assert computed_cube().rollup("day").collect().equals(before)
        computed_cube().put("a", events(5))
    computed_cube().put("b", events(6))  # A job with the old version may go on.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"decimals": 2}, "'ms' has changed.*gives other results for"),
        ({"factor": 3}, "'ms' has"),
        ({"days": 3}, "'day'"),
    ],
)
def test_a_change_that_comes_with_an_upgrade_is_noticed(change, message, monkeypatch):
    save("events/a.parquet", events(0))
    computed_cube().sync("events")
    upgrade_polars(monkeypatch)
    with pytest.raises(sketch.SketchError, match=message):
        computed_cube(**change).sync("events")


def test_a_cube_without_files_is_checked_by_putting_a_source_again(monkeypatch):
    for seed in range(2):
        computed_cube().put(str(seed), events(seed), version="1")
    upgrade_polars(monkeypatch)
    with pytest.raises(sketch.SketchError, match=r"cannot tell whether 'day'.*put one of its sources again"):
        computed_cube().put("2", events(2))
    with pytest.raises(sketch.SketchError, match="'ms' has changed"):
        computed_cube(decimals=2).put("1", events(1), version="1")
    computed_cube().put("1", events(1), version="1")
    computed_cube().put("2", events(2))
    assert computed_cube().sources().height == 3


def test_an_upgrade_that_only_adds_a_field_needs_no_source(monkeypatch):
    for seed in range(2):
        computed_cube().put(str(seed), events(seed))
    of = fingerprints.Fingerprint.of
    monkeypatch.setattr(
        fingerprints.Fingerprint,
        "of",
        lambda *arguments: (old := of(*arguments))._replace(steps={**old.steps, "new": ""}, polars_version="9.0.0"),
    )
    computed_cube().put("2", events(2))
    with pytest.raises(sketch.SketchError, match="cannot tell whether 'ms'"):
        computed_cube(decimals=2).put("3", events(3))


def test_sources_that_are_all_null_or_lack_the_measure_confirm_nothing(monkeypatch):
    def cube(*more):
        return sketch.Cube("cube", pl.len(), *more)

    save("lacking/a.parquet", events(0))
    cube().sync("lacking")
    save("null/a.parquet", events(0).with_columns(ms=pl.lit(None, pl.Float64)))
    cube(ms.round(1).max()).sync("null")
    cube(ms.round(1).max()).put("values", events(1))
    upgrade_polars(monkeypatch)
    for folder in "lacking", "null":
        with pytest.raises(sketch.SketchError, match="cannot tell whether 'ms'"):
            cube(ms.round(2).max()).sync(folder)


JOB = """
import os, polars as pl, polars_sketch as sketch, library
values = pl.col("n").map_batches({function}, pl.Int64, is_elementwise=True)
cube = sketch.Cube("cube", values.sum())
try: cube.put(str(cube.sources().height), pl.DataFrame({{"n": [1]}}))
except sketch.SketchError as error: print(str(error)[:11])
print(cube.rollup().collect().item())
"""
LIBRARY = (
    "KINDS = set('abcdef')\nFACTOR = 2\ndef inner(n): return n * FACTOR * len(KINDS)\ndef outer(n): return inner(n) + 1"
)


@pytest.mark.slow
@pytest.mark.parametrize("function", ["library.outer", "lambda n: library.outer(n)"])
def test_an_edit_of_an_imported_function_is_noticed_and_a_new_comment_is_not(function):
    def run(library, prefix=""):
        Path("library.py").write_text(prefix + library)
        Path("job.py").write_text(prefix + JOB.format(function=function))
        return run_python("-B", "job.py", PYTHONHASHSEED=str(len(prefix))).splitlines()

    assert [run(LIBRARY), run(LIBRARY, "# A comment\n")] == [["13"], ["26"]]
    for old, new in ("= 2", "= 3"), ("n * F", "n + F"):
        assert run(LIBRARY.replace(old, new)) == ["cannot tell", "26"]


def test_a_function_that_has_replaced_all_sources_is_the_only_one_accepted():
    old, new = (sketch.Cube("cube", mapped(function).sum()) for function in (lambda n: n + 1, lambda n: n * 100))
    for cube, name in (old, "a"), (new, "a"), (new, "b"):
        cube.put(name, events(0))
    with pytest.raises(sketch.SketchError, match="cannot tell"):
        old.put("c", events(0))


def mapped(function):
    return user.map_batches(function, pl.Int64, is_elementwise=True)


def test_a_python_function_may_be_rewritten_but_not_changed():
    """The change shows only in the smallest file."""
    for seed in range(5):
        save(f"events/{seed}.parquet", events(seed).with_columns(user=pl.lit(0, pl.Int64)))
    save("events/small.parquet", events(5, 3))
    sketch.Cube("cube", sketch.hll(mapped(lambda values: values // 2))).sync("events")
    assert sketch.Cube("cube", sketch.hll(mapped(lambda users: (users * 2) // 4))).sync("events").is_empty()
    with pytest.raises(sketch.SketchError, match=r"'user' has changed.*gives other results"):
        sketch.Cube("cube", sketch.hll(mapped(lambda users: users // 3))).sync("events")


@for_kinds(lambda case: case.merge == "lossy" or case.name == "tuple_sketch")
def test_kinds_whose_bytes_depend_on_the_batches_are_compared_by_their_answers(case, monkeypatch):
    def cube(step):
        values = pl.col("v").arr.eval(step(pl.element())) if case.vectors else step(pl.col("v"))
        return sketch.Cube("cube", case.expr(values))

    numbers = pl.Series(skewed_parts(1, 300_000)[0])
    frame = (case.values(numbers) if case.vectors else (numbers / 7).alias("v")).to_frame()
    for name in "ab":
        cube(pl.Expr.abs).put(name, frame)
    upgrade_polars(monkeypatch)
    with pytest.raises(sketch.SketchError, match="gives other results"):
        cube(pl.Expr.exp if case.vectors else pl.Expr.sqrt).put("a", frame)
    frame.write_parquet("a.parquet", row_group_size=7001)
    cube(pl.Expr.abs).put("a", pl.scan_parquet("a.parquet"))


@for_kinds(lambda case: case.name in ("kll", "frequent_items"))
def test_the_same_values_with_other_bytes_are_no_change(case, monkeypatch):
    frame, measure = pl.DataFrame({"v": skewed_parts(1, 300_000)[0]}), case.expr(pl.col("v").abs())
    reordered = frame.sort("v")
    assert frame.sketch.group_by().agg(measure).item() != reordered.sketch.group_by().agg(measure).item()
    for name in "ab":
        sketch.Cube("cube", measure).put(name, frame)
    upgrade_polars(monkeypatch)
    sketch.Cube("cube", measure).put("a", reordered)
    assert sketch.Cube("cube").rollup().select(sketch.n_rows("v")).collect().item() == 600_000
