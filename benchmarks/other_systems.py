"""Building other systems' sketches beside `hll` of the same size, and beside PostgreSQL itself."""

import sys
from functools import partial
from pathlib import Path

import polars as pl
from common import events, ms, publish, race

import polars_sketch as sketch

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import servers

SIZES = {"bigquery_hll": 15, "postgres_hll": 11, "trino_hll": 12, "redis_hll": 14}
SHAPES = {
    "Int64, no groups": partial(events, 0),
    "Int64, 100": partial(events, 100),
    "Int64, 10,000": partial(events, 10_000),
    "Int64, 1,000,000": partial(events, 1_000_000),
    "String, 100": partial(events, 100, strings=True),
}


def beside_hll() -> None:
    pairs = {"compact_count": sketch.hll("v"), **{name: sketch.hll("v", lg_k=lg_k) for name, lg_k in SIZES.items()}}
    columns = []
    for make in SHAPES.values():
        frame = make()
        agg = sketch.group_by(frame, frame.drop("v").columns).agg
        times = [
            race([partial(agg, getattr(sketch, name)("v")), partial(agg, hll)], 4, 1) for name, hll in pairs.items()
        ]
        columns.append([f"{ms(our_time)} ({our_time / other:.2f})" for our_time, other in times])
    publish("beside-hll", ["Builder", *SHAPES], zip((f"`{name}`" for name in pairs), *columns, strict=True))


def beside_postgres() -> None:
    """Its tables are in its own storage, and it may use all cores."""
    rows = pl.select(k=pl.int_range(5_000_000) % 2000, v=pl.int_range(5_000_000))
    build = partial(rows.sketch.group_by("k").agg, sketch.postgres_hll("v"))
    merge = partial(build().select, sketch.merge("v"))
    with servers.postgres() as query:
        query("create table t as select x % 2000 k, x v from generate_series(0::bigint, 4999999) x; vacuum analyze t")
        sketches = "select k, hll_add_agg(hll_hash_bigint(v)) v from t group by k"
        query(f"create table s as {sketches}")
        assert query("select hll_union_agg(v) from s")[0][0][2:] == merge().item().hex()
        theirs = [f"select count(v) from ({sketches}) u", "select hll_union_agg(v) from s", "select 1"]
        seconds = race([build, merge, *(partial(query, sql) for sql in theirs)], rounds=3)
    names = ["Build 2,000 sketches from 5 million rows", "Merge those"]
    table = [
        [name, ms(our_time), ms(other - seconds[-1]), f"{(other - seconds[-1]) / our_time:.1f}"]
        for name, our_time, other in zip(names, seconds[:2], seconds[2:4], strict=True)
    ]
    publish("postgres", ["", "Here", "PostgreSQL", "Speed over it"], table)


if __name__ == "__main__":
    beside_hll()
    beside_postgres()
