"""Which files a sync reads, and what it does about those that have gone."""

import base64
import json
import os
import shutil
import string
import struct
from datetime import date, datetime
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cubes import MEASURES, actions, assert_holds, events, files_in, new_cube, save, version_of
from deltalake import DeltaTable

import polars_sketch as sketch
from polars_sketch.cube import file_batches
from polars_sketch.tables.stores import LocalStore

pytestmark = pytest.mark.usefixtures("in_a_folder")


@pytest.fixture
def queries(monkeypatch):
    """The names of the files that each query has read."""
    calls, aggregate = [], file_batches.aggregate

    def record(frame, names, *arguments, **options):
        calls.append([os.path.basename(name) for name in names])
        return aggregate(frame, names, *arguments, **options)

    monkeypatch.setattr(file_batches, "aggregate", record)
    return calls


def synced(names="ab", folder="events"):
    frames = [save(f"{folder}/{name}.parquet", events(ord(name), 40 + i)) for i, name in enumerate(names)]
    cube = new_cube()
    cube.sync(folder)
    return cube, frames


def test_each_file_is_read_once_and_many_share_a_query(queries):
    cube, frames = synced("abcdefgh")
    frames[1] = save("events/b.parquet", events(1))
    frames.append(save("events/deeper/late.parquet", events(2, days=[0])))
    assert actions(cube.sync("events")) == {"events/b.parquet": "replaced", "events/deeper/late.parquet": "added"}
    assert [len(names) for names in queries] == [8, 2]
    assert_holds(cube, frames)
    sources = cube.sources()
    assert sources.columns == ["source", "version", "rows", "read_at"]
    assert sources["rows"].sum() == sum(frame.height for frame in frames)
    assert sources.sort("read_at")["source"][-1].endswith(("b.parquet", "late.parquet"))


def test_a_sync_with_nothing_to_do_opens_no_data_file_and_writes_nothing(queries, monkeypatch):
    cube, _ = synced()
    Path("events/notes.txt").write_text("Page views")
    Path("events/unfinished.parquet").touch()
    before, opened, open_file = files_in("cube"), [], LocalStore.open
    monkeypatch.setattr(LocalStore, "open", lambda store, path: opened.append(path) or open_file(store, path))
    assert cube.sync("events").to_dict(as_series=False) == {"source": [], "action": []}
    assert (opened, len(queries), files_in("cube")) == (["events/notes.txt"], 1, before)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_other_spellings_are_the_same_sources(missing, tmp_path, monkeypatch):
    cube, _ = synced()
    os.symlink("events", "link")
    absolute = tmp_path / "events"
    for name in "events/", "./events/../events", "events/*.parquet", "ev*/**", "events/a.parquet", "link", absolute:
        assert cube.sync(name, missing=missing).is_empty()
    monkeypatch.chdir("events")
    assert cube.sync(".", missing=missing).is_empty()
    assert cube.sync(absolute.as_uri(), missing=missing).is_empty()
    assert cube.sources().height == 2


def test_a_rewrite_that_keeps_the_size_and_the_time_is_noticed():
    cube, path = sketch.Cube("cube", pl.sum("n")), Path("a.arrow")
    for n in 1, 2:
        pl.DataFrame({"n": [n]}).write_ipc(path)
        os.utime(path, ns=(1, 1))
        cube.sync(path)
        assert cube.rollup().collect().item() == n


def test_a_file_with_a_time_in_whole_seconds_is_read_again_while_that_time_is_recent():
    cube = new_cube()
    save("events/a.parquet", events(0))
    os.utime("events/a.parquet", (now := int(datetime.now().timestamp()) + 1, now))
    cube.sync("events")
    assert cube.sources()["version"].to_list() == [None]
    assert actions(cube.sync("events")) == {"events/a.parquet": "replaced"}


def test_a_file_that_changes_while_it_is_read_is_read_again(monkeypatch):
    cube, aggregate = new_cube(), file_batches.aggregate
    save("events/a.parquet", events(0))
    with monkeypatch.context() as patch:
        patch.setattr(
            file_batches,
            "aggregate",
            lambda *arguments, **options: (aggregate(*arguments, **options), save("events/a.parquet", events(1)))[0],
        )
        cube.sync("events")
    assert actions(cube.sync("events")) == {"events/a.parquet": "replaced"}
    assert_holds(cube, [events(1)])


