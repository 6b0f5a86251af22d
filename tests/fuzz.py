"""Feed every query damaged bytes. Each must give an answer or a SketchError, and agree with `is_valid`.

    python tests/fuzz.py [mutants for each kind] [seed] [kind ...]

It compiles the kernels with bounds checks, and caps memory and time.
"""

import contextlib
import faulthandler
import math
import os
import sys
import tracemalloc
import warnings

os.environ["NUMBA_BOUNDSCHECK"] = "1"

import datasketches as ds
import numpy as np
import polars as pl
import pytest
from cases import CASE_OF, CASES, KEEP_VALUES, QUERIES
from support import ask, build, column, resealed, resealed_compact, state_parts, with_parts

import polars_sketch as sketch
from polars_sketch.core import native

BATCH = 200
SECONDS_PER_BATCH = 300  # with compiling
MEMORY_CAP = 6 << 30
# A merge may need the 2 MB of registers that a sparse HLL of lg_k 21 stands for, on each thread.
FIXED_BYTES, BYTES_PER_INPUT_BYTE = 16 << 20, 400

EDGES = [0, 1, 2, 4, 8, 0x0F, 0x15, 0x3F, 0x7F, 0x80, 0xFE, 0xFF]
STRUCT = pl.Struct({"n": pl.Decimal(9, 2), "words": pl.List(pl.String), "at": pl.Datetime("ns")})
TYPED = ("cdf", "from_kll", "bands", "intersect_all")  # They refuse sketches whose parameters have changed.
DISTRIBUTIONS = ("kll", "exp_histogram", "frequent_items", "exact")
PAIR_QUERIES = [sketch.union, sketch.intersection, sketch.difference, sketch.overlap, sketch.jaccard, sketch.join_size]


def originals(case):
    sketches = [case.of(np.arange(2 * n) % max(n, 1)) for n in (0, 1, 3, 9, 30, 700)]
    if case.name == "hll":
        for packing in (ds.HLL_4, ds.HLL_6, ds.HLL_8):
            for lg_k, n in [(4, 3), (8, 20), (4, 90), (6, 9000)]:
                theirs = filled(ds.hll_sketch(lg_k, packing), n)
                sketches += [theirs.serialize_compact(), theirs.serialize_updatable()]
        with_aux = ds.hll_sketch.deserialize(sketches[-1][:40] + bytes([40, 30] + [1] * 62))
        union = ds.hll_union(6)
        union.update(with_aux)
        sketches += [union.get_result(ds.HLL_4).serialize_compact(), union.get_result(ds.HLL_4).serialize_updatable()]
    if case.name == "theta":
        for n in (1, 2, 20, 200):
            theirs = filled(ds.update_theta_sketch(5), n)
            sketches += [theirs.compact().serialize(compress=True), theirs.compact(False).serialize()]
        sketches += [sketches[-1][:1] + bytes([version]) + sketches[-1][2:] for version in (1, 2)]
    if case.name == "minhash":
        sketches += [build(sketch.text_minhash, ["the quick brown fox"], chars=3, k=k) for k in (1, 7, 50)]
    if case.name == "exp_histogram":
        sketches += [build(case.builder, [-math.inf, -3.0, 0.0, 5e-324, 1.7e308, math.inf], scale=8)]
    if case.name == "stats":
        sketches += [build(case.builder, [1.7e308, last]) for last in (1.7e308, -1.7e308, math.inf, math.nan)]
    if case.name == "kll":
        sketches += [
            build(case.builder, np.arange(n) - 9, dtype, k=8) for n in (1, 99) for dtype in (pl.Float32, pl.Float64)
        ]
        sketches += [pl.DataFrame({"v": [1, 2], "w": [3, 2**59]}).select(case.expr("v", weight="w")).item()]
    if case.name == "compact_count":
        sketches += [case.of(range(n), lg_k=lg_k) for lg_k, n in [(4, 3000), (5, 40), (11, 150), (9, 30_000)]]
    if case.name.endswith("_hll"):
        sketches += [case.of(range(n)) for n in (100, 400, 5000)]
    if case.name == "trino_hll":
        sketches += [
            bytes.fromhex("030401f012345678f9abcd020000000a000307"),
            bytes.fromhex("010401f012345678f9abcd000003"),
        ]
    if case.name == "postgres_hll":
        sketches += [case.of(range(n), lg_k=4, register_bits=bits) for n in (2, 90) for bits in (1, 7)]
    if case.name == "tuple_sketch":
        integers = bytearray(sketches[2][:16]) + b"".join(
            sketches[2][at : at + 8] + bytes([1, 0, 0, 0, 2]) for at in (33, 16, 50)
        )
        sketches += [bytes(integers[:4] + b"\0" + integers[5:])]
    if case.name in ("exact", "distinct_sample", "frequent_items"):
        rows = pl.DataFrame({"n": [1.25, None], "words": [["a", "é"], []], "at": [1, 1000]}).cast(STRUCT.to_schema())
        sketches += [build(case.builder, values) for values in (rows.to_struct(), ["a", "é" * 9], [0.5, 1e30])]
    return sketches


