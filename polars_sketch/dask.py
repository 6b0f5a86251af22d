"""Aggregate or profile partitions on a Dask cluster. Needs the `dask` extra."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.profiles.report import as_frame
from polars_sketch.profiles.sources import profile_frame
from polars_sketch.profiles.table import Profile
from polars_sketch.stream.aggregation import Aggregation, Snapshot
from polars_sketch.stream.group_by import Exprs
from polars_sketch.stream.ingester import Ingester
from polars_sketch.stream.input_checks import DtypesMet, warn_user
from polars_sketch.stream.planning.arguments import expressions, keys_in
from polars_sketch.stream.planning.batch_planner import BatchPlanner, KnownDtypes, updated_dtypes
from polars_sketch.stream.planning.plan import Plan
from polars_sketch.stream.planning.query import resumable
from polars_sketch.stream.sources.lazy import projected

try:
    import distributed
except ImportError as error:
    raise ImportError("polars_sketch.dask needs Dask: install polars-sketch with its `dask` extra") from error

__all__ = ["aggregate", "profile"]

_FAN_IN = 4


def aggregate(
    partitions: Iterable[pl.LazyFrame], *aggs: Exprs, by: Exprs | None = None, client: Any = None, **named: pl.Expr
) -> pl.DataFrame:
    """Aggregate each partition on a worker, and merge the results there as a tree.

    Only keys, sketches and totals leave a worker. Partitions merge in their given order, so the
    bytes are those of one machine for every kind whose merge is exact.

    Parameters
    ----------
    partitions
        LazyFrames, such as one `pl.scan_parquet` a file, that the workers can read.
    *aggs, **named
        What `sketch.Accumulator` takes.
    by
        Keys: a name, an expression or a list of them. With none, the result has one row.
    client
        A `distributed.Client`; by default the current one.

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
    frames = _frames_in(partitions)
    keys, parsed = keys_in(by), resumable(expressions(aggs, named))
    for kind in (agg.operation.kind for agg in parsed if isinstance(agg.operation, SketchConfig)):
        if len(frames) > 1 and (refusal := kind.why_not_with(kind)):
            raise SketchError(refusal)
    client, planner = _running(client), BatchPlanner(keys, parsed)
    with _not_blocking_a_worker():
        whole = _reduced(client, _built(client, frames, planner), _merge)
    for column, reason in whole.guesses_in_sketches.items():
        if column not in whole.columns_with_values:
            raise SketchError(reason)
    for message in whole.warnings:
        warn_user(message)
    return whole.snapshot.result()


def profile(partitions: Iterable[pl.LazyFrame], *, by: Exprs | None = None, client: Any = None) -> pl.DataFrame:
    """`sketch.profile` of each partition on a worker, merged there as a tree.

    Only keys and states leave a worker. Partitions may differ in their columns, as for `sketch.merge_profiles`. The
    arguments are those of `aggregate`.

    Examples
    --------
    >>> from distributed import Client
    >>> from polars_sketch.dask import profile
    >>> partitions = [pl.LazyFrame({"user": [1, 2]}), pl.LazyFrame({"user": [2, 3]})]
    >>> free_port = {"dashboard_address": "127.0.0.1:0"}
    >>> local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": free_port}
    >>> with Client(processes=False, protocol="tcp", **local) as client:
    ...     found = profile(partitions, client=client)
    >>> found.select("column", "count", "n_unique", "max").rows()
    [('user', 4, 3, '3')]
    """
    frames, keys, client = _frames_in(partitions), keys_in(by), _running(client)
    with _not_blocking_a_worker():
        whole = _reduced(client, [_start(client, _profile, frame, keys) for frame in frames], _merge_profiles)
    return as_frame(whole.opened())


def _frames_in(partitions: Iterable[pl.LazyFrame]) -> list[pl.LazyFrame]:
    frames = [] if isinstance(partitions, pl.DataFrame | pl.LazyFrame) else list(partitions)
    if not frames or not all(isinstance(frame, pl.DataFrame | pl.LazyFrame) for frame in frames):
        raise SketchError("partitions must be a list of one or more LazyFrames")
    return frames


def _running(client: Any) -> Any:
    try:
        return distributed.get_client() if client is None else client
    except ValueError as error:
        raise SketchError("no Dask client is running; start a distributed.Client, or pass client=") from error