def test_a_compaction_is_refused_until_the_user_chooses():
    cube, frames = synced()
    shutil.rmtree("events")
    save("events/both.parquet", pl.concat(frames))
    before = files_in("cube")
    with pytest.raises(
        sketch.SketchError, match=r"disappeared: .*a.parquet, .*b.parquet.*missing='drop'.*missing='keep'"
    ):
        cube.sync("events")
    assert files_in("cube") == before
    version = version_of()
    assert sorted(actions(cube.sync("events", missing="drop")).values()) == ["added", "dropped", "dropped"]
    assert version_of() == version + 1
    assert_holds(cube, frames)


def test_an_archived_file_stays_until_it_is_dropped():
    cube, frames = synced()
    os.rename("events/a.parquet", "a.parquet")
    assert cube.sync("events", missing="keep").is_empty()
    assert cube.sync("events").is_empty()
    assert_holds(cube, frames)
    os.rename("events/b.parquet", "events/renamed.parquet")
    with pytest.raises(sketch.SketchError, match="would also remove the rows of the 1 that you archived"):
        cube.sync("events")
    os.rename("events/renamed.parquet", "events/b.parquet")
    cube.sync("events")
    assert actions(cube.sync("events", missing="drop")) == {"events/a.parquet": "dropped"}
    assert_holds(cube, frames[1:])


@pytest.mark.parametrize("missing", ["raise", "drop", "keep"])
@pytest.mark.parametrize("left", [None, "_SUCCESS", "README.md", "empty.parquet"])
def test_an_empty_or_unreachable_source_never_empties_the_cube(left, missing):
    cube, frames = synced()
    shutil.rmtree("events")
    if left:
        os.mkdir("events")
        Path("events", left).write_text("Page views" * (left == "README.md"))
    with pytest.raises(sketch.SketchError, match=r"no (data )?file"):
        cube.sync("events", missing=missing)
    assert_holds(cube, frames)


def test_the_files_of_another_folder_are_left_alone():
    cube, frames = synced()
    cube.put("extra", extra := events(5))
    shutil.rmtree("events")
    other = save("events2/a.parquet", events(6, 90))
    for missing in "raise", "drop":
        cube.sync("events2", missing=missing)
    assert_holds(cube, [*frames, extra, other])


@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_a_moved_folder_is_never_counted_twice(missing):
    cube, frames = synced()
    shutil.copytree("events", "moved", copy_function=shutil.copy)
    shutil.rmtree("events")
    with pytest.raises(sketch.SketchError, match="disappeared"):
        cube.sync("moved")
    cube.sync("moved", missing=missing)
    assert_holds(cube, frames)


def test_an_archived_file_that_turns_up_elsewhere_counts_once():
    cube, frames = synced()
    os.renames("events/a.parquet", "cold/a.parquet")
    cube.sync("events", missing="keep")
    assert actions(cube.sync("cold")) == {"events/a.parquet": "dropped", "cold/a.parquet": "added"}
    assert_holds(cube, frames)


@pytest.mark.parametrize(
    ("path", "n"), [("us/day=1/data.arrow", 2), ("us/day=2/data.arrow", 1), ("us/day=1/other.arrow", 1)]
)
def test_a_file_that_only_resembles_a_missing_one_has_not_moved(path, n):
    cube = sketch.Cube("cube", pl.sum("n"))
    for name, value in ("eu/day=1/data.arrow", 1), (path, n):
        os.makedirs(os.path.dirname(name))
        pl.DataFrame({"n": [value] + [0] * 9000}).write_ipc(name)
        cube.sync(name[:2], missing="drop")
        shutil.rmtree(name[:2])
    assert cube.rollup().collect().item() == 1 + n


def test_a_delta_table_that_was_moved_and_compacted_counts_once():
    for seed in range(2):
        events(seed).write_delta("table", mode="append")
    (cube := new_cube()).sync("table")
    os.rename("table", "moved")
    DeltaTable("moved").optimize.compact()
    cube.sync("moved", missing="keep")
    assert_holds(cube, [events(0), events(1)])


def test_a_file_without_rows_does_not_empty_the_cube():
    cube, frames = synced()
    shutil.rmtree("events")
    save("events/none.parquet", frames[0].clear())
    with pytest.raises(sketch.SketchError, match="no file in 'events' has any rows"):
        cube.sync("events", missing="drop")
    assert_holds(cube, frames)


@pytest.mark.parametrize("key", [pl.col("k"), pl.col("k").cast(pl.String)])
@pytest.mark.parametrize(("first", "second"), [("01", "A1"), ("10115", "01067"), ("1.1", "1.10")])
def test_folders_that_turn_out_to_be_text_are_read_again(first, second, key):
    cube = sketch.Cube("cube", pl.len(), by=key)
    save(f"events/k={first}/a.parquet", events(0, 1))
    cube.sync("events")
    save(f"events/k={second}/a.parquet", events(0, 2))
    with pytest.raises(sketch.SketchError, match=r"the folders of 'k' were .* sync a folder that has all of them"):
        cube.sync(f"events/k={second}")
    cube.sync("events")
    assert dict(cube.rollup("k").collect().rows()) == {first: 1, second: 2}