def filled(theirs, n):
    for value in range(n):
        theirs.update(value)
    return theirs


def mutant(random, sources):
    serialized = bytearray(sources[random.integers(len(sources))])
    for way in random.integers(0, 7, random.geometric(0.6)):
        # Mostly in the first bytes, where the sizes and counts are.
        at = random.integers(0, min(len(serialized), 56 if random.random() < 0.6 else len(serialized)) + 1)
        other = sources[random.integers(len(sources))]
        if way == 0:
            del serialized[random.integers(len(serialized) + 1) :]
        elif way == 1:
            serialized[at:] = other[at if random.random() < 0.5 else random.integers(len(other)) :]
        elif way == 2:
            serialized[at:] = random.bytes(random.integers(0, 80))
        elif way == 3:
            size = random.choice([2, 4, 8])
            serialized[at : at + size] = bytes([random.choice([0, 0xFF])] * (size - 1) + [random.choice(EDGES)])
        elif at < len(serialized):
            serialized[at] = random.choice(EDGES) if way == 4 else serialized[at] ^ 1 << random.integers(8)
    # The checksum stops nearly everything, so forge it too, to reach the checks behind it.
    forge = serialized.startswith(b"PLSK") and len(serialized) >= 16 and random.random() < 0.85
    if serialized.startswith(b"PLC") and len(serialized) >= 10 and random.random() < 0.85:
        return resealed_compact(bytes(serialized))
    return resealed(bytes(serialized)) if forge else bytes(serialized)


def attempt(frame, expr):
    """The result, or None for a SketchError."""
    try:
        return frame.select(expr)
    except sketch.SketchError:
        return None


def check_valid(case, frame, source):
    """These are of the case's kind, and `is_valid` accepts them."""
    for name, query in QUERIES.items():
        if attempt(column([source]), query) is not None and name not in TYPED:
            # A Tuple sketch with several modes can be read, but not combined.
            frame = frame.filter(sketch.info("s").struct.field("mode").ne_missing("mixed"))
            answers = frame.select(query).to_series()
            assert answers.dtype != pl.Binary or answers.to_frame().select(sketch.is_valid("s").all()).item(), name
            assert name != "estimate" or ((answers >= 0) & answers.is_not_nan()).all(), name
    alone = frame.with_row_index().group_by("index").agg(sketch.merge("s"))
    assert alone.select(sketch.is_valid("s").all()).item()
    # Pairs may differ in their parameters, and values may not fit a dtype; both are SketchErrors.
    for stored in frame["s"].gather_every(4):
        pair = column([stored]).with_columns(other=pl.lit(source))
        for query in (
            PAIR_QUERIES if case.name in ("theta", "tuple_sketch") else [sketch.union, sketch.overlap, sketch.join_size]
        ):
            attempt(pair, query("s", "other"))
        if case.name in DISTRIBUTIONS:
            for sides in ("s", "other"), ("other", "s"):
                check_comparison(attempt(pair, sketch.distance(*sides)), attempt(pair, sketch.psi(*sides)))
        if case.name == "minhash":
            attempt(pair, sketch.jaccard("s", "other"))
            attempt(column([stored, source, stored]), sketch.cluster("s", threshold=0.5))
        for dtype in (pl.Int64, pl.String, pl.Float64, STRUCT) if case.name in KEEP_VALUES else ():
            attempt(pair, sketch.items("s", dtype))
        for name in TYPED:
            attempt(pair, QUERIES[name])
        resume(case, stored)
    attempt(frame, sketch.cum_merge("s"))
    attempt(frame, sketch.merge("s", lg_k=5))


def check_comparison(distance, psi):
    if distance is not None and (found := distance.item()):
        assert 0 <= found["lower"] <= found["value"] <= found["upper"] <= 1
        assert 0 <= psi.item() < math.inf


def resume(case, stored):
    accumulator = sketch.Accumulator(case.expr("v"))
    try:
        accumulator.merge(pl.DataFrame({"v": [stored]}))
    except sketch.SketchError:
        return
    rows, held = case.values(range(60)).to_frame(), accumulator.result()
    found = held.select(sketch.info("v")).item()
    other_input = (found["dimensions"] or 6) != 6 or found["item_type"] not in (None, "Int64", "Int32", "INT64")
    if other_input and not held["v"].sketch.summary().item().startswith("empty"):
        # The builder does not give these parameters, so only the rows can show that they differ.
        with pytest.raises(sketch.SketchError, match="cannot combine"):
            accumulator.update(rows)
        assert accumulator.result().equals(held)
    else:
        accumulator.update(rows)
        accumulator.result()


