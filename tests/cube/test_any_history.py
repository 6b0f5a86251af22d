"""After any sequence of changes, each roll-up equals one pass over the sources that the cube holds."""

import os
import shutil
import tempfile
from pathlib import Path

import polars as pl
import pytest
from cases import CASE_OF
from cubes import KEYS, events, one_pass, save
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from lossy import assert_guarantee_holds
from polars.testing import assert_frame_equal
from support import EXHAUSTIVE

import polars_sketch as sketch
from polars_sketch.cube import file_batches, layer_writer, syncing

# The cube starts with the first three, and gains the others one by one.
MEASURES = [
    sketch.hll("user", lg_k=5),
    pl.len(),
    CASE_OF["frequent_items"].expr("user").alias("frequent"),
    pl.min("n").alias("min"),
    sketch.exp_histogram("ms"),
    pl.sum("n"),
    pl.std("ms").alias("std"),
    (pl.col("n") > 95).any().alias("any"),
]
NAMES = [measure.meta.output_name() for measure in MEASURES]
ROLLUPS = [KEYS, ["country"], [pl.col("day") // 2], []]

frames = st.builds(
    events, st.integers(0, 1000), st.sampled_from([0, 1, 30, 200]), st.sampled_from([(0,), (1, 2), (3,)])
)
file_names = st.sampled_from(["a.parquet", "b.parquet", "late/c.parquet", "late/d.parquet", "e.parquet"])
put_names = st.sampled_from(["x", "y"])


class CubeHistory(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp()).resolve()
        self.folder, self.measure_count = self.root / "events", 3
        self.on_disk = {}  # The rows of each file.
        self.held = {}  # The rows of each of the cube's sources, and how many measures it has.
        self.archived = set()

    def teardown(self):
        shutil.rmtree(self.root)

    @property
    def cube(self):
        return sketch.Cube(self.root / "cube", MEASURES[: self.measure_count], by=KEYS)

    @initialize(frame=frames)
    def start(self, frame):
        self.write_file("a.parquet", frame, then_sync=True)

    @rule(name=file_names, frame=frames, then_sync=st.booleans())
    def write_file(self, name, frame, then_sync):
        self.on_disk[str(self.folder / name)] = save(self.folder / name, frame.clone())
        if then_sync:
            self.sync("raise")

    @precondition(lambda self: self.on_disk)
    @rule(position=st.integers(0, 4), missing=st.sampled_from(["raise", "drop", "keep"]))
    def remove_file(self, position, missing):
        name = sorted(self.on_disk)[position % len(self.on_disk)]
        os.remove(name)
        del self.on_disk[name]
        self.sync(missing)

    @rule(missing=st.sampled_from(["raise", "drop", "keep"]))
    def sync(self, missing):
        gone = {name for name in self.held if name not in self.on_disk and name not in ("x", "y")}
        if not self.on_disk or (missing == "raise" and gone - self.archived):
            with pytest.raises(sketch.SketchError, match="disappeared" if self.on_disk else "no file is in"):
                self.cube.sync(self.folder, missing=missing)
            return
        if missing == "drop" and gone and not any(frame.height for frame in self.on_disk.values()):
            with pytest.raises(sketch.SketchError, match="has any rows"):
                self.cube.sync(self.folder, missing=missing)
            return
        expected = dict.fromkeys(gone, "dropped") if missing == "drop" else {}
        for name, frame in self.on_disk.items():
            held_frame, measure_count = self.held.get(name, (None, 0))
            if held_frame is not frame or measure_count < self.measure_count:
                expected[name] = "added" if held_frame is None else "replaced"
                self.held[name] = frame, self.measure_count
        assert dict(self.cube.sync(self.folder, missing=missing).rows()) == expected
        self.held = {name: source for name, source in self.held.items() if expected.get(name) != "dropped"}
        self.archived = gone & self.held.keys()

    @rule(name=put_names, frame=frames)
    def put(self, name, frame):
        self.cube.put(name, frame)
        self.held[name] = frame, self.measure_count

    @precondition(lambda self: self.held)
    @rule(position=st.integers(0, 6))
    def drop(self, position):
        name = sorted(self.held)[position % len(self.held)]
        self.cube.drop(name)
        del self.held[name]
        self.archived.discard(name)

    @precondition(lambda self: self.measure_count < len(MEASURES))
    @rule(then_sync=st.booleans())
    def add_measure(self, then_sync):
        self.measure_count += 1
        if then_sync:
            self.sync("keep")

    @invariant()
    def rollups_equal_one_pass(self):
        cube, names = self.cube, NAMES[: self.measure_count]
        assert dict(cube.sources().select("source", "rows").rows()) == {
            name: frame.height for name, (frame, _) in self.held.items()
        }
        sources = [frame.with_columns(has=count) for frame, count in [(events(0, 0), 0), *self.held.values()]]
        for by in ROLLUPS:
            extras = [pl.min("has").fill_null(len(NAMES)), pl.col("user").implode().alias("values")]
            expected = one_pass(sources, [*MEASURES[: self.measure_count], *extras], by).with_columns(
                pl.when(pl.col("has") > position).then(name).alias(name) for position, name in enumerate(names)
            )
            result = cube.rollup(by).collect()
            assert_frame_equal(
                result.drop("frequent"), expected.drop("frequent", "has", "values"), check_dtypes=False, rel_tol=1e-9
            )
            for stored, values in zip(result["frequent"], expected["values"], strict=True):
                assert_guarantee_holds(CASE_OF["frequent_items"], stored, values)


@pytest.mark.parametrize(
    ("file_bytes", "examples"),
    [(2000, 4), pytest.param(2000, 30, marks=EXHAUSTIVE), pytest.param(layer_writer.FILE_BYTES, 10, marks=EXHAUSTIVE)],
)
def test_any_history(file_bytes, examples, monkeypatch):
    """With tiny files and batches, a few rows already spread over many files, queries and commits."""
    monkeypatch.setattr(layer_writer, "FILE_BYTES", file_bytes)
    monkeypatch.setattr(file_batches, "MAX_BATCH_FILES", 2)
    monkeypatch.setattr(syncing, "COMMIT_SECONDS", 0)
    run_state_machine_as_test(CubeHistory, settings=settings(max_examples=examples, stateful_step_count=15))