def test_a_null_folder_does_not_decide_the_dtype():
    cube = sketch.Cube("cube", pl.len(), by="k")
    for folder in "__HIVE_DEFAULT_PARTITION__", "1":
        save(f"events/k={folder}/a.parquet", events(0))
        cube.sync("events")
    assert cube.rollup("k").collect().rows() == [(None, 40), (1, 40)]


@pytest.mark.parametrize("name", ["events", "events/day=7", "events/*/*.parquet"])
def test_a_folder_overrides_a_stored_column_under_every_spelling(name):
    frame = save("events/day=7/a.parquet", events(0))
    (cube := new_cube()).sync(name)
    assert_holds(cube, [frame.with_columns(day=pl.lit(7, pl.Int64))])


def test_links():
    cube, first, second = sketch.Cube("cube", pl.sum("n"), by="k"), "blobs/1.parquet", "blobs/2.parquet"
    for n, path in enumerate([first, second], 1):
        save(path, pl.DataFrame({"n": [n]}))
    os.makedirs("events/k=1")
    os.symlink(os.path.abspath(first), "events/k=1/a.parquet")
    cube.sync("events")
    os.rename("events/k=1", "events/k=2")
    cube.sync("events")
    assert cube.rollup("k").collect().rows() == [(2, 1)]
    os.remove("events/k=2/a.parquet")
    os.symlink(os.path.abspath(second), "events/k=2/a.parquet")
    with pytest.raises(sketch.SketchError, match=r"disappeared: .*1.parquet"):
        cube.sync("events")
    shutil.copytree("events/k=2", "events/k=3", symlinks=True)
    with pytest.raises(sketch.SketchError, match="one file in two partitions"):
        cube.sync("events")


def test_partitions_are_columns_under_every_spelling():
    cube = sketch.Cube("cube", pl.sum("n"), by=["day", "shop"])
    for day, shop, name in (1, "A1", "events"), (2, "007", "events/day=2026-01-02"), (3, "12", "events/*/shop=12/*"):
        save(f"events/day=2026-01-0{day}/shop={shop}/a.parquet", pl.DataFrame({"n": [day]}))
        assert cube.sync(name).height == 1
    save("events/day=__HIVE_DEFAULT_PARTITION__/shop=a%2Fb/a.parquet", pl.DataFrame({"n": [4]}))
    assert cube.sync("events").height == 1
    days = [date(2026, 1, day) for day in (1, 2, 3)]
    assert cube.rollup("day", "shop").collect().rows() == [
        (None, "a/b", 4),
        *zip(days, ["A1", "007", "12"], [1, 2, 3], strict=True),
    ]


def test_formats_and_files_without_rows():
    frames = [events(seed) for seed in range(3)]
    save("events/a.parquet", frames[0].select(reversed(frames[0].columns)))
    frames[1].write_ipc("events/b.arrow")
    frames[2].write_ipc_stream("events/c.arrows")
    save("events/d.parquet", frames[0].clear())
    save("events/profile.parquet", sketch.profile(frames[0]))
    pq.write_table(pa.table({}), "events/e.parquet")
    cube = new_cube()
    assert cube.sync("events").height == 5
    assert cube.sync("events").is_empty()
    assert_holds(cube, frames)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("c.csv", events(0).write_csv, "sync reads Parquet, Arrow and Delta.*put"),
        ("c.parquet", events(0).drop("day").write_parquet, "no column 'day', which the key 'day' needs"),
        ("a.parquet", lambda path: Path(path).write_bytes(b""), "it held data, and now it is empty"),
    ],
)
def test_a_file_that_does_not_fit_is_named(name, write, message):
    cube, frames = synced()
    write(f"events/{name}")
    with pytest.raises(sketch.SketchError, match=f"{name}: .*{message}"):
        cube.sync("events")
    assert_holds(cube, frames)


def test_cubes_inside_the_source_are_not_sources():
    frame = save("events/a.parquet", events(0))
    cubes = [new_cube(path=f"events/{name}") for name in ("first", "second")]
    for cube in cubes * 2:
        cube.sync("events")
        assert_holds(cube, [frame])


