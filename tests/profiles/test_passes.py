"""All columns of a profile describe the same rows: only a scan of unchanged files is read more than once."""

import io
import os
import shutil
import time
from pathlib import Path

import polars as pl
import polars.selectors as cs
import pytest
from command_line import profile_rows
from polars.testing import assert_frame_equal

import polars_sketch as sketch
from polars_sketch.profiles import sources

ROWS = pl.DataFrame({name: range(1000) for name in "abcd"})


class Passes:
    """Counts the passes over a LazyFrame, and can run a function before the second."""

    def __init__(self, read):
        self.count, self.before_second, self._read = 0, lambda: None, read

    def __call__(self, frame):
        self.count += 1
        if self.count == 2:
            self.before_second()
        return self._read(frame)


@pytest.fixture(autouse=True)
def passes(monkeypatch, tmp_path):
    """Each pass takes two columns, in a folder that has the same rows in several files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sources, "_VALUES_PER_PASS", 1)
    monkeypatch.setattr(sources, "lazy_batches", counter := Passes(sources.lazy_batches))
    for name in "rows", "a[1]*", "a1", "a, b", "parts/1", "parts/2", "parts/.3", "hive/k=1/rows", "hive/k=2/rows":
        ROWS.write_parquet(name, mkdir=True)
    ROWS.write_ipc("arrow")
    ROWS.write_csv("text")
    Path("link").symlink_to("rows")
    Path("links").mkdir()
    Path("links/folder").symlink_to("../parts")
    return counter


def scan(source="rows", **options):
    return pl.scan_parquet(source, **options)


def assert_profile_of(found, rows, by=None):
    assert_frame_equal(found.drop("state", "p50", "p99"), sketch.profile(rows, by=by).drop("state", "p50", "p99"))


FILE_SCANS = {
    "relative": scan,
    "absolute": lambda: scan(Path("rows").absolute()),
    "arrow": lambda: pl.scan_ipc("arrow"),
    "list": lambda: scan(["rows", "parts/1", "parts/2"]),
    "two, with a comma": lambda: scan(["a, b", "rows"]),
    "glob": lambda: scan("parts/*"),
    "glob that matches folders": lambda: scan("hive/**/*"),
    "folder": lambda: scan("parts"),
    "hive": lambda: scan("hive"),
    "link": lambda: scan("link"),
    "link in a folder": lambda: scan("links"),
    "no glob": lambda: scan("a[1]*", glob=False),
    "options": lambda: scan("parts", n_rows=1500, row_index_name="i", include_file_paths="path", schema=ROWS.schema),
}


@pytest.mark.parametrize("name", FILE_SCANS)
def test_a_file_scan_is_read_two_columns_at_a_time(name, passes):
    frame = FILE_SCANS[name]()
    rows = frame.collect()
    assert_profile_of(sketch.profile(frame), rows)
    assert passes.count == (rows.width + 1) // 2


OTHERS = {
    "csv": lambda: pl.scan_csv("text"),
    "in memory": ROWS.lazy,
    "bytes": lambda: scan(Path("rows").read_bytes()),
    "file object": lambda: scan(io.BytesIO(Path("rows").read_bytes())),
    "url": lambda: scan(Path("rows").absolute().as_uri()),
    "filter": lambda: scan().filter(pl.col("a") > 1),
    "expression": lambda: scan().with_columns(pl.col("b") * 2),
    "sort": lambda: scan().sort("a"),
    "join": lambda: scan().join(scan().select("a"), on="a", maintain_order="left"),
    "concat": lambda: pl.concat([scan(), scan()]),
    "function": lambda: scan().map_batches(lambda rows: rows),
    "a step that explain does not show": lambda: scan().pipe_with_schema(lambda frame, schema: frame).rename({}),
}


@pytest.mark.parametrize("name", OTHERS)
def test_all_else_is_read_once(name, passes):
    assert_profile_of(sketch.profile(OTHERS[name]()), OTHERS[name]().collect())
    assert passes.count == 1


def test_a_glob_that_matches_more_in_polars_than_in_python_is_read_once(passes):
    ROWS.write_parquet("parts/.hidden/1", mkdir=True)
    assert_profile_of(sketch.profile(scan("parts/.*/1")), scan("parts/.*/1").collect())
    assert passes.count == 1


def test_an_open_file_is_read_once(passes):
    with open("rows", "rb") as file:
        assert_profile_of(sketch.profile(scan(file)), ROWS)
    assert passes.count == 1


@pytest.mark.parametrize("name", ["in memory", "bytes", "function", "url"])
def test_a_plan_that_may_hold_data_is_not_serialised(name, monkeypatch):
    monkeypatch.setattr(pl.LazyFrame, "serialize", lambda frame: pytest.fail("it was serialised"))
    assert sketch.profile(OTHERS[name]()).height == 4


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"\xa4root", b"\xa4base"),
        (b"\xa5Paths", b"\xa5Files"),
        (b"\xa7Parquet", b"\xa7Unknown"),
        (b"deletion_files\xc0", b"deletion_files\x91\xa1x"),
        (b"\xa5cache", b"\xa5other"),
    ],
)
def test_a_plan_with_anything_unknown_is_read_once(old, new, passes, monkeypatch):
    plan = scan().serialize()
    assert old in plan
    monkeypatch.setattr(pl.LazyFrame, "serialize", lambda frame: plan.replace(old, new))
    assert_profile_of(sketch.profile(scan()), ROWS)
    assert passes.count == 1


def test_equal_columns_stay_equal_under_a_random_filter():
    pl.DataFrame({"same": [0] * 1000}).hstack(ROWS).write_parquet("ties")
    for column in "a", "same":
        found = sketch.profile(scan("ties").filter(pl.col(column).rank("random") <= 100).drop("same"))
        assert found["count"].to_list() == [100] * 4
        assert found["mean"].n_unique() == 1


def test_a_computed_key_is_computed_once(passes):
    found = sketch.profile(scan(), by=((pl.col("a") * 0).rank("random") <= 100).alias("chosen"))
    assert found.select("chosen", "mean").n_unique() == 2
    assert passes.count == 1


def test_keys_that_are_columns_go_into_each_pass(passes):
    assert_profile_of(sketch.profile(scan("hive"), by=cs.last()), scan("hive").collect(), by="k")
    assert passes.count == 2


def replace(path, rows=ROWS + 5000):
    rows.write_parquet("new")
    os.replace("new", path)


def relink(link, target):
    Path(link).unlink()
    Path(link).symlink_to(target)


def overwrite_and_keep_the_size_and_time():
    before, data = os.stat("arrow"), Path("arrow").read_bytes()
    while os.stat("arrow").st_ctime_ns == before.st_ctime_ns:  # The clock of a file system ticks slowly.
        with open("arrow", "r+b") as file:
            file.write(data.replace((999).to_bytes(8, "little"), (7777).to_bytes(8, "little")))
    os.utime("arrow", ns=(before.st_atime_ns, before.st_mtime_ns))


def move_to_a_folder_with_other_rows():
    (ROWS + 1).write_parquet("other/rows", mkdir=True)
    os.chdir("other")


CHANGES = {
    "other values": ("relative", lambda: replace("rows")),
    "fewer rows": ("absolute", lambda: replace("rows", ROWS[:7])),
    "other columns": ("relative", lambda: replace("rows", pl.DataFrame({"x": ["new"]}))),
    "written in place": ("arrow", overwrite_and_keep_the_size_and_time),
    "last of a list": ("list", lambda: replace("parts/2")),
    "hidden file": ("glob", lambda: replace("parts/.3")),
    "added to a glob": ("glob", lambda: replace("parts/4")),
    "removed from a glob": ("glob", lambda: os.remove("parts/2")),
    "deep in a glob": ("glob that matches folders", lambda: ROWS.write_parquet("hive/k=2/a/b", mkdir=True)),
    "partition added": ("hive", lambda: shutil.copytree("hive/k=1", "hive/k=3")),
    "partition renamed": ("hive", lambda: os.rename("hive/k=1", "hive/k=3")),
    "target of a link": ("link", lambda: replace("rows")),
    "link moved": ("link", lambda: (replace("a1"), relink("link", "a1"))),
    "behind a linked folder": ("link in a folder", lambda: replace("parts/2")),
    "name like a glob": ("no glob", lambda: replace("a[1]*")),
    "working folder": ("relative", move_to_a_folder_with_other_rows),
}


@pytest.mark.parametrize("change", CHANGES)
def test_files_that_change_between_passes_are_read_again_in_one(change, passes):
    name, passes.before_second = CHANGES[change]
    found = sketch.profile(FILE_SCANS[name]())
    assert_profile_of(found, FILE_SCANS[name]().collect())
    assert passes.count == 3


@pytest.mark.parametrize("name", ["no glob", "glob", "hive"])
def test_a_change_to_another_file_does_not_count(name, passes):
    passes.before_second = lambda: replace("a1")
    assert_profile_of(sketch.profile(FILE_SCANS[name]()), rows := FILE_SCANS[name]().collect())
    assert passes.count == (rows.width + 1) // 2


def test_a_file_that_was_replaced_since_the_scan_was_planned():
    frame = scan()
    frame.collect_schema()
    replace("rows", ROWS[:7])
    assert_profile_of(sketch.profile(frame), ROWS[:7])


def test_a_file_that_is_removed_is_an_error(passes):
    passes.before_second = lambda: os.remove("rows")
    with pytest.raises(FileNotFoundError):
        sketch.profile(scan())


def test_a_failure_without_a_change_is_not_tried_again(passes):
    passes.before_second = lambda: 1 / 0
    with pytest.raises(ZeroDivisionError):
        sketch.profile(scan())
    assert passes.count == 2


@pytest.mark.parametrize(("seconds_ago", "expected"), [(1, 1), (3, 2)])
def test_a_new_file_with_a_time_in_whole_seconds_is_read_once(seconds_ago, expected, passes, monkeypatch):
    now = int(time.time())
    monkeypatch.setattr(time, "time_ns", lambda: now * 10**9)
    os.utime("rows", (now, now - seconds_ago))
    sketch.profile(scan())
    assert passes.count == expected


def test_the_command_reads_few_columns_at_a_time_also_of_partitions_and_with_renamed_keys(passes):
    ROWS.write_parquet("above=1/table/k=1/rows", mkdir=True)
    assert [row["column"] for row in profile_rows("above=1/table", "--by", "K")] == list("abcd")
    assert passes.count == 2


def test_the_command_finds_its_key_in_a_file_that_was_replaced(passes):
    passes.before_second = lambda: replace("rows", pl.DataFrame({"x": [1, 2], "A": [7, 7]}))
    assert [(row["a"], row["column"], row["mean"]) for row in profile_rows("rows", "--by", "a")] == [(7, "x", 1.5)]
