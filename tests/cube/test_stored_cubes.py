"""The cube as a stored format: other folders, other readers, other stores, and its size over time."""

import json
import os
import shutil
from pathlib import Path

import duckdb
import polars as pl
import pytest
from cubes import KEYS, MEASURES, assert_holds, events, files_in, new_cube, one_pass, save
from deltalake import DeltaTable
from pinned_cube import FOLDER, KEY, pinned_cube, pinned_measures, pinned_rows
from polars.testing import assert_frame_equal
from support import EXHAUSTIVE, LOCAL_DASK, run_python

import polars_sketch as sketch
from polars_sketch.cube import file_batches, layer_writer, storage

pytestmark = pytest.mark.usefixtures("in_a_folder")


def test_the_pinned_cube_opens_whole_and_takes_new_rows():
    shutil.copytree(FOLDER, "cube")
    sources = sketch.Cube("cube").sources()
    assert sources.select("source", "version", "rows").rows() == [("0", "v0", 12), ("1", "v1", 12)]

    def check(parts):
        for by in ["hour", "shop"], []:
            expected = one_pass(
                map(pinned_rows, parts), pinned_measures(), [KEY if key == "hour" else key for key in by]
            )
            result = sketch.Cube("cube").rollup(by).collect()
            inexact = ["kll", "frequent_items", "stats"]
            assert_frame_equal(result.drop(inexact), expected.drop(inexact))
            assert_frame_equal(result.select(sketch.n_rows(inexact)), expected.select(sketch.n_rows(inexact)))

    check([0, 1])
    cube = pinned_cube("cube")
    cube.put("1", pinned_rows(1), version="v1")  # With another version of Polars, this shows that the key is the same.
    cube.put("2", pinned_rows(2))
    cube.drop("0")
    check([1, 2])


@pytest.mark.parametrize("damage", [{"k": 60}, {"k": -5}, {"extra": 3}, {"token": "VECTOR"}, {"kind": "other"}])
def test_damaged_options_never_reach_a_kernel(damage):
    sketch.Cube("cube", sketch.hll("user")).put("a", events(0))
    (path,) = Path("cube").glob("*=definition/*")
    definition = json.loads(pl.read_parquet(path).item())
    definition["columns"][0]["operation"] |= damage
    pl.DataFrame({"_cube_definition": [json.dumps(definition)]}).write_parquet(path)
    with pytest.raises(sketch.SketchError, match="its definition is damaged"):
        sketch.Cube("cube")


def test_an_old_deltalake_is_refused(monkeypatch):
    monkeypatch.setattr("deltalake.__version__", "1.6.6")
    with pytest.raises(ImportError, match=r"1.8 or later.*polars-sketch\[delta\]"):
        new_cube()


def test_a_later_format_is_refused():
    new_cube().put("a", events(0))
    DeltaTable("cube").alter.set_table_properties({storage.FORMAT_PROPERTY: "2"}, raise_if_not_exists=False)
    with pytest.raises(sketch.SketchError, match="format 2, which needs a later release"):
        new_cube()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: save("cube/deep/a.parquet", events(0)), "it is not a cube, and holds 'deep'"),
        (lambda: events(0).write_delta("cube"), "a Delta table, but not a cube"),
        (lambda: events(0).write_parquet("cube"), "it is a file"),
    ],
    ids=["folder", "Delta", "file"],
)
def test_anything_else_is_never_overwritten(make, message):
    opened_earlier = new_cube()
    make()
    before = files_in(".")
    for call in new_cube, lambda: opened_earlier.put("a", events(0)):
        with pytest.raises(sketch.SketchError, match=message):
            call()
    assert files_in(".") == before


def test_a_folder_that_a_killed_first_writer_left_is_used():
    os.makedirs("cube/_delta_log")
    Path("cube/_delta_log/00000000000000000000.json#1").write_text("{")
    os.mkdir("cube/_waiting")
    Path("cube/.DS_Store").touch()
    new_cube().put("a", events(0))
    assert_holds(new_cube(), [events(0)])


def test_without_deltalake_the_error_names_the_extra():
    program = (
        "import sys; sys.modules['deltalake'] = None\n"
        "from polars_sketch import *\n"
        "try: Cube('cube')\n"
        "except ImportError as error: print(error)"
    )
    assert "polars-sketch[delta]" in run_python("-c", program)


def test_duckdb_and_polars_read_the_merged_rows():
    for seed in 0, 1, 1, 2:
        new_cube().put(str(seed), events(seed))
    expected = one_pass(map(events, range(3)), MEASURES[:3], KEYS)
    merged = duckdb.from_arrow(DeltaTable("cube").to_pyarrow_dataset()).filter("_cube_layer = 'merged'")
    from_duckdb = merged.select("day, country, user, len, n").pl()
    from_polars = pl.scan_delta("cube").filter(_cube_layer="merged").select(expected.columns).collect()
    for rows in from_duckdb, from_polars:
        assert_frame_equal(rows.sort(KEYS), expected, check_dtypes=False)


