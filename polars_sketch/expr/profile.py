"""A profile of every column of a table."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from polars_sketch.columns.digits import from_units, nearest_floats
from polars_sketch.core.errors import SketchError
from polars_sketch.expr.builders.distinct import hll
from polars_sketch.expr.builders.frequency import frequent_items
from polars_sketch.expr.builders.quantile import kll
from polars_sketch.expr.queries.distinct import estimate
from polars_sketch.expr.queries.frequency import listed_items
from polars_sketch.expr.queries.quantile import quantile
from polars_sketch.expr.value_texts import texts
from polars_sketch.stream.aggregation import Aggregation
from polars_sketch.stream.planning.plan import Plan
from polars_sketch.stream.planning.query import resumable
from polars_sketch.stream.sources.foreign import described

_EXACT_UP_TO = 1024
_SHARES = {"min": 0, "p50": 0.5, "p99": 0.99, "max": 1}
_TOP = pl.List(pl.Struct({"value": pl.String, "count": pl.UInt64}))


def describe(frame: pl.DataFrame | pl.LazyFrame) -> pl.DataFrame:
    """A row for each column of a table of any size, in one pass and flat memory.

    `count` and `null_count` are exact. `n_unique`, which leaves out null, and `top` are exact up to 1,024 distinct
    values. Beyond that, `n_unique` has an error of 0.8%; `top` gives counts that are short by at most a thousandth of
    the rows, and only values that stand out by more than that doubt. Its texts keep every digit.

    `min`, `p50`, `p99` and `max` are for numbers, and skip NaN. Each is the `Float64` nearest to a value that occurred,
    so it keeps 15 digits: too few for a 19-digit id. `min` and `max` have no other error. Beyond 1,024 values,
    `p50` and `p99` have one of 0.3% in rank.

    Examples
    --------
    >>> profile = sketch.describe(pl.LazyFrame({"n": [1, 2, 2, None]}))
    >>> profile.drop("top").row(0)
    ('n', 'Int64', 3, 1, 2, 1.0, 2.0, 2.0, 2.0)
    >>> profile["top"][0].to_list()
    [{'value': '2', 'count': 2}, {'value': '1', 'count': 1}]
    """
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise SketchError(f"expected a Polars DataFrame or a LazyFrame to describe, got {described(frame)}")
    schema = frame.collect_schema()
    dtypes: dict[str, Any] = {f"c{at}": dtype for at, dtype in enumerate(schema.values())}
    # Polars takes some names for patterns. Renaming makes it read further ahead, so that is done only then.
    own_names = schema.names() if all(pl.col(name).meta.is_column() for name in schema) else list(dtypes)
    renamed = frame if own_names == schema.names() else frame.rename(dict(zip(schema, dtypes, strict=True)))
    aggs = [pl.len()]
    for own, (name, dtype) in zip(own_names, dtypes.items(), strict=True):
        aggs += _aggregations(pl.col(own), name, dtype)
    plan = Plan(renamed.collect_schema(), [], resumable(aggs), resumable=True)
    aggregation = Aggregation(plan.layout, warn=lambda _: None)  # Stored sketches are plain values here.
    aggregation.update(plan.batches(renamed))
    found = aggregation.result().row(0, named=True)

    def gathered(part: str, dtype: Any = pl.Binary) -> pl.Series:
        return pl.Series([found.get(f"{name} {part}") for name in dtypes], dtype=dtype)

    counts, tops = gathered("count", pl.UInt64), gathered("top")
    listed = [_listed(tops[at : at + 1], dtype, counts[at]) for at, dtype in enumerate(dtypes.values())]
    estimates = estimate("distinct").round().cast(pl.UInt64).clip(upper_bound=counts)
    return pl.DataFrame({"distinct": gathered("distinct")}).select(
        pl.Series("column", schema.names(), pl.String),
        pl.Series("dtype", map(str, schema.values()), pl.String),
        count=counts,
        null_count=found["len"] - counts,
        n_unique=pl.lit(pl.Series([exact for exact, _ in listed], dtype=pl.UInt64)).fill_null(estimates),
        top=pl.Series([top for _, top in listed], dtype=_TOP),
        **_quantiles(gathered("ranks"), list(dtypes.values())),
    )


def _aggregations(values: pl.Expr, name: str, dtype: Any) -> Iterator[pl.Expr]:
    if dtype == pl.Object:
        yield values.is_not_null().sum().alias(f"{name} count")
        return
    yield values.count().alias(f"{name} count")
    if _is_short_decimal(dtype):
        values = values.to_physical().cast(pl.Int64)
    yield hll(values, lg_k=14).alias(f"{name} distinct")
    yield frequent_items(values, k=_EXACT_UP_TO).alias(f"{name} top")
    if dtype.is_numeric():
        numbers = values.cast(pl.Float64) if dtype in (pl.UInt64, pl.Int128, pl.UInt128) else values
        yield kll(numbers, k=_EXACT_UP_TO).alias(f"{name} ranks")


def _is_short_decimal(dtype: Any) -> bool:
    """Those are sketched as their digits, which is several times as fast."""
    return isinstance(dtype, pl.Decimal) and dtype.precision is not None and dtype.precision <= 18


def _quantiles(sketches: pl.Series, dtypes: list[Any]) -> dict[str, pl.Series]:
    ranks = sketches.to_frame("ranks")
    found = ranks.select(quantile("ranks", share).alias(name) for name, share in _SHARES.items()).to_dict()
    for dtype in set(filter(_is_short_decimal, dtypes)):
        rows = [at for at, own in enumerate(dtypes) if own == dtype]
        for name, share in _SHARES.items():
            digits = ranks[rows].select(quantile("ranks", share, dtype=pl.Int64)).to_series()
            found[name].scatter(rows, pl.Series(nearest_floats(from_units(digits, dtype)), nan_to_null=True))
    return found


def _listed(sketch: pl.Series, dtype: Any, count: int) -> tuple[int | None, list[dict[str, Any]] | None]:
    """The number of distinct values if the sketch lists them all, and the top three that stand out."""
    if sketch.has_nulls():
        return None, None
    items = listed_items(sketch, pl.Int64() if _is_short_decimal(dtype) else dtype, None)[0].struct.unnest()
    top = items.head(3).filter(2 * pl.col("lower") > pl.col("upper"))
    values = from_units(top["value"], dtype) if _is_short_decimal(dtype) else top["value"]
    named = [{"value": text, "count": own} for text, own in zip(texts(values), top["count"], strict=True)]
    return len(items) if items["count"].sum() == count else None, named
