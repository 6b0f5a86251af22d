"""Writers that die, fail or compete. Nothing is lost or counted twice, and no reader fails."""

import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl
import pytest
from cubes import actions, assert_holds, events, files_in, new_cube, save, version_of
from support import ROOT, run_python

import polars_sketch as sketch
from polars_sketch.cube import file_batches, storage, syncing
from polars_sketch.tables.stores import LocalStore

pytestmark = pytest.mark.usefixtures("in_a_folder")


def save_files(count, start=0):
    return [save(f"events/{seed:03}.parquet", events(seed)) for seed in range(start, start + count)]


def damage_pages(path):
    content = Path(path).read_bytes()
    Path(path).write_bytes(content[:4] + b"\xff" * 200 + content[204:])


@pytest.mark.parametrize("damage", [damage_pages, lambda path: os.truncate(path, 500)], ids=["pages", "footer"])
def test_a_damaged_file_is_named_and_changes_nothing(damage):
    cube, frames = new_cube(), save_files(2)
    cube.sync("events")
    frames += save_files(7, start=2)
    damage("events/006.parquet")
    before = files_in("cube")
    with pytest.raises(sketch.SketchError, match=r"cannot read \S*006.parquet: "):
        cube.sync("events")
    assert files_in("cube") == before
    save_files(1, start=6)
    cube.sync("events")
    assert_holds(cube, frames)


@pytest.fixture
def commit_every_two_files(monkeypatch):
    monkeypatch.setattr(file_batches, "MAX_BATCH_FILES", 2)
    monkeypatch.setattr(syncing, "COMMIT_SECONDS", 0)


@pytest.mark.usefixtures("commit_every_two_files")
def test_a_long_sync_resumes():
    cube, frames = new_cube(), save_files(7)
    damage_pages("events/005.parquet")
    with pytest.raises(sketch.SketchError, match=r"005.parquet"):
        cube.sync("events")
    assert_holds(cube, frames[:4])
    save_files(1, start=5)
    assert list(actions(cube.sync("events"))) == [f"events/00{seed}.parquet" for seed in (4, 5, 6)]
    assert_holds(cube, frames)


@pytest.mark.usefixtures("commit_every_two_files")
@pytest.mark.parametrize("change", [os.remove, lambda path: save(path, events(0))], ids=["removed", "rewritten"])
def test_a_long_sync_that_removes_rows_is_one_commit(change):
    cube, frames = new_cube(), save_files(1)
    cube.sync("events")
    change("events/000.parquet")
    frames = frames * os.path.exists("events/000.parquet") + save_files(6, start=1)
    version = version_of()
    cube.sync("events", missing="drop")
    assert version_of() == version + 1
    assert_holds(cube, frames)


@pytest.mark.parametrize("files_written", range(4))
def test_ctrl_c_changes_nothing(files_written, monkeypatch):
    cube, frames = new_cube(), save_files(1)
    cube.sync("events")
    frames += save_files(1, start=1)
    before, write = files_in("cube"), LocalStore.write

    def write_until_interrupted(store, path, content):
        write(store, path, content)
        if len(files_in("cube")) > len(before) + files_written:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(LocalStore, "write", write_until_interrupted)
        with pytest.raises(KeyboardInterrupt):
            cube.sync("events")
    assert files_in("cube") == before
    cube.sync("events")
    assert_holds(cube, frames)


def test_a_full_disk_changes_nothing():
    """The system refuses to let a file grow, as it does when the disk is full."""
    save_files(1)
    new_cube().sync("events")
    save_files(20, start=1)
    before = files_in("cube")
    program = (
        "import resource, cubes, polars_sketch as sketch\n"
        "cube = cubes.new_cube()\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))\n"
        "try: cube.sync('events')\n"
        "except sketch.SketchError as error: print(error)"
    )
    output = run_python(
        "-B", "-c", program, PYTHONPATH=os.pathsep.join([str(ROOT / "tests"), os.environ["PYTHONPATH"]])
    )
    assert output.startswith(f"cannot write {os.path.realpath('cube')}/_cube_layer=by_source/")
    assert output.endswith(".parquet: File too large\n")
    assert files_in("cube") == before


@pytest.mark.usefixtures("commit_every_two_files")
def test_an_unusable_folder_for_temporary_files_is_named(monkeypatch):
    cube = new_cube()
    save_files(3)
    cube.sync("events")
    before = files_in("cube")
    save_files(3)
    monkeypatch.setattr("tempfile.tempdir", "no such folder")
    with pytest.raises(sketch.SketchError, match="cannot write a temporary file in no such folder"):
        cube.sync("events")
    assert files_in("cube") == before


def interfere_once(monkeypatch, other_job):
    """Run another job between the first writer's last file and its commit."""
    commit = storage.Snapshot.commit

    def commit_late(*arguments):
        monkeypatch.setattr(storage.Snapshot, "commit", commit)
        other_job()
        return commit(*arguments)

    monkeypatch.setattr(storage.Snapshot, "commit", commit_late)


