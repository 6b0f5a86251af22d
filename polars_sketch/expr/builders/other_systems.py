"""Builders of HLL sketches in other systems' bytes and with their hashes, to merge with what those systems made."""

import numbers
from dataclasses import replace

from polars_sketch.columns.other_systems import POSTGRES_BY_INT_SIZE
from polars_sketch.core.errors import SketchError
from polars_sketch.expr.options import config, whole_number
from polars_sketch.expr.shapes import builder
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.distinct.other_systems.postgres_hll import DEFAULT_LIMITS, extra_of
from polars_sketch.kinds.distinct.other_systems.redis_hll import LG_K
from polars_sketch.kinds.parameters import Parameter

_BIGQUERY_LG_K = Parameter("lg_k", 10, 24)
_REGISTER_BITS = Parameter("register_bits", 1, 7)


def bigquery_hll(*columns: Columns, lg_k: int = 15) -> SketchExpr:
    """Aggregate integers, text or bytes as BigQuery's `HLL_COUNT.INIT` does.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys. Integers count
        as INT64, and their sketches do not merge with those of text.
    lg_k
        BigQuery's precision, from 10 to 24. The sketch grows to 2^lg_k bytes, with an error of 1.04 / sqrt(2^lg_k).

    Examples
    --------
    >>> pl.DataFrame({"user": ["ann", "bo", "bo"]}).select(sketch.bigquery_hll("user").sketch.estimate()).item()
    2.0
    """
    return builder(columns, config("bigquery_hll", whole_number(_BIGQUERY_LG_K, lg_k)))


def postgres_hll(*columns: Columns, lg_k: int = 11, register_bits: int = 5, int_size: int = 8) -> SketchExpr:
    """Aggregate values as `hll_add_agg` of PostgreSQL's `hll` extension does, with its default limits.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys. They may hold
        integers, floats, text, bytes, booleans, dates or datetimes.
    lg_k, register_bits
        PostgreSQL's `log2m`, from 4 to 17, and its `regwidth`, from 1 to 7. Only sketches that agree in both merge.
    int_size
        2, 4 or 8, to hash integers as `hll_hash_smallint`, `hll_hash_integer` or `hll_hash_bigint` does. A sketch does
        not record this option. If you merge sketches made with different values, the same integers count twice.

    Examples
    --------
    >>> pl.DataFrame({"user": ["ann", "bo", "bo"]}).select(sketch.postgres_hll("user").sketch.estimate()).item()
    2.0
    """
    if type(int_size) is bool or not isinstance(int_size, numbers.Integral) or int_size not in POSTGRES_BY_INT_SIZE:
        raise SketchError(f"int_size must be 2, 4 or 8, got {int_size!r}")
    sketch_config = config("postgres_hll", lg_k, extra_of(whole_number(_REGISTER_BITS, register_bits), DEFAULT_LIMITS))
    return builder(columns, replace(sketch_config, token=POSTGRES_BY_INT_SIZE[int(int_size)]))


def trino_hll(*columns: Columns, lg_k: int = 12) -> SketchExpr:
    """Aggregate integers, floats, text or bytes as `approx_set` of Trino, Presto and Athena does.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys. Integers count
        as bigint, and floats as double.
    lg_k
        From 4 to 16. The sketch grows to 2^lg_k / 2 bytes, with an error of 1.04 / sqrt(2^lg_k).

    Examples
    --------
    >>> pl.DataFrame({"user": ["ann", "bo", "bo"]}).select(sketch.trino_hll("user").sketch.estimate()).item()
    2.0
    """
    return builder(columns, config("trino_hll", lg_k))


def redis_hll(*columns: Columns) -> SketchExpr:
    """Aggregate text, bytes or integers as Redis' `PFADD` does: 12 KB at most, with an error of 0.81%.

    An integer counts as its decimal text.

    Examples
    --------
    >>> pl.DataFrame({"user": ["ann", "bo", "bo"]}).select(sketch.redis_hll("user").sketch.estimate()).item()
    2.0
    """
    return builder(columns, config("redis_hll", LG_K))