@pytest.mark.parametrize("syncs", [30, pytest.param(1000, marks=EXHAUSTIVE)])
def test_the_storage_stays_tidy(syncs, monkeypatch):
    """Replaced files expire at once here. A user's file and a slow writer's file are never deleted."""
    monkeypatch.setattr(storage, "RETENTION_HOURS", 0)
    cube, frames, counts = sketch.Cube("cube", pl.len(), by="day"), [], {}
    others = [Path("cube", name) for name in ("notes.txt", f"_cube_layer=merged/{syncs + 5}-{'0' * 32}.parquet")]
    for number in range(1, syncs + 1):
        frames.append(save(f"events/{number}.parquet", pl.DataFrame({"day": [number // 3]})))
        cube.sync("events")
        if number == 1:
            for path in others:
                path.touch()
        if number in (10, syncs):
            counts[number] = len(DeltaTable("cube").file_uris()), len(files_in("cube"))
    assert counts[10][0] == counts[syncs][0] == 4
    assert counts[syncs][1] <= counts[10][1] + 4
    assert all(path.exists() for path in others)
    assert_holds(cube, frames, [pl.len()], ["day"])


def test_replaced_files_stay_for_other_readers():
    for seed in range(11):
        new_cube().put("a", events(seed))
    assert list(Path("cube/_delta_log").glob("*10.checkpoint.parquet"))
    assert pl.read_delta("cube", version=1).filter(_cube_layer="merged")["len"].sum() == 40


def test_a_new_day_rewrites_little_and_small_files_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(layer_writer, "FILE_BYTES", 1 << 16)
    monkeypatch.setattr(layer_writer, "_TINY_FILE_BYTES", 1 << 12)
    cube, written = sketch.Cube("cube", sketch.hll("user"), by=["country", "day"]), []
    for day in range(60):
        before = set(Path("cube").glob("*=merged/*"))
        cube.put(
            str(day),
            pl.DataFrame({"user": range(9000 * day, 9000 * day + 9000)}).with_columns(
                day=day, country=pl.col("user") % 3
            ),
        )
        written.append(sum(path.stat().st_size for path in set(Path("cube").glob("*=merged/*")) - before))
    sizes = [os.path.getsize(path) for path in DeltaTable("cube").file_uris() if "=merged/" in path]
    assert len(sizes) <= sum(sizes) / (1 << 15) + 4
    assert sum(written) < 5 * sum(sizes)


@pytest.mark.slow
def test_a_cube_and_its_files_in_s3(bucket, endpoint, monkeypatch):
    options = {"aws_endpoint_url": endpoint, "aws_allow_http": "true", "aws_region": "us-east-1"}
    options |= {"aws_access_key_id": "dummy", "aws_secret_access_key": "not-to-be-stored"}
    monkeypatch.setattr(storage, "RETENTION_HOURS", 0)
    cube = new_cube(path=f"{bucket.url}/cube/", storage_options=options)
    for seed in range(3):
        bucket.put(f"events/{seed}.parquet", events(seed).write_parquet)
    assert cube.sync(f"{bucket.url}/events").height == 3
    assert cube.sync(f"{bucket.url.replace('s3', 's3a', 1)}/events/*.parquet").is_empty()
    bucket.put("events/1.parquet", events(5).write_parquet)
    bucket.delete("events/2.parquet")
    with pytest.raises(sketch.SketchError, match=r"disappeared: s3://.*/events/2.parquet"):
        cube.sync(f"{bucket.url}/events")

    commit = storage.Snapshot.commit

    def commit_after_another_writer(*arguments):
        monkeypatch.setattr(storage.Snapshot, "commit", commit)
        cube.put("other", events(6))
        return commit(*arguments)

    monkeypatch.setattr(storage.Snapshot, "commit", commit_after_another_writer)
    assert cube.sync(f"{bucket.url}/events/", missing="drop")["action"].to_list() == ["replaced", "dropped"]
    assert_holds(sketch.Cube(f"{bucket.url}/cube"), [events(seed) for seed in (0, 5, 6)])
    with pytest.raises(sketch.SketchError, match="not a cube"):
        new_cube(path=f"{bucket.url}/events")


@pytest.mark.slow
def test_a_dask_cluster_reads_the_files(monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(file_batches, "MAX_BATCH_FILES", 2)
    frames = [save(f"events/{seed}.parquet", events(seed)) for seed in range(9)]
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL_DASK) as cluster, Client(cluster) as client:
        with monkeypatch.context() as patch:
            patch.setattr(file_batches.FileBatch, "aggregate", None)  # Nothing is read in this process.
            assert new_cube().sync("events", client=client).height == 9
        save("events/text.parquet", events(0).cast({"user": pl.String}))
        with pytest.raises(sketch.SketchError, match=r"text.parquet: the input of 'user' has come both"):
            new_cube().sync("events", client=client)
    assert_holds(new_cube(), frames)
