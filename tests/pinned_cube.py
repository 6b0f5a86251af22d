"""The definition and the rows of the stored cube in cube/format_1. That folder must never change once released.

`python tests/pinned_cube.py FOLDER` writes such a cube, to pin a new format.
"""

import sys
from pathlib import Path

import polars as pl

import polars_sketch as sketch

FOLDER = Path(__file__).parent / "cube" / "format_1"
KEY = pl.col("ts").dt.truncate("1h").alias("hour")


def pinned_rows(part):
    n = pl.int_range(12 * part, 12 * part + 12)
    return pl.select(
        ts=(1_700_000_000_123_456_789 + n % 2 * 3_600_000_000_000).cast(pl.Datetime("ns", "Europe/Oslo")),
        shop=pl.when(n % 3 > 0).then(pl.lit("b")).cast(pl.Enum(["b", "a"])),
        v=n * n % 17,
        big=n.cast(pl.UInt64) + pl.lit(2**63, pl.UInt64),
        wait=n.cast(pl.Duration("ms")),
        price=n.cast(pl.Decimal(9, 2)),
    )


def pinned_measures():
    options = {"threshold": {"t": 9}, "bloom": {"capacity": 50}, "postgres_hll": {"int_size": 4}}
    builders = (
        "hll compact_count theta exp_histogram kll stats frequent_items bloom minhash exact bigquery_hll postgres_hll "
        "trino_hll redis_hll count_min count_sketch distinct_sample adaptive_sample affirmative_sample threshold "
        "linear_count pcsa loglog mincount"
    )
    builtins = "count null_count sum min mean var std"
    return [
        *(getattr(sketch, name)("v", **options.get(name, {})).alias(name) for name in builders.split()),
        *(getattr(pl.col("v"), name)().alias(name) for name in builtins.split()),
        sketch.tuple_sketch("v", "v", mode="max").alias("tuple_sketch"),
        (pl.col("v") > 15).any().alias("any"),
        (pl.col("v") > 0).all(ignore_nulls=False).alias("all"),
        pl.len(),
        pl.max("ts", "big").name.prefix("max_"),
        pl.sum("wait", "price"),
    ]


def pinned_cube(path):
    return sketch.Cube(path, pinned_measures(), by=[KEY, "shop"])


if __name__ == "__main__":
    for part in range(2):
        pinned_cube(sys.argv[1]).put(str(part), pinned_rows(part), version=f"v{part}")
    first_commit = Path(sys.argv[1], "_delta_log", f"{0:020}.json")  # It records where the table was created.
    first_commit.write_text(first_commit.read_text().replace(Path(sys.argv[1]).resolve().as_uri(), "file:///cube"))