def test_a_delta_table_is_read_file_by_file_and_mirrored(queries):
    def append(frame, **options):
        frame = frame.with_columns(pl.col("country").replace("se", "s e/%20"))
        frame.write_delta("table", mode="append", delta_write_options={"partition_by": ["country"], **options})

    cube = new_cube()
    for seed in range(2):
        append(events(seed))
        assert cube.sync("table")["action"].to_list() == ["added"] * 3
    assert cube.sync("table/").is_empty()
    for change in (lambda table: table.delete("n > 50"), lambda table: table.optimize.compact()):
        append(events(9).with_columns(new=1), schema_mode="merge")
        change(DeltaTable("table"))
        assert "dropped" in cube.sync("table", missing="keep")["action"]
        assert_holds(cube, [pl.read_delta("table")])
    assert [len(names) for names in queries[:2]] == [3, 3]


def test_rows_that_a_deletion_vector_marks_are_left_out():
    """`deltalake` writes no deletion vectors, so the commit is made here, as Delta's protocol defines it."""
    events(0).write_delta("table", delta_write_options={"configuration": {"delta.enableDeletionVectors": "true"}})
    (cube := new_cube()).sync("table")
    lines = Path("table/_delta_log", f"{0:020}.json").read_text().splitlines()
    (add,) = (action["add"] for action in map(json.loads, lines) if "add" in action)
    bitmap = struct.pack("<IQI IIHHI HH", 1681511377, 1, 0, 12346, 1, 0, 1, 16, 0, 1)  # The rows 0 and 1.
    base85 = string.digits + string.ascii_uppercase + string.ascii_lowercase + "!#$%&()*+-;<=>?@^_`{|}~"
    z85 = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"
    text = base64.b85encode(bitmap).decode().translate(str.maketrans(base85, z85))
    vector = {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(bitmap), "cardinality": 2}
    commit = [{"remove": {"path": add["path"], "dataChange": True}}, {"add": {**add, "deletionVector": vector}}]
    Path("table/_delta_log", f"{1:020}.json").write_text("\n".join(map(json.dumps, commit)))
    assert actions(cube.sync("table")) == {"table": "added", f"table/{add['path']}": "dropped"}
    assert_holds(cube, [events(0).slice(2)])


def test_a_column_that_a_delta_table_gained_is_null_in_its_older_files():
    events(0).write_delta("table")
    events(1).with_columns(new=1).write_delta("table", mode="append", delta_write_options={"schema_mode": "merge"})
    (cube := new_cube(pl.sum("new"))).sync("table")
    assert_holds(cube, [pl.read_delta("table")], [*MEASURES, pl.sum("new")])


def test_put_with_the_stored_version_reads_nothing():
    cube = new_cube()
    cube.put("a", events(0).lazy(), version=7)
    cube.put("a", pl.scan_csv("no such file"), version=7)
    assert cube.sources().select("source", "version", "rows").rows() == [("a", "7", 40)]
    for seed, version in (1, "8"), (2, None), (3, None):
        cube.put("a", events(seed), version=version)
        assert_holds(cube, [events(seed)])


def test_drop_takes_any_spelling_of_a_path():
    cube, frames = synced()
    cube.drop(Path("events/a.parquet"))
    assert_holds(cube, frames[1:])
    with pytest.raises(sketch.SketchError, match=r"no source 'events/a.parquet'"):
        cube.drop("events/a.parquet")
    cube.drop(cube.sources().item(0, "source"))
    assert_holds(cube, [frames[0].clear()])


def test_progress(capsys):
    save("events/a.parquet", events(0))
    new_cube().sync("events", progress=True)
    assert "1/1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: new_cube().sync("events", missing="ignore"), "missing must be"),
        (lambda: new_cube().sync(["events"]), "source must be"),
        (lambda: new_cube().put("", events(0)), "name must be"),
        (lambda: new_cube().put("a", events(0).to_arrow()), "expected a Polars DataFrame"),
        (lambda: new_cube().put("a", events(0), version=[1]), "version must be"),
        (lambda: sketch.Cube("cube", by="day"), "at least one measure"),
        (lambda: sketch.Cube("cube").sync("events"), "opened for reading"),
        (lambda: sketch.Cube("cube").drop("a"), "opened for reading"),
        (lambda: sketch.Cube("other"), "no cube at"),
        (lambda: new_cube(path="other").rollup(), "no cube at"),
        (lambda: new_cube().rollup("user"), r"only the cube's keys, which are \['day', 'country'\]"),
        (lambda: new_cube().rollup(where=pl.col("len") > 1), "only the cube's keys"),
        (lambda: new_cube().rollup(pl.col("day").alias("len")), "'len' is taken"),
        (lambda: new_cube().rollup(pl.col("day").unique()).collect(), "one value for each row"),
    ],
)
def test_bad_arguments(call, message):
    synced()
    with pytest.raises(sketch.SketchError, match=message):
        call()
