"""Aggregate partitions on a Dask cluster. Needs the `dask` extra."""

from collections.abc import Iterable
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.sketches.contract import Recipe
from polars_sketch.stream.aggregation import Aggregation
from polars_sketch.stream.group_by import Exprs
from polars_sketch.stream.operations import Parsed, expressions, parse
from polars_sketch.stream.plan import Layout, Plan

try:
    import distributed
except ImportError as error:
    raise ImportError("polars_sketch.dask needs Dask: install polars-sketch with its `dask` extra") from error

__all__ = ["aggregate"]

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
        What `sketch.group_by(...).agg` takes.
    by
        Keys: a name, an expression or a list of them. With none, the result has one row.
    client
        A `distributed.Client`; by default the current one.

    Examples
    --------
    >>> from distributed import Client
    >>> from polars_sketch.dask import aggregate
    >>> partitions = [pl.LazyFrame({"user": [1, 2]}), pl.LazyFrame({"user": [2, 3]})]
    >>> with Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as client:
    ...     users = aggregate(partitions, sketch.hll("user"), client=client)
    >>> users.select(sketch.estimate("user")).item()
    3.0
    """
    frames = [] if isinstance(partitions, pl.DataFrame | pl.LazyFrame) else list(partitions)
    if not frames or not all(isinstance(frame, pl.DataFrame | pl.LazyFrame) for frame in frames):
        raise SketchError("partitions must be a list of one or more LazyFrames")
    keys, parsed = expressions([] if by is None else [by], {}), [parse(expr) for expr in expressions(aggs, named)]
    for agg in parsed:
        if isinstance(agg.operation, Recipe) and agg.operation.kind.merge_refusal and len(frames) > 1:
            raise SketchError(agg.operation.kind.merge_refusal)
    if client is None:
        try:
            client = distributed.get_client()
        except ValueError as error:
            raise SketchError("no Dask client is running; start a distributed.Client, or pass client=") from error

    # Plans are opaque to Dask: it must neither look into them nor take two for the same.
    level = [client.submit(_Build(frame, keys, parsed), pure=False) for frame in frames]
    while len(level) > 1:
        level = [client.submit(_merge, *level[at : at + _FAN_IN], pure=False) for at in range(0, len(level), _FAN_IN)]
    return level[0].result().frame


class _Partial:
    def __init__(self, aggregation: Aggregation) -> None:
        self.layout: Layout = aggregation.layout
        self.frame = aggregation.result()

    def __sizeof__(self) -> int:
        return int(self.frame.estimated_size())  # Dask schedules and spills by it.


class _Build:
    def __init__(self, frame: pl.LazyFrame, keys: list[pl.Expr], aggs: list[Parsed]) -> None:
        self._frame, self._keys, self._aggs = frame, keys, aggs
        self.__name__ = "build_sketches"

    def __call__(self) -> _Partial:
        plan = Plan.for_part(self._frame.collect_schema(), self._keys, self._aggs)
        aggregation = Aggregation(plan.layout)
        aggregation.update(plan.batches(self._frame))
        return _Partial(aggregation)


def _merge(*partials: _Partial) -> _Partial:
    aggregation = Aggregation(partials[0].layout)
    for partial in partials:
        if partial.layout != aggregation.layout:
            raise SketchError(
                f"one partition gives the columns {aggregation.layout.names}, another {partial.layout.names}"
            )
        aggregation.merge(partial.frame)
    return _Partial(aggregation)
