"""A real cluster of worker processes gives the bytes of one machine."""

import contextlib
import os
import signal
from itertools import chain

import numpy as np
import polars as pl
import pytest
from cases import for_kinds
from distributed import Client, LocalCluster
from lossy import assert_guarantee_holds, skewed_parts
from polars.testing import assert_frame_equal
from support import LOCAL_DASK

import polars_sketch as sketch
from polars_sketch.dask import aggregate, profile

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def cluster(workers):
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **LOCAL_DASK) as local,
        Client(local) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with cluster(2) as running:
        yield running


def events():
    random = np.random.default_rng(0)
    return pl.DataFrame({"g": random.integers(0, 30, 90_000), "v": random.integers(0, 20_000, 90_000)})


AGGS = [sketch.hll("v"), sketch.theta("v", lg_k=8).alias("theta"), pl.len(), pl.max("v").alias("top")]


def assert_as_on_one_machine(result):
    assert_frame_equal(result, events().group_by("g", maintain_order=True).agg(AGGS))


@for_kinds(lambda case: case.merge != "lossy")
def test_exact_kinds_give_the_bytes_of_one_machine(case, client):
    partitions = [part.lazy() for part in case.events().iter_slices(300)]
    if case.merge == "refused":
        with pytest.raises(sketch.SketchError, match="cannot merge"):
            aggregate(partitions, case.expr("v"), client=client)
        partitions = [case.events().lazy()]
    found = aggregate(partitions, case.expr("v"), pl.len(), by="g", client=client)
    assert_frame_equal(found, case.events().group_by("g", maintain_order=True).agg(case.expr("v"), pl.len()))


@for_kinds(lambda case: case.merge == "lossy")
def test_lossy_kinds_keep_their_guarantees(case, client):
    """Ten partitions take two levels of merges. The groups have from a few rows to most of them."""
    rows = case.events(20_000).with_columns(case.values([*chain(*skewed_parts(10, 2000))]))
    rows = rows.with_columns(pl.when(pl.int_range(pl.len()) % 17 > 0).then("v"))
    partitions = [part.lazy() for part in rows.iter_slices(2000)]
    found = aggregate(partitions, case.expr("v", **case.large), pl.len(), by="g", client=client)
    assert_frame_equal(found.drop("v"), rows.group_by("g", maintain_order=True).len())
    for group, stored, _ in found.rows():
        assert_guarantee_holds(case, stored, rows.filter(g=group)["v"], **case.large)


def test_parquet_files_and_the_current_client(client, tmp_path):
    for at, part in enumerate([*events().iter_slices(20_000), events().clear()]):
        part.write_parquet(tmp_path / f"{at}.parquet")
    partitions = [pl.scan_parquet(path) for path in sorted(tmp_path.iterdir())]
    assert_as_on_one_machine(aggregate(partitions, AGGS, by="g"))
    assert_frame_equal(aggregate(partitions, users=sketch.hll("v")), events().select(users=sketch.hll("v")))


def test_errors_come_back_as_they_are(client):
    with pytest.raises(sketch.SketchError, match="not a valid sketch"):
        aggregate([pl.LazyFrame({"s": [b"damaged"]})], sketch.merge("s"), client=client)
    for partitions in ([], pl.LazyFrame(), ["events.parquet"]):
        with pytest.raises(sketch.SketchError, match="list of one or more LazyFrames"):
            aggregate(partitions, pl.len(), client=client)


def test_a_worker_dies_part_way(client, tmp_path):
    mark, this_process = tmp_path / "killed", os.getpid()

    def kill_once(values):
        if os.getpid() != this_process and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return values

    partitions = [part.lazy() for part in events().iter_slices(10_000)]
    partitions[6] = partitions[6].with_columns(pl.col("v").map_batches(kill_once, pl.Int64, is_elementwise=True))
    assert_as_on_one_machine(aggregate(partitions, AGGS, by="g", client=client))
    assert mark.exists()


@pytest.mark.newest_polars
def test_all_workers_compile_at_once(tmp_path, monkeypatch):
    expected = events().select(sketch.hll("v"))
    partitions = [part.lazy() for part in events().iter_slices(10_000)]
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")  # So that they do without the library.
    for _ in ("compiling", "from the cache that they wrote together"):
        with cluster(3) as fresh:
            found = aggregate(partitions, sketch.hll("v"), client=fresh)
        assert_frame_equal(found, expected)
        assert list(tmp_path.rglob("*.o"))


def test_inside_a_task_on_the_only_worker_thread():
    def task():
        return aggregate([part.lazy() for part in events().iter_slices(30_000)], AGGS, by="g")

    with cluster(1) as only:
        assert_as_on_one_machine(only.submit(task).result(timeout=300))


def test_a_panic_in_a_partition_is_an_error(client):
    partition = pl.LazyFrame({"t": [0, 0, 2**62]}).cast(pl.Datetime("ms"))
    with pytest.raises(Exception, match=r"(?i)panic"):
        aggregate([partition], pl.len(), by=pl.col("t").dt.truncate("1mo"), client=client)


def test_the_client_is_warned_of_a_builder_on_sketches(client):
    stored = events().lazy().group_by("g").agg(sketch.hll("v"))
    with pytest.warns(sketch.SketchWarning, match="merge"):
        aggregate([stored, stored], sketch.hll("v"), client=client)


@pytest.mark.parametrize("order", [1, -1])
def test_a_partition_without_values_may_have_any_dtype(client, order):
    partitions = [pl.read_csv(text).lazy() for text in (b"k,u,n\n1,1,5", b"k,u,n\n,2,")][::order]
    found = aggregate(partitions, sketch.hll("u"), pl.sum("n"), top=pl.max("n"), by="k", client=client)
    assert found.with_columns(sketch.estimate("u")).rows() == [(1, 1, 5, 5), (None, 1, 0, None)][::order]


def test_a_profile_of_partitions_that_differ(client):
    rows = events().with_columns(pl.col("v") % 500, word=pl.col("v").mod(7).cast(pl.String))
    parts = list(rows.iter_slices(15_000))
    parts[1], parts[2] = parts[1].cast({"g": pl.Int32, "v": pl.Int16}), parts[2].select("word", "v", "g")
    found = profile([*(part.lazy() for part in parts), rows.clear().lazy()], by="g", client=client)
    estimates = "p50", "p99", "state"
    assert_frame_equal(found.drop(estimates), sketch.profile(rows, by="g").drop(estimates))
    assert sketch.drift(sketch.profile(rows, by="g"), found)["drifted"].to_list() == [False] * 60


def test_what_a_profile_of_partitions_refuses(client):
    parts = [pl.LazyFrame({"g": [1], "v": [1]}), pl.LazyFrame({"g": [1], "v": ["1"]})]
    with pytest.raises(sketch.SketchError, match="'v', which has come both as Int64 and as String"):
        profile(parts, client=client)
    with pytest.raises(sketch.SketchError, match="the key 'g'"):
        profile(parts, by=pl.col("g").rank(), client=client)