def check_batch(case, random, sources):
    frame = column([mutant(random, sources) for _ in range(BATCH)])
    valid = frame.filter(sketch.is_valid("s"))
    for stored in frame.filter(~sketch.is_valid("s"))["s"].head(10):
        assert attempt(column([stored]), case.query("s")) is None
        assert attempt(column([sources[1], stored]), sketch.merge("s")) is None
    kinds = valid.select(sketch.info("s").struct.field("kind")).to_series()
    for other in CASES:
        if other.name in kinds:
            source = sources[random.integers(1, 6)] if other is case else other.of(range(9))
            check_valid(other, valid.filter(kinds == other.name), source)
    return frame["s"].bin.size().sum(), len(valid)


def profiles():
    rows = pl.DataFrame({"n": np.arange(3000) % 1500, "i": pl.Series(np.arange(3000) % 9, dtype=pl.UInt64)})
    small = pl.col("i").cast(pl.Int64)
    rows = rows.with_columns(
        text=small.cast(pl.String),
        real=small / small.shift(),
        wide=small.cast(pl.Decimal(38, 30)),
        day=small.cast(pl.Date),
        moment=small.cast(pl.Datetime("ns", "Europe/Oslo")),
        clock=small.cast(pl.Time),
        wait=small.cast(pl.Duration("ms")),
        level=(small % 2).cast(pl.String).cast(pl.Enum(["1", "0"])),
        nested=pl.struct(a=pl.concat_list(small), b=small > 2),
    )
    long = pl.col("text").str.pad_start(300, "é")
    parts = rows.clear(), rows.head(1), rows.head(12), rows.select("n", many=pl.col("n").cast(pl.String))
    parts += (rows.head(3).select(long, nested=pl.struct(long, a=pl.concat_list(small)), list=small.repeat_by(30)),)
    return [stored for part in parts for stored in sketch.profile(part)["state"]]


def mutant_state(random, sources):
    """Damage to the head, to the dtype, or to one of the sketches within, whose checksum is forged in turn."""
    stored, other = (sources[at] for at in random.integers(len(sources), size=2))
    if (part := random.integers(-1, 6)) < 0:
        return mutant(random, [stored])
    parts, others = state_parts(stored), state_parts(other)
    is_swapped = random.random() < 0.4 or not (parts[part] and others[part])
    parts[part] = others[part] if is_swapped else mutant(random, [parts[part], others[part]])
    return with_parts(stored, parts)


def check_profiles(_, random, sources):
    states, valid = [mutant_state(random, sources) for _ in range(BATCH)], 0
    for stored in states:
        frame = pl.DataFrame({"column": "v", "state": [stored, sources[random.integers(len(sources))]]})
        is_valid = ask(sketch.is_valid, stored)
        valid += is_valid
        calls = [(sketch.merge_profiles, frame[0]), (sketch.merge_profiles, frame), (sketch.drift, frame[0], frame[1])]
        for function, *frames in [*calls, (sketch.drift, frame[1], frame[0]), (sketch.report, frame[0], frame[0])]:
            with contextlib.suppress(sketch.SketchError):
                found = function(*frames)
                assert is_valid
                assert function is not sketch.merge_profiles or ask(sketch.is_valid, found["state"].item())
    return sum(map(len, states)), valid


def main(mutants=2000, seed=0, *, names=()):
    assert not native.library_in_use(), "bounds checks need Numba: install the test extra"
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", ".*keeps none of that sort", sketch.SketchWarning)  # Damage may change the sort.
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    total = accepted = 0
    for name in names or [*CASE_OF, "profile"]:
        case, random = CASE_OF.get(name), np.random.default_rng([seed, *name.encode()])
        check, sources = (check_profiles, profiles()) if name == "profile" else (check_batch, originals(case))
        for batch in range(-(-mutants // BATCH)):
            faulthandler.dump_traceback_later(SECONDS_PER_BATCH, exit=True)
            if batch:  # The first one compiles.
                tracemalloc.start()
            size, valid = check(case, random, sources)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak <= FIXED_BYTES + BYTES_PER_INPUT_BYTE * size, (name, peak, size)
            total, accepted = total + BATCH, accepted + valid
        print(name, "done", file=sys.stderr)
    print(f"{total} mutants, {accepted} of them valid, no failure")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), names=sys.argv[3:])
