"""The registry of all kinds, by name and by code. A kind's module is imported when the kind is first looked up."""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from polars_sketch.core.importing import import_module
from polars_sketch.core.spans import Rows
from polars_sketch.kinds.contract import Headers, Kind, MagicBytes
from polars_sketch.kinds.interfaces import CountsOverlap, ListsItems, MeasuresSimilarity
from polars_sketch.kinds.toolkit import magic

Key = TypeVar("Key")


class _Registration(NamedTuple):
    """What must be known of a kind without importing it. `code` and `name` are the same as in its class."""

    code: int
    name: str
    class_path: str  # Relative to this folder.
    magic_bytes: list[MagicBytes] | None = None  # By default, those of an envelope with the format version 1.


_ALL = (
    _Registration(1, "hll", "distinct.hll.kind.Hll", magic.HLL),
    _Registration(2, "theta", "distinct.theta.kind.Theta", magic.THETA),
    _Registration(3, "pcsa", "distinct.pcsa.Pcsa"),
    _Registration(4, "loglog", "distinct.loglog.LogLog"),
    _Registration(5, "mincount", "distinct.mincount.MinCount"),
    _Registration(6, "linear_count", "distinct.linear_count.LinearCount"),
    _Registration(7, "threshold", "distinct.threshold.Threshold"),
    _Registration(8, "recordinality", "distinct.recordinality.Recordinality"),
    _Registration(9, "exact", "frequency.exact.Exact"),
    _Registration(10, "distinct_sample", "frequency.distinct_sample.DistinctSample"),
    _Registration(11, "adaptive_sample", "frequency.adaptive_sample.AdaptiveSample"),
    _Registration(12, "affirmative_sample", "frequency.affirmative_sample.AffirmativeSample"),
    _Registration(13, "frequent_items", "frequency.frequent_items.FrequentItems"),
    _Registration(14, "ams", "frequency.ams.Ams"),
    _Registration(15, "count_sketch", "frequency.count_sketch.CountSketch"),
    _Registration(16, "count_min", "frequency.count_min.CountMin"),
    _Registration(17, "frequent_directions", "low_rank.frequent_directions.FrequentDirections"),
    _Registration(18, "exp_histogram", "quantile.exp_histogram.kind.ExpHistogram"),
    _Registration(19, "kll", "quantile.kll.kind.Kll", magic.KLL),
    _Registration(20, "compact_count", "distinct.compact_count.kind.CompactCount", magic.COMPACT_COUNT),
    _Registration(21, "tuple_sketch", "distinct.tuple_sketch.TupleSketch", magic.TUPLE),
    _Registration(22, "bloom", "membership.bloom.Bloom"),
    _Registration(23, "bigquery_hll", "distinct.other_systems.bigquery_hll.BigQueryHll", magic.BIGQUERY),
    _Registration(24, "postgres_hll", "distinct.other_systems.postgres_hll.PostgresHll", magic.POSTGRES),
    _Registration(25, "trino_hll", "distinct.other_systems.trino_hll.TrinoHll", magic.TRINO),
    _Registration(26, "redis_hll", "distinct.other_systems.redis_hll.RedisHll", magic.REDIS),
    _Registration(27, "minhash", "similarity.minhash.kind.MinHash"),
    _Registration(28, "profile", "profile.ProfileState", magic.envelope(28, latest_version=2)),
    _Registration(29, "stats", "moments.stats.Stats"),
)


class _LazyKinds(Mapping[Key, Kind]):
    """A mapping whose keys can be listed and tested without importing any kind."""

    def __init__(self, class_paths: dict[Key, str]) -> None:
        self._class_paths = class_paths

    def __getitem__(self, key: Key) -> Kind:
        return _load_kind(self._class_paths[key])

    def __contains__(self, key: object) -> bool:
        return key in self._class_paths

    def __iter__(self) -> Iterator[Key]:
        return iter(self._class_paths)

    def __len__(self) -> int:
        return len(self._class_paths)


@functools.cache
def _load_kind(class_path: str) -> Kind:
    module, _, class_name = class_path.rpartition(".")
    return getattr(import_module(f"polars_sketch.kinds.{module}"), class_name)()


KINDS = _LazyKinds({kind.code: kind.class_path for kind in _ALL})
# Only the kinds that have a builder.
BY_NAME = _LazyKinds({kind.name: kind.class_path for kind in _ALL if kind.name != "profile"})
MAGIC_BYTES = {kind.code: kind.magic_bytes or magic.envelope(kind.code) for kind in _ALL}

# The kind to recommend for a family of queries, where that is not the first kind in `_ALL` that supports it.
_RECOMMENDED_KIND: dict[type[Kind], str] = {
    CountsOverlap: "theta",
    MeasuresSimilarity: "theta",
    ListsItems: "frequent_items",
}
_NEEDED_ARGUMENTS = {"bloom": ", capacity=1_000_000", "threshold": ", t=1000", "tuple_sketch": ", numbers"}


def recommended_kinds(interface: type[Kind]) -> list[Kind]:
    """Return the kinds that have this interface, best first. `exact` comes last, because its size is unbounded."""
    supporting_kinds = [kind for kind in BY_NAME.values() if isinstance(kind, interface)]
    return sorted(
        supporting_kinds, key=lambda kind: (kind.name != _RECOMMENDED_KIND.get(interface), kind.name == "exact")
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
