"""Real Redis and PostgreSQL count and merge our bytes, and we theirs."""

import datetime as dt

import polars as pl
import pytest
import servers
from support import ask, build, count, merged

import polars_sketch as sketch

pytestmark = pytest.mark.servers


@pytest.fixture(scope="module")
def redis():
    with servers.redis() as command:
        yield command


@pytest.fixture(scope="module")
def postgres():
    with servers.postgres() as query:
        yield query


REDIS_VALUES = {
    "small integers": lambda n: list(range(n)),
    "large integers": lambda n: [at * 987_654_321 for at in range(n)],
    "negative integers": lambda n: [-at for at in range(n)],
    "text": lambda n: ["é" * (at % 23) + str(at) * (at > 0) for at in range(n)],
}


@pytest.mark.parametrize("name", REDIS_VALUES)
@pytest.mark.parametrize("n", [0, 1, 50, 1500, 1800, 100_000])
def test_redis(redis, name, n):
    values = REDIS_VALUES[name](n)
    redis("FLUSHALL")
    redis("PFADD", "theirs", *values)
    theirs, ours = redis("GET", "theirs"), build(sketch.redis_hll, values)
    redis("SET", "ours", ours)
    assert count(theirs) == count(ours) == redis("PFCOUNT", "ours") == redis("PFCOUNT", "theirs")
    assert merged([redis("GET", "theirs")]) == merged([theirs, ours]) == ours
    assert redis("PFADD", "ours", *values) == 0
    for at, half in enumerate([values[::2], values[1::2]]):
        redis("SET", at, build(sketch.redis_hll, half))
    redis("PFMERGE", "halves", 0, 1)
    assert merged([redis("GET", "halves")]) == ours


def from_postgres(postgres, expression):
    """A sketch and PostgreSQL's count of it."""
    ((stored, cardinality),) = postgres(f"select s, hll_cardinality(s) from ({expression}) as t(s)")
    return bytes.fromhex(stored[2:]), float(cardinality) if cardinality else None


def literal(stored):
    return f"'\\x{stored.hex()}'::hll"


@pytest.mark.parametrize(("lg_k", "bits"), [(11, 5), (4, 1), (5, 3), (14, 6), (17, 4)])
@pytest.mark.parametrize("n", [1, 2, 160, 161, 700, 1500, 100_000])
def test_postgres_has_our_bytes_and_counts(postgres, lg_k, bits, n):
    sql = f"select hll_add_agg(hll_hash_bigint(x), {lg_k}, {bits}) from generate_series(1, {n}) x"
    theirs, cardinality = from_postgres(postgres, sql)
    options = {"lg_k": lg_k, "register_bits": bits}
    assert build(sketch.postgres_hll, range(1, n + 1), **options) == merged([theirs, theirs]) == theirs
    if cardinality == cardinality:  # Its estimator overflows with wide registers, and when all are full.
        assert count(theirs) == pytest.approx(cardinality, rel=1e-12)
    halves = [literal(build(sketch.postgres_hll, range(start, n + 1, 2), pl.Int64, **options)) for start in (1, 2)]
    assert from_postgres(postgres, f"select hll_union({', '.join(halves)})")[0] == theirs


@pytest.mark.parametrize(
    ("values", "options", "hashing", "literals"),
    [
        (pl.Series([-3, 7]), {"int_size": 2}, "smallint", "(-3::smallint), (7::smallint)"),
        (pl.Series([-3, 2**31 - 1]), {"int_size": 4}, "integer", "(-3), (2147483647)"),
        (pl.Series([True, False]), {}, "boolean", "(true), (false)"),
        (pl.Series(["", "é" * 20, None]), {}, "text", f"(''), ('{'é' * 20}')"),
        (pl.Series([b"\0\xff"]), {}, "bytea", "('\\x00ff'::bytea)"),
        (pl.Series([0.0, -0.0, 1.5]), {}, "any", "(0::float8), ('-0'::float8), (1.5::float8)"),
        (pl.Series([-0.1], dtype=pl.Float32), {}, "any", "('-0.1'::real)"),
        (pl.Series([float("nan"), -float("nan")], dtype=pl.Float32), {}, "any", "('NaN'::real)"),
        (pl.Series([dt.date(1999, 1, 2)]), {}, "any", "(date '1999-01-02')"),
        (pl.Series([dt.datetime(2024, 1, 2, 3)], dtype=pl.Datetime("ns")), {}, "any", "(timestamp '2024-01-02 03:00')"),
    ],
)
def test_postgres_hashes_every_dtype_as_we_do(postgres, values, options, hashing, literals):
    sql = f"select hll_add_agg(hll_hash_{hashing}(x)) from (values {literals}) as v(x)"
    assert build(sketch.postgres_hll, values, **options) == from_postgres(postgres, sql)[0]


def test_the_empty_string_sets_no_register_in_postgres(postgres):
    sql = "select hll_add_agg(hll_hash_text(repeat('a', x))) from generate_series(0, 200) x"
    assert build(sketch.postgres_hll, ["a" * size for size in range(201)]) == from_postgres(postgres, sql)[0]


@pytest.mark.parametrize("limits", ["0, 0", "0, 1", "16, 0", "1024, 1"])
@pytest.mark.parametrize("n", [5, 12, 900])
def test_merges_keep_postgres_other_limits(postgres, limits, n):
    def made(start, stop):
        return from_postgres(
            postgres, f"select hll_add_agg(hll_hash_bigint(x), 11, 5, {limits}) from generate_series({start}, {stop}) x"
        )

    whole, cardinality = made(1, 2 * n)
    assert merged([made(1, n)[0], made(n, 2 * n)[0]]) == whole
    assert count(whole) == pytest.approx(cardinality, rel=1e-12)
    with pytest.raises(sketch.SketchError, match="expthresh"):
        merged([whole, build(sketch.postgres_hll, [1])])


def test_postgres_empty_and_undefined(postgres):
    assert from_postgres(postgres, "select hll_empty()") == (build(sketch.postgres_hll, [], pl.Int64), 0)
    undefined, some = bytes.fromhex("108b7f"), build(sketch.postgres_hll, [1])
    union = from_postgres(postgres, f"select hll_union({literal(undefined)}, {literal(some)})")
    assert union == (merged([some, undefined]), count(undefined)) == (undefined, None)
    assert ask(sketch.bounds, undefined) is None


def test_where_postgres_differs_from_us(postgres):
    theirs, cardinality = from_postgres(
        postgres, "select hll_add_agg(hll_hash_bigint(x), 4, 2) from generate_series(1, 1000) x"
    )
    assert (str(cardinality), str(count(theirs))) == ("nan", "inf")
    assert postgres("select hll_union(null, hll_empty()) is null") == [["t"]]
    assert postgres("select hll_add_agg(hll_hash_bigint(1)) is null where false") == [["t"]]
    nans = "values ('NaN'::real), (-('NaN'::real))"
    assert from_postgres(postgres, f"select hll_add_agg(hll_hash_any(x)) from ({nans}) as v(x)")[1] == 2
