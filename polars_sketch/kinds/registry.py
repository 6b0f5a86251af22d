"""The registry of all kinds, by name and by code."""

from collections.abc import Iterator

import numpy as np

from polars_sketch.core.spans import Rows
from polars_sketch.kinds.contract import Headers, Kind
from polars_sketch.kinds.distinct.compact_count.kind import CompactCount
from polars_sketch.kinds.distinct.hll.kind import Hll
from polars_sketch.kinds.distinct.linear_count import LinearCount
from polars_sketch.kinds.distinct.loglog import LogLog
from polars_sketch.kinds.distinct.mincount import MinCount
from polars_sketch.kinds.distinct.other_systems.bigquery_hll import BigQueryHll
from polars_sketch.kinds.distinct.other_systems.postgres_hll import PostgresHll
from polars_sketch.kinds.distinct.other_systems.redis_hll import RedisHll
from polars_sketch.kinds.distinct.other_systems.trino_hll import TrinoHll
from polars_sketch.kinds.distinct.pcsa import Pcsa
from polars_sketch.kinds.distinct.recordinality import Recordinality
from polars_sketch.kinds.distinct.theta.kind import Theta
from polars_sketch.kinds.distinct.threshold import Threshold
from polars_sketch.kinds.distinct.tuple_sketch import TupleSketch
from polars_sketch.kinds.frequency.adaptive_sample import AdaptiveSample
from polars_sketch.kinds.frequency.affirmative_sample import AffirmativeSample
from polars_sketch.kinds.frequency.ams import Ams
from polars_sketch.kinds.frequency.count_min import CountMin
from polars_sketch.kinds.frequency.count_sketch import CountSketch
from polars_sketch.kinds.frequency.distinct_sample import DistinctSample
from polars_sketch.kinds.frequency.exact import Exact
from polars_sketch.kinds.frequency.frequent_items import FrequentItems
from polars_sketch.kinds.interfaces import CountsOverlap, ListsItems, MeasuresSimilarity
from polars_sketch.kinds.low_rank.frequent_directions import FrequentDirections
from polars_sketch.kinds.membership.bloom import Bloom
from polars_sketch.kinds.moments.stats import Stats
from polars_sketch.kinds.profile import ProfileState
from polars_sketch.kinds.quantile.exp_histogram.kind import ExpHistogram
from polars_sketch.kinds.quantile.kll.kind import Kll
from polars_sketch.kinds.similarity.minhash.kind import MinHash

_ALL: tuple[Kind, ...] = (
    Hll(),
    Theta(),
    Pcsa(),
    LogLog(),
    MinCount(),
    LinearCount(),
    Threshold(),
    Recordinality(),
    Exact(),
    DistinctSample(),
    AdaptiveSample(),
    AffirmativeSample(),
    FrequentItems(),
    Ams(),
    CountSketch(),
    CountMin(),
    FrequentDirections(),
    ExpHistogram(),
    Kll(),
    CompactCount(),
    TupleSketch(),
    Bloom(),
    BigQueryHll(),
    PostgresHll(),
    TrinoHll(),
    RedisHll(),
    MinHash(),
    Stats(),
)

BY_NAME = {kind.name: kind for kind in _ALL}  # Only the kinds that have a builder.
KINDS = {kind.code: kind for kind in (*_ALL, ProfileState())}

# The kind to recommend for a family of queries, where that is not the first kind in `_ALL` that supports it.
_RECOMMENDED_KIND: dict[type[Kind], str] = {
    CountsOverlap: "theta",
    MeasuresSimilarity: "theta",
    ListsItems: "frequent_items",
}
_NEEDED_ARGUMENTS = {"bloom": ", capacity=1_000_000", "threshold": ", t=1000", "tuple_sketch": ", numbers"}


def recommended_kinds(interface: type[Kind]) -> list[Kind]:
    """Return the kinds that have this interface, best first. `exact` comes last, because its size is unbounded."""
    supporting_kinds = [kind for kind in _ALL if isinstance(kind, interface)]
    return sorted(
        supporting_kinds, key=lambda kind: (kind.name != _RECOMMENDED_KIND.get(interface), isinstance(kind, Exact))
    )


def example_call(kind: Kind) -> str:
    """Return an example call of the kind's builder, for use in error messages."""
    return f"sketch.{kind.name}(column{_NEEDED_ARGUMENTS.get(kind.name, '')})"


def split_by_kind(headers: Headers, only: Rows | None = None) -> Iterator[tuple[Kind, Rows]]:
    """Yield each kind that occurs in the headers, with its rows. Nulls are skipped.

    If `only` is given, only the rows that it marks are included. The rows are a slice if all rows have the same kind,
    and otherwise a boolean mask.
    """
    codes = headers["kind"].copy() if only is None else headers["kind"] * only
    if not len(codes):
        return
    if (codes == codes[0]).all():
        if codes[0]:
            yield KINDS[codes[0]], slice(None)
        return
    for code in np.flatnonzero(np.bincount(codes)[1:]) + 1:
        yield KINDS[int(code)], codes == code
