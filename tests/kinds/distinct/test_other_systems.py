"""BigQuery's format against `zetasketch-py`, Trino's against Velox, and what all four systems share."""

import datetime as dt
import json
import os
import struct
import subprocess

import mmh3
import numpy as np
import polars as pl
import pytest
from support import ask, ask_pair, build, count, merged, trials
from zetasketch_py import HyperLogLogPlusPlus

import polars_sketch as sketch

BUILDERS = [sketch.bigquery_hll, sketch.postgres_hll, sketch.trino_hll, sketch.redis_hll]
every_system = pytest.mark.parametrize("builder", BUILDERS)


def zetasketch(values, precision, sparse_precision=None):
    theirs = HyperLogLogPlusPlus(type(values[0]), precision, sparse_precision or min(precision + 5, 25))
    for value in values:
        theirs.add(value)
    return theirs.to_bytes()


@pytest.mark.parametrize("precision", [10, 15, 24])
@pytest.mark.parametrize("n", [1, 300, 2000, 40_000])
@pytest.mark.parametrize("as_text", [False, True])
def test_zetasketch_has_our_bytes(precision, n, as_text):
    values = ["é" * (at % 90) + str(at) * (at > 0) if as_text else (at - 5) * 1001 for at in range(n)] * 2
    theirs, ours = zetasketch(values, precision), build(sketch.bigquery_hll, values, lg_k=precision)
    assert ours == theirs == merged([theirs])
    assert ask(sketch.n_rows, merged([theirs, ours])) == 4 * n
    is_sparse = len(ours) < 2**precision
    expected = HyperLogLogPlusPlus.from_bytes(ours).result()
    assert count(ours) == count(merged([theirs, ours])) == pytest.approx(expected, rel=0 if is_sparse else 0.01)


@pytest.mark.parametrize("n", [200, 9000])
@pytest.mark.parametrize("first", [(14, 14), (12, 25), (15, 20)])
def test_zetasketch_of_other_precisions_merge_down(first, n):
    values = list(range(n))
    parts = [zetasketch(values[::2], *first), zetasketch(values[1::2], 11, 16)]
    assert merged(parts) == merged(parts[::-1]) == zetasketch(values, 11, min(first[1], 16))


def test_bigquerys_types_do_not_merge_and_an_empty_sketch_has_none():
    numbers, nothing = build(sketch.bigquery_hll, [1]), build(sketch.bigquery_hll, [], pl.String)
    with pytest.raises(sketch.SketchError, match=r"INT64.*STRING"):
        merged([numbers, build(sketch.bigquery_hll, ["a"])])
    assert merged([nothing, numbers]) == numbers
    assert HyperLogLogPlusPlus.from_bytes(nothing).result() == 0


def test_trinos_sparse_form_from_its_description():
    values = [-0.0, 0.0, 1.5]
    digests = [mmh3.hash64(struct.pack("<d", value), 0, signed=False)[0] for value in values]
    entries = sorted(digest >> 38 << 6 | 38 - (digest % 2**38).bit_length() for digest in digests)
    assert (
        build(sketch.trino_hll, values)
        == build(sketch.trino_hll, values, pl.Float32)
        == struct.pack("<BBH3I", 2, 12, 3, *entries)
    )


def test_trinos_old_dense_form():
    nibbles = bytes.fromhex("f012345678f9abcd")
    old, new = b"\1\4\1" + nibbles + struct.pack("<hB", 10, 3), b"\3\4\1" + nibbles + struct.pack("<HHB", 1, 10, 3)
    assert merged([old]) == merged([new]) == new


@pytest.mark.parametrize("n", [3, 7, 9, 15, 256 + 3])
def test_trino_bytes_that_begin_like_datasketches(n):
    for lg_k in (4, 12):
        assert ask(sketch.info, build(sketch.trino_hll, range(n), lg_k=lg_k))["kind"] == "trino_hll"
    assert count(bytes.fromhex("02040300") + build(sketch.trino_hll, range(3))[4:]) == 3


VELOX = """
import json, sys
import pyarrow as pa
from pyvelox.arrow import to_arrow, to_velox
from pyvelox.plan_builder import PlanBuilder
from pyvelox.runner import LocalRunner

def answer(values, before, aggregate):
    plan = PlanBuilder().values([to_velox(pa.RecordBatch.from_pydict({"c": values}))]).project([f"{before} as s"])
    plan = plan.aggregate([], [aggregate]).project(["to_hex(cast(a0 as varbinary)) as h", "cardinality(a0) as n"])
    runner = LocalRunner(plan.get_plan_node())
    return [to_arrow(rows).to_pylist() for rows in runner.execute()][0][0]

print(json.dumps([
    [answer(values, "c", "approx_set(s)"), answer(halves, "cast(from_hex(c) as hyperloglog)", "merge(s)")]
    for values, halves in json.load(sys.stdin)
]))
"""