def test_the_loser_of_a_race_commits_on_top_without_reading_again(monkeypatch):
    frames, reads, aggregate = save_files(3), [], file_batches.aggregate
    monkeypatch.setattr(file_batches, "aggregate", lambda *a, **k: reads.append(a[1]) or aggregate(*a, **k))
    interfere_once(monkeypatch, lambda: new_cube().put("other", events(9)))
    assert new_cube().sync("events").height == 3
    assert_holds(new_cube(), [*frames, events(9)])
    assert len(reads) == 1
    assert len(list(Path("cube").glob("*=merged/*"))) == 2  # The files of the lost commit are gone.


def test_a_slow_writer_gets_its_turn(monkeypatch):
    """The slow writer gives the other time for a commit before each of its own."""
    commit, committed, stop, attempts = storage.Snapshot.commit, threading.Event(), threading.Event(), []

    def commit_slowly(*arguments):
        if threading.current_thread() is threading.main_thread():
            attempts.append(None)
            assert len(attempts) < 10
            committed.clear()
            committed.wait(1)
        version = commit(*arguments)
        committed.set()
        return version

    def put_often():
        while not stop.is_set():
            new_cube().put("fast", events(0))

    monkeypatch.setattr(storage.Snapshot, "commit", commit_slowly)
    with ThreadPoolExecutor(1) as pool:
        fast = pool.submit(put_often)
        try:
            committed.wait()
            new_cube().put("slow", events(1))
        finally:
            stop.set()
        fast.result()
    assert_holds(new_cube(), [events(0), events(1)])
    assert not list(Path("cube").glob("_waiting/*"))


def test_the_marker_of_a_killed_writer_expires():
    new_cube().put("a", events(0))
    marker = Path("cube/_waiting", f"1-{time.time_ns() + 10**8}-{'0' * 32}")
    marker.parent.mkdir()
    marker.touch()
    new_cube().put("b", events(1))
    assert not marker.exists()


def test_a_slow_sync_does_not_undo_a_newer_one(monkeypatch):
    frames = save_files(2)

    def compact_and_sync():
        os.remove("events/001.parquet")
        save("events/000.parquet", pl.concat(frames))
        new_cube().sync("events")

    interfere_once(monkeypatch, compact_and_sync)
    assert new_cube().sync("events").is_empty()
    assert_holds(new_cube(), frames)


def test_the_loser_of_a_race_checks_the_winners_dtypes(monkeypatch):
    interfere_once(monkeypatch, lambda: new_cube().put("other", events(0).cast({"user": pl.String})))
    with pytest.raises(sketch.SketchError, match="'user' has come both as String and as Int64"):
        new_cube().put("a", events(1))


def test_a_reader_is_not_broken_by_clean_up(monkeypatch):
    monkeypatch.setattr(storage, "RETENTION_HOURS", 0)
    cube = new_cube()
    cube.put("0", events(0))
    old_files, rollup = set(Path("cube").glob("*=merged/*")), cube.rollup()
    for seed in 1, 2:
        cube.put(str(seed), events(seed))
    assert not any(path.exists() for path in old_files)
    assert rollup.collect()["len"].item() == 120


def test_a_damaged_file_of_the_cube_is_named():
    new_cube().put("a", events(0))
    (path,) = Path("cube").glob("*=merged/*")
    os.truncate(path, 100)
    with pytest.raises(sketch.SketchError, match=f"cannot read .*{path.name}"):
        new_cube().rollup().collect()


# Every file has 40 rows, and every version of a put has the rows of one file. So a reader can tell a partial write.
WRITER = """
import os, sys, cubes
from polars_sketch.cube import file_batches, storage, syncing
file_batches.MAX_BATCH_FILES, syncing.COMMIT_SECONDS, storage.RETENTION_HOURS = 3, 0, 0
cube = cubes.new_cube()
print(flush=True)
while not os.path.exists("stop"):
    cube.sync("events")
    cube.put(sys.argv[1], cubes.events(999))
"""


@pytest.mark.slow
def test_writers_that_compete_and_are_killed():
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), os.environ["PYTHONPATH"]])}

    def start(name):
        return subprocess.Popen([sys.executable, "-c", WRITER, name], env=environment, stdout=subprocess.PIPE)

    def end(writer):
        writer.kill()
        writer.communicate()
        return writer.returncode

    chance, frames, cube, rows_so_far = random.Random(0), save_files(20), new_cube(), 0
    writers = {name: start(name) for name in "ab"}
    try:
        for writer in writers.values():
            writer.stdout.readline()
        for _ in range(14):
            frames += save_files(5, start=len(frames))
            deadline = time.monotonic() + chance.uniform(0, 0.6)
            while time.monotonic() < deadline:
                if cube.sources().height:
                    rows = cube.rollup("day").collect()["len"].sum()
                    assert (rows % 40, rows >= rows_so_far) == (0, True)
                    rows_so_far = rows
            victim = chance.choice("ab")
            assert end(writers.pop(victim)) == -signal.SIGKILL
            writers[victim] = start(victim)
            writers[victim].stdout.readline()
        Path("stop").touch()
        assert [writer.wait(300) for writer in writers.values()] == [0, 0]
    finally:
        for writer in writers.values():
            end(writer)
    cube.sync("events")
    puts = cube.sources().filter(pl.col("source").is_in(["a", "b"])).height
    assert puts
    assert rows_so_far
    assert_holds(cube, [*frames, *[events(999)] * puts])
