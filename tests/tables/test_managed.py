"""Tables with a log are read by that log, or refused."""

import glob
import sys
from pathlib import Path

import polars as pl
import pytest
from command_line import error_of, expected, profile_rows, run

from polars_sketch.tables.listing import list_files

pytestmark = pytest.mark.usefixtures("in_a_folder")
CURRENT = pl.DataFrame({"n": [10, 20], "day": [1, 2]})


@pytest.fixture
def delta(in_a_folder):
    options = {"partition_by": "day"}
    pl.DataFrame({"n": [1, 2, 3], "day": 1}).write_delta("lake/t", delta_write_options=options)
    CURRENT.write_delta("lake/t", mode="overwrite", delta_write_options=options)


@pytest.mark.usefixtures("delta")
@pytest.mark.parametrize("name", ["lake/t", "lake/t/", "lake", "lake/*"])
def test_a_delta_table_has_its_current_rows(name):
    assert profile_rows(name, "--by", "day") == expected(CURRENT, "day")
    assert run("profile", name).err == ""


@pytest.mark.usefixtures("delta")
def test_a_part_of_a_delta_table_is_refused_unless_it_is_one_file():
    files = glob.glob("lake/t/*/*.parquet")
    for names in ["lake/t/day=1"], ["lake/t/*/*.parquet"], ["**/*.parquet"], files, glob.glob("lake/t/*"):
        assert "part of a Delta table" in error_of("profile", *names)
    assert profile_rows(files[0]) == expected(pl.read_parquet(files[0]))


@pytest.mark.usefixtures("delta")
def test_a_link_into_a_delta_table_is_refused():
    Path("links").mkdir()
    Path("links/day=2").symlink_to("../lake/t/day=2")
    assert "part of a Delta table" in error_of("profile", "links")


def test_column_mapping_is_refused_where_polars_would_give_nulls():
    CURRENT.write_delta("t", delta_write_options={"configuration": {"delta.columnMapping.mode": "name"}})
    assert "mapping" in error_of("profile", "t").lower()


@pytest.mark.usefixtures("delta")
def test_the_version_of_a_delta_table_is_its_latest_commit():
    (table,) = list_files(["lake/t"], print)
    assert not table.has_changed()
    CURRENT.write_delta("lake/t", mode="append")
    assert table.has_changed()


@pytest.mark.usefixtures("delta")
def test_a_delta_table_that_cannot_be_read(monkeypatch):
    for file in glob.glob("lake/t/day=2/*"):
        Path(file).unlink()
    assert "cannot read lake/t" in error_of("profile", "lake/t")
    Path("lake/t/_delta_log", "0" * 19 + "1.json").write_text("rubbish")
    assert "cannot read lake/t" in error_of("profile", "lake/t")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "pip install 'polars-sketch[delta]'" in error_of("profile", "lake/t")


@pytest.mark.parametrize("name", ["lake", "lake/t", "lake/t/data", "lake/t/data/*.parquet"])
@pytest.mark.parametrize(
    ("mark", "words"),
    [
        ("metadata/00001-7f3a.metadata.json", ["Iceberg", "pl.scan_iceberg"]),
        ("metadata/v2.metadata.json", ["Iceberg"]),
        (".hoodie/hoodie.properties", ["Hudi"]),
        ("snapshot/snapshot-1", ["Paimon"]),
    ],
)
def test_other_tables_with_a_log_are_refused(name, mark, words):
    for path in "data/a.parquet", mark:
        CURRENT.write_parquet(f"lake/t/{path}", mkdir=True)
    assert all(word in error_of("profile", name) for word in words)


def test_a_folder_that_is_merely_named_metadata_is_no_log():
    for path in "t/data/a.parquet", "t/metadata/sites.metadata.json":
        CURRENT.write_parquet(path, mkdir=True)
    assert profile_rows("t/data") == expected(CURRENT)