@pytest.mark.velox
def test_velox_both_ways():
    # ASCII only: some releases of Velox hash other text wrongly.
    cases = [
        [make(at) for at in range(n)]
        for make in (int, lambda at: at / 7, "user {}".format)
        for n in (2, 400, 3000, 300_000)
    ]
    asked = [(values, [build(sketch.trino_hll, values[start::2]).hex() for start in (0, 1)]) for values in cases]
    done = subprocess.run(
        [os.environ["VELOX_PYTHON"], "-c", VELOX], input=json.dumps(asked), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for values, answers in zip(cases, json.loads(done.stdout), strict=True):
        ours = build(sketch.trino_hll, values)
        for theirs in answers:
            assert merged([bytes.fromhex(theirs["h"])]) == merged([ours, bytes.fromhex(theirs["h"])]) == ours
            assert count(ours) == pytest.approx(theirs["n"], rel=0 if len(values) <= 400 else 0.01)


@pytest.mark.velox
def test_how_far_velox_estimates_can_be_from_ours():
    values = list(range(518_700, 522_600))
    ours = build(sketch.trino_hll, values)
    asked = json.dumps([(values, [ours.hex()])])
    done = subprocess.run([os.environ["VELOX_PYTHON"], "-c", VELOX], input=asked, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [theirs["n"] for theirs in json.loads(done.stdout)[0]] + [count(ours)] == [3873, 3873, 3942]


@every_system
def test_systems_never_combine(builder):
    for other in [sketch.hll, *BUILDERS]:
        for query in (sketch.union, sketch.overlap) if other is not builder else ():
            with pytest.raises(sketch.SketchError, match="their hashes differ"):
                ask_pair(query, build(builder, [1]), build(other, [1]))


@every_system
def test_a_dtype_without_a_known_rule(builder):
    with pytest.raises(sketch.SketchError, match="is not known; cast them to Int64 or String"):
        build(builder, [dt.time(1)])
    assert build(builder, ["a", ""], pl.Categorical) == build(builder, ["a", ""])
    assert build(builder, [5], pl.UInt8) == build(builder, [5])


def test_integers_that_do_not_fit():
    with pytest.raises(sketch.SketchError, match="pass a larger int_size"):
        build(sketch.postgres_hll, [2**15], int_size=2)
    with pytest.raises(sketch.SketchError, match="some do not fit"):
        build(sketch.trino_hll, [2**63], pl.UInt64)


@pytest.mark.parametrize("digits", [8, 16, 20])
def test_redis_takes_an_integer_as_its_text(digits):
    numbers = pl.Series(
        [number for power in range(digits) for number in (10**power - 1, 10**power, 10 ** (power + 1) // 7)],
        dtype=pl.UInt64,
    )
    assert build(sketch.redis_hll, numbers) == build(sketch.redis_hll, numbers.cast(pl.String))


@pytest.mark.parametrize(("builder", "lg_k"), list(zip(BUILDERS, (15, 11, 12, 14), strict=True)))
@pytest.mark.parametrize("n", [20, 1000, 60_000])
def test_bias_error_and_bounds(builder, lg_k, n):
    found = trials(builder, n, 200).select(sketch.bounds("s").struct.unnest(), error=sketch.estimate("s") / n - 1)
    error, limit = found["error"].to_numpy(), 1.04 / np.sqrt(2**lg_k)
    assert abs(error.mean()) <= 4 * limit / np.sqrt(200)
    assert error.std() <= limit * (1 + 4 / np.sqrt(400))
    assert ((found["lower"] <= n) & (n <= found["upper"])).mean() >= 0.95 - 4 * np.sqrt(0.05 * 0.95 / 200)


@every_system
@pytest.mark.parametrize("n", [30, 700, 1650, 20_000, 200_000])
def test_any_split_gives_the_same_bytes_at_the_default_size(builder, n):
    frame = pl.DataFrame({"g": np.random.default_rng(n).geometric(0.4, n), "s": np.arange(n)})
    parts = frame.sketch.group_by("g").agg(builder("s"))
    assert (
        parts.select(sketch.merge("s")).item()
        == parts.reverse().select(sketch.cum_merge("s"))["s"][-1]
        == build(builder, frame["s"])
    )
    assert ask_pair(sketch.jaccard, parts["s"][0], parts["s"][0]) == 1


@pytest.mark.parametrize("query", [sketch.overlap, sketch.jaccard])
def test_an_undefined_postgres_sketch_compares_as_null(query):
    assert ask_pair(query, bytes.fromhex("108b7f"), build(sketch.postgres_hll, [1])) is None
