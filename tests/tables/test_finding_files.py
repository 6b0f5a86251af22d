"""Which files a name stands for. None is left out or counted without a sign."""

import gzip
import os
import sys
from pathlib import Path

import polars as pl
import pytest
from command_line import error_of, expected, profile_rows, run

from polars_sketch.tables.listing import list_files

pytestmark = pytest.mark.usefixtures("in_a_folder")
needs_links = pytest.mark.skipif(sys.platform == "win32", reason="it needs symbolic links")
ROWS = pl.DataFrame({"n": [1, 2, 3]})


def write(*paths):
    for path in paths:
        ROWS.write_parquet(path, mkdir=True)


def listed(*names):
    skipped = {}
    files = list_files(names, skipped.__setitem__)
    return {file.path: file.partitions for file in files}, skipped


def rows_and_notes(*names):
    return profile_rows(*names)[0]["count"], run("profile", *names).err


def test_hidden_files_are_skipped_as_in_spark_and_named_unless_they_are_a_writers_own():
    hidden = ["t/_old.parquet", "t/.backup", "t/b.parquet._COPYING_"]
    write("t/a.parquet", "t/_k=1/a.parquet", "t/_temporary/0/a.parquet", "t/.staging=1/a.parquet", *hidden)
    write("t/_SUCCESS", "t/_metadata", "t/.a.parquet.crc")
    files, skipped = listed("t")
    assert files == {"t/a.parquet": {}, "t/_k=1/a.parquet": {"_k": "1"}}
    assert skipped == dict.fromkeys([*hidden, "t/_temporary", "t/.staging=1"], "hidden")
    assert "t/_old.parquet, t/_temporary" in run("profile", "t").err
    assert set(listed("t/**/*.parquet")[0]) == set(files)
    assert set(listed("t/_o*", "t/.backup")[0]) == set(hidden[:2])


@pytest.mark.parametrize(
    ("pattern", "files"),
    [
        ("t/*.parquet", {"t/a.parquet": {}, "t/spark.parquet/k=1/b": {"k": "1"}}),
        ("t/*/*.parquet", {"t/day=1/c.parquet": {}}),
        ("t/day=?", {"t/day=1/c.parquet": {}}),
        ("*/**/[ac].parquet", {"t/a.parquet": {}, "t/day=1/c.parquet": {}}),
        ("t/**", {"t/a.parquet": {}, "t/day=1/c.parquet": {}, "t/spark.parquet/k=1/b": {}}),
    ],
)
def test_a_folder_that_a_glob_matches_is_read(pattern, files):
    write("t/a.parquet", "t/spark.parquet/k=1/b", "t/day=1/c.parquet")
    assert listed(pattern) == (files, {})


def test_spellings_of_one_path_count_once(monkeypatch):
    write("t x/a")
    monkeypatch.setenv("HOME", os.getcwd())
    files, skipped = listed("t x", "t x/", "./t x/a", "~/t x", "t*/*", Path("t x").absolute().as_uri())
    assert (list(files), skipped) == (["t x/a"], {})


@needs_links
def test_links_are_followed_and_no_rows_count_twice():
    write("t/day=1/a", "elsewhere/a")
    for link, target in ("day=2", "../elsewhere"), ("day=3", "day=1"), ("current", "day=1"), ("day=1/up", ".."):
        Path("t", link).symlink_to(target)
    files, skipped = listed("t")
    assert files == {f"t/day={day}/a": {"day": day} for day in "123"}
    assert {"t/current/a", "t/day=1/up"} <= set(skipped)
    assert [(row["day"], row["count"]) for row in profile_rows("t", "--by", "day")] == [(1, 3), (2, 3), (3, 3)]


@needs_links
def test_a_broken_link_or_a_pipe_is_an_error():
    write("t/a")
    Path("t/day=2").symlink_to("unmounted")
    assert "cannot read t/day=2: No such file" in error_of("profile", "t")
    os.mkfifo("pipe")
    assert "cannot be read twice" in error_of("profile", "pipe")