def _start(client: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    return client.submit(_Task(function, *arguments), pure=False)


def _reduced(client: Any, level: list[Any], merge: Callable[..., Any]) -> Any:
    while len(level) > 1:
        level = [client.submit(merge, *level[at : at + _FAN_IN], pure=False) for at in range(0, len(level), _FAN_IN)]
    return level[0].result()


def _built(client: Any, frames: list[pl.LazyFrame], planner: BatchPlanner) -> list[Any]:
    """A future of each partition's result.

    The partitions may disagree on the dtype of a column. Where it is empty, it takes a dtype that it has elsewhere.
    The partition with the fewest such empty columns is built first, so that the others can hash their values as it did.
    """
    schemas = client.gather([_start(client, _schema_of, frame) for frame in frames]) if len(frames) > 1 else []
    disputed = _disputed(schemas, planner)
    if not disputed:
        return [_start(client, _build, frame, planner, {}, {}) for frame in frames]
    voids = client.gather([_start(client, _void_among, frame, disputed) for frame in frames])
    known: KnownDtypes = {}
    for schema, void in zip(schemas, voids, strict=True):
        known = updated_dtypes(
            known, pl.Schema({name: schema[name] for name in schema if name in disputed}), void.__contains__
        )
    leader = voids.index(min(voids, key=len))
    leading = _start(client, _build, frames[leader], planner, known, {})
    met = client.submit(_met_in, leading, pure=False).result()
    return [
        leading if at == leader else _start(client, _build, frame, planner, known, met)
        for at, frame in enumerate(frames)
    ]


def _disputed(schemas: list[pl.Schema], planner: BatchPlanner) -> set[str]:
    """The columns that are read, and have several dtypes."""
    first = {name: dtype for schema in reversed(schemas) for name, dtype in schema.items()}
    disputed = {name for schema in schemas for name, dtype in schema.items() if dtype != first[name]}
    return disputed & {name for schema in schemas for name in planner.reads(schema)}


@contextlib.contextmanager
def _not_blocking_a_worker() -> Iterator[None]:
    """Inside a task, give up the worker's thread while waiting: the partitions may have no other to run on."""
    try:
        distributed.get_worker()
    except ValueError:
        waiting: Any = contextlib.nullcontext()
    else:
        waiting = distributed.worker_client()
    with waiting:
        yield


@dataclass(frozen=True)
class _Partial:
    snapshot: Snapshot
    warnings: list[str]  # For the client to give, as nobody sees a worker's.
    guesses_in_sketches: dict[str, str]
    columns_with_values: set[str]

    def __sizeof__(self) -> int:
        return int(self.snapshot.frame.estimated_size())  # Dask schedules and spills by it.


@dataclass(frozen=True)
class _StoredProfile:
    """A profile in a form that pickles."""

    frame: pl.DataFrame

    def __sizeof__(self) -> int:
        return int(self.frame.estimated_size())

    @staticmethod
    def of(found: Profile) -> "_StoredProfile":
        return _StoredProfile(found.labels.hstack([found.states.stored().alias("state")]))

    def opened(self) -> Profile:
        return Profile.read(self.frame, "a partition's result")


class _Task:
    """A call that is opaque to Dask, which must neither look into plans nor take two for the same."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments
        self.__name__ = function.__name__.strip("_")

    def __call__(self) -> Any:
        try:
            return self._function(*self._arguments)
        except pl.exceptions.PanicException as panic:
            # It is no `Exception` and does not pickle, so Dask could not hand it to the client.
            raise pl.exceptions.ComputeError(f"Polars panicked in a partition: {panic}") from None


def _schema_of(frame: pl.LazyFrame) -> pl.Schema:
    return frame.collect_schema()


def _void_among(frame: pl.LazyFrame, names: set[str]) -> set[str]:
    schema = frame.collect_schema()
    counts = projected(frame.lazy(), schema, [], names.intersection(schema)).count().collect(engine="streaming")
    return {one.name for one in counts if not one.item()}


def _build(frame: pl.LazyFrame, planner: BatchPlanner, known: KnownDtypes, met: DtypesMet) -> _Partial:
    warnings: list[str] = []
    intake = Ingester(planner, warnings.append, known, met)
    intake.update(frame)
    assert intake.aggregation is not None
    return _Partial(intake.aggregation.snapshot(), warnings, intake.guesses_in_sketches(), intake.columns_with_values())


def _met_in(partial: _Partial) -> DtypesMet:
    return partial.snapshot.met


def _merge(*partials: _Partial) -> _Partial:
    warnings = [message for one in partials for message in one.warnings]
    aggregation = Aggregation(partials[0].snapshot.layout, warnings.append)
    for held in (partial.snapshot for partial in partials):
        if held.layout != aggregation.layout:
            raise SketchError(
                f"one partition gives the columns {aggregation.layout.names}, another {held.layout.names}"
            )
        aggregation.absorb(held)
    guesses = {column: reason for partial in partials for column, reason in partial.guesses_in_sketches.items()}
    with_values = {column for partial in partials for column in partial.columns_with_values}
    return _Partial(aggregation.snapshot(), list(dict.fromkeys(warnings)), guesses, with_values)


def _profile(frame: pl.LazyFrame, keys: list[pl.Expr]) -> _StoredProfile:
    if keys:
        Plan.for_part(frame.collect_schema(), keys, [])  # This raises for a key that depends on other rows.
    return _StoredProfile.of(profile_frame(frame, keys))


def _merge_profiles(*partials: _StoredProfile) -> _StoredProfile:
    return _StoredProfile.of(Profile.concat([one.opened() for one in partials]).merged())
