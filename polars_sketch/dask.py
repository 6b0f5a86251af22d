"""Aggregate or profile partitions on a Dask cluster. Needs the `dask` extra."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.profiles.readable import as_frame
from polars_sketch.profiles.sources import profile_frame
from polars_sketch.profiles.table import Profile
from polars_sketch.stream.aggregation import Aggregation, Snapshot
from polars_sketch.stream.all_null_columns import all_null_columns
from polars_sketch.stream.group_by import Exprs
from polars_sketch.stream.ingester import Ingester
from polars_sketch.stream.input_checks import BuilderInputDtypes, warn_user
from polars_sketch.stream.planning.arguments import parse_expressions, parse_keys
from polars_sketch.stream.planning.batch_planner import BatchPlanner, KnownDtypes, update_known_dtypes
from polars_sketch.stream.planning.plan import Plan
from polars_sketch.stream.planning.query import parse_resumable
from polars_sketch.stream.tasks import release_worker_thread, submit

try:
    import distributed
except ImportError as error:
    raise ImportError("polars_sketch.dask needs Dask: install polars-sketch with its `dask` extra") from error

__all__ = ["aggregate", "profile"]

_FAN_IN = 4  # How many results one task merges.


def aggregate(
    partitions: Iterable[pl.LazyFrame], *aggs: Exprs, by: Exprs | None = None, client: Any = None, **named: pl.Expr
) -> pl.DataFrame:
    """Aggregate each partition on a Dask worker, and merge the results on the workers, in a tree.

    No rows leave a worker, only keys, sketches and totals. Partitions are merged in the order given. So for every kind
    whose merge is exact, the result has the same bytes as a run on one machine.

    Parameters
    ----------
    partitions
        LazyFrames that the workers can read, such as one `pl.scan_parquet` for each file.
    *aggs, **named
        The aggregations, as for `sketch.Accumulator`.
    by
        The keys to group by: a column name, an expression or a list of them. Without keys, the result has one row.
    client
        A `distributed.Client`. The default is the current client.

    Examples
    --------
    >>> from distributed import Client
    >>> from polars_sketch.dask import aggregate
    >>> partitions = [pl.LazyFrame({"user": [1, 2]}), pl.LazyFrame({"user": [2, 3]})]
    >>> free_port = {"dashboard_address": "127.0.0.1:0"}
    >>> local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": free_port}
    >>> with Client(processes=False, protocol="tcp", **local) as client:
    ...     users = aggregate(partitions, sketch.hll("user"), client=client)
    >>> users.select(sketch.estimate("user")).item()
    3.0
    """
    frames = _validate_partitions(partitions)
    keys, parsed = parse_keys(by), parse_resumable(parse_expressions(aggs, named))
    for kind in (agg.operation.kind for agg in parsed if isinstance(agg.operation, SketchConfig)):
        if len(frames) > 1 and (refusal := kind.merge_refusal(kind)):
            raise SketchError(refusal)
    client, planner = _get_client(client), BatchPlanner(keys, parsed)
    with release_worker_thread():
        merged = _merge_as_tree(client, _submit_builds(client, frames, planner), _merge)
    for column, reason in merged.guess_errors.items():
        if column not in merged.columns_with_values:
            raise SketchError(reason)
    for message in merged.warnings:
        warn_user(message)
    return merged.snapshot.result()


def profile(partitions: Iterable[pl.LazyFrame], *, by: Exprs | None = None, client: Any = None) -> pl.DataFrame:
    """Run `sketch.profile` on each partition on a Dask worker, and merge the profiles on the workers, in a tree.

    No rows leave a worker, only keys and profile states. Partitions may have different columns, as for
    `sketch.merge_profiles`. The arguments `partitions`, `by` and `client` are the same as for `aggregate`.

    Examples
    --------
    >>> from distributed import Client
    >>> from polars_sketch.dask import profile
    >>> partitions = [pl.LazyFrame({"user": [1, 2]}), pl.LazyFrame({"user": [2, 3]})]
    >>> free_port = {"dashboard_address": "127.0.0.1:0"}
    >>> local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": free_port}
    >>> with Client(processes=False, protocol="tcp", **local) as client:
    ...     result = profile(partitions, client=client)
    >>> result.select("column", "count", "n_unique", "max").rows()
    [('user', 4, 3, '3')]
    """
    frames, keys, client = _validate_partitions(partitions), parse_keys(by), _get_client(client)
    with release_worker_thread():
        merged = _merge_as_tree(client, [submit(client, _profile, frame, keys) for frame in frames], _merge_profiles)
    return as_frame(merged.to_profile())


def _validate_partitions(partitions: Iterable[pl.LazyFrame]) -> list[pl.LazyFrame]:
    frames = [] if isinstance(partitions, pl.DataFrame | pl.LazyFrame) else list(partitions)
    if not frames or not all(isinstance(frame, pl.DataFrame | pl.LazyFrame) for frame in frames):
        raise SketchError("partitions must be a list of one or more LazyFrames")
    return frames


def _get_client(client: Any) -> Any:
    try:
        return distributed.get_client() if client is None else client
    except ValueError as error:
        raise SketchError("no Dask client is running; start a distributed.Client, or pass client=") from error


def _merge_as_tree(client: Any, level: list[Any], merge: Callable[..., Any]) -> Any:
    """Merge the futures in `level` on the workers, keeping their order, and return the final result."""
    while len(level) > 1:
        level = [client.submit(merge, *level[i : i + _FAN_IN], pure=False) for i in range(0, len(level), _FAN_IN)]
    return level[0].result()


def _submit_builds(client: Any, frames: list[pl.LazyFrame], planner: BatchPlanner) -> list[Any]:
    """Start aggregating each partition, and return the futures of their results.

    The partitions may disagree on a column's dtype. A partition in which such a column is all-null uses a dtype from
    the other partitions. The partition with the fewest such all-null columns is built first, so that the other
    partitions can hash their values the same way.
    """
    schemas = client.gather([submit(client, _schema_of, frame) for frame in frames]) if len(frames) > 1 else []
    conflicting = _columns_with_conflicting_dtypes(schemas, planner)
    if not conflicting:
        return [submit(client, _build, frame, planner, {}, {}) for frame in frames]
    all_null_per_partition = client.gather([submit(client, all_null_columns, frame, conflicting) for frame in frames])
    known_dtypes: KnownDtypes = {}
    for schema, all_null in zip(schemas, all_null_per_partition, strict=True):
        known_dtypes = update_known_dtypes(
            known_dtypes,
            pl.Schema({name: schema[name] for name in schema if name in conflicting}),
            all_null.__contains__,
        )
    first_index = all_null_per_partition.index(min(all_null_per_partition, key=len))
    first_future = submit(client, _build, frames[first_index], planner, known_dtypes, {})
    seen_dtypes = client.submit(_seen_dtypes_of, first_future, pure=False).result()
    return [
        first_future if i == first_index else submit(client, _build, frame, planner, known_dtypes, seen_dtypes)
        for i, frame in enumerate(frames)
    ]


def _columns_with_conflicting_dtypes(schemas: list[pl.Schema], planner: BatchPlanner) -> set[str]:
    """Return the columns that the expressions read and whose dtype differs between partitions."""
    first_dtypes = {name: dtype for schema in reversed(schemas) for name, dtype in schema.items()}
    conflicting = {name for schema in schemas for name, dtype in schema.items() if dtype != first_dtypes[name]}
    return conflicting & {name for schema in schemas for name in planner.columns_read(schema)}


@dataclass(frozen=True)
class _PartialResult:
    """The aggregate of one or more partitions. The last two fields come from the `Ingester` methods of those names."""

    snapshot: Snapshot
    warnings: list[str]  # The client issues these, because nobody would see a warning on a worker.
    guess_errors: dict[str, str]
    columns_with_values: set[str]

    def __sizeof__(self) -> int:
        return int(self.snapshot.frame.estimated_size())  # Dask uses the size to schedule and to spill.


@dataclass(frozen=True)
class _StoredProfile:
    """A profile in a form that can be pickled."""

    frame: pl.DataFrame

    def __sizeof__(self) -> int:
        return int(self.frame.estimated_size())

    @staticmethod
    def of(profile: Profile) -> "_StoredProfile":
        return _StoredProfile(profile.labels.hstack([profile.states.stored().alias("state")]))

    def to_profile(self) -> Profile:
        return Profile.read(self.frame, "a partition's result")


def _schema_of(frame: pl.LazyFrame) -> pl.Schema:
    return frame.collect_schema()


def _build(
    frame: pl.LazyFrame, planner: BatchPlanner, known_dtypes: KnownDtypes, seen_dtypes: BuilderInputDtypes
) -> _PartialResult:
    warnings: list[str] = []
    ingester = Ingester(planner, warnings.append, known_dtypes, seen_dtypes)
    ingester.update(frame)
    assert ingester.aggregation is not None
    return _PartialResult(
        ingester.aggregation.snapshot(), warnings, ingester.guess_errors(), ingester.columns_with_values()
    )


def _seen_dtypes_of(partial: _PartialResult) -> BuilderInputDtypes:
    return partial.snapshot.seen_dtypes


def _merge(*partials: _PartialResult) -> _PartialResult:
    warnings = [message for partial in partials for message in partial.warnings]
    aggregation = Aggregation(partials[0].snapshot.result_columns, warnings.append)
    for snapshot in (partial.snapshot for partial in partials):
        if snapshot.result_columns != aggregation.result_columns:
            raise SketchError(
                f"one partition gives the columns {aggregation.result_columns.names}, "
                f"another {snapshot.result_columns.names}"
            )
        aggregation.merge_snapshot(snapshot)
    errors = {column: reason for partial in partials for column, reason in partial.guess_errors.items()}
    with_values = {column for partial in partials for column in partial.columns_with_values}
    return _PartialResult(aggregation.snapshot(), list(dict.fromkeys(warnings)), errors, with_values)


def _profile(frame: pl.LazyFrame, keys: list[pl.Expr]) -> _StoredProfile:
    if keys:
        Plan.for_batch(frame.collect_schema(), keys, [])  # This raises for a key that depends on other rows.
    return _StoredProfile.of(profile_frame(frame, keys))


def _merge_profiles(*partials: _StoredProfile) -> _StoredProfile:
    return _StoredProfile.of(Profile.concat([partial.to_profile() for partial in partials]).merged())