def test_a_folder_that_cannot_be_listed_is_an_error(monkeypatch):
    write("t/a/1.parquet", "t/b/1.parquet")

    def scandir(path, scandir=os.scandir):
        if path == "t/b":
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", scandir)
    assert "cannot read t/b: Permission denied" in error_of("profile", "t/*/*.parquet")


def test_a_version_changes_with_any_write():
    write("a")
    (file,), times = list_files(["a"], print), os.stat("a")
    assert not file.has_changed()
    ROWS.reverse().write_parquet("b")
    os.replace("b", "a")
    os.utime("a", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert os.stat("a").st_size == times.st_size
    assert file.has_changed()


@pytest.mark.parametrize(
    "name", ["README.md", "LICENSE", "notes.txt", "manifest.json", "empty.parquet", "plot.png", "a.csv.md5"]
)
@pytest.mark.parametrize("data", ["a.parquet", "a.csv"])
def test_a_file_without_data_is_skipped_with_a_note(name, data):
    os.mkdir("t")
    (ROWS.write_csv if data == "a.csv" else ROWS.write_parquet)(f"t/{data}")
    Path("t", name).write_text("" if "empty" in name else '{"About": "this"}\n')
    for pattern in "t", "t/*":
        assert profile_rows(pattern) == expected(ROWS)
        assert f"note on t/{name}: skipped" in run("profile", pattern).err


def test_text_of_any_suffix_is_data_if_nothing_else_is_or_if_it_is_named():
    for name in "part-0", "b.txt", "README.md":
        ROWS.write_csv(name)
    Path("_SUCCESS").write_text("{}")
    assert rows_and_notes(".")[0] == rows_and_notes(*os.listdir())[0] == 6
    write("c.parquet")
    assert rows_and_notes("*.txt", "part-0", "c.parquet") == (9, "")


@pytest.mark.parametrize(("name", "cause"), [("b.parquet", "damaged"), ("b.orc", "convert"), ("b.csv.zst", "zstd")])
def test_a_data_file_that_cannot_be_read_is_not_skipped(name, cause):
    write("t/a.parquet")
    Path("t", name).write_bytes(b"\x28\xb5\x2f\xfd" * ("zst" in name) + b"rubbish")
    assert cause in error_of("profile", "t")


def test_copies_and_parts_without_text_are_skipped():
    write("t/a.parquet", "t/a.parquet.bak")
    Path("t/b.json.gz").write_bytes(gzip.compress(b""))
    Path("t/c.csv.gz").write_bytes(gzip.compress(b"\n"))
    rows, notes = rows_and_notes("t")
    assert rows == 3
    assert all(name in notes for name in ("a.parquet.bak", "b.json.gz", "c.csv.gz"))
    assert "it is empty" in error_of("profile", "t/c.csv.gz")


def test_a_folder_of_only_documents_has_no_data():
    Path("README.md").write_text("name\nann\n")
    assert "no data file is in '.'" in error_of("profile", ".")
    assert profile_rows("README.md")[0]["count"] == 1


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
def test_a_name_that_is_not_utf_8():
    Path(os.fsdecode(b"caf\xe9.csv")).write_text(ROWS.write_csv())
    assert profile_rows(".") == expected(ROWS)


def test_a_saved_profile_beside_its_data_does_not_count_too():
    write("t/a.parquet")
    run("profile", "t", "--save", "t/saved.parquet")
    rows, notes = rows_and_notes("t")
    assert rows == 3
    assert "t/saved.parquet: skipped, as it is a saved profile" in notes
    assert rows_and_notes("t/a.parquet", "t/saved.parquet") == (6, "")
    assert profile_rows("t", Path("t/saved.parquet").absolute(), "--save", "t/saved.parquet")[0]["count"] == 6
