"""Merging a cube's rows by key."""

from collections.abc import Sequence

import polars as pl

from polars_sketch.columns.buffers import frame_of, unnamed
from polars_sketch.cube.definition import Column
from polars_sketch.cube.expressions import by_name
from polars_sketch.cube.layers import LACKS, ROWS
from polars_sketch.stream.aggregation import Aggregation
from polars_sketch.stream.planning.operations import Builtin, Merge, Operation
from polars_sketch.stream.planning.plan import ResultColumns


class Merger:
    """Merges rows that have these keys, these measures, `ROWS` and `LACKS`.

    If any row of a group lacks a measure, the measure is null for the whole group.
    """

    def __init__(self, keys: Sequence[str], measures: Sequence[Column]) -> None:
        self._lacks_columns = {measure.name: f"{LACKS}:{measure.name}" for measure in measures}
        operations: dict[str, Operation] = {measure.name: _merge_operation(measure) for measure in measures}
        operations |= {ROWS: Builtin("sum"), **dict.fromkeys(self._lacks_columns.values(), Builtin("any"))}
        self._aggregation = Aggregation(ResultColumns(tuple(keys), operations))
        self.has_rows = False

    def add(self, rows: pl.DataFrame) -> None:
        if rows.height:
            flags = {column: pl.col(LACKS).list.contains(name) for name, column in self._lacks_columns.items()}
            self._aggregation.merge(rows.with_columns(**flags))
            self.has_rows = True

    def result(self) -> pl.DataFrame:
        merged = self._aggregation.result()
        if not self._lacks_columns:
            return merged
        lacking = [pl.when(by_name(column)).then(pl.lit(name)) for name, column in self._lacks_columns.items()]
        lacks = merged.select(pl.concat_list(lacking).list.drop_nulls().alias(LACKS)).to_series()
        columns = merged.to_dict()
        for name, column in self._lacks_columns.items():
            if (is_lacking := columns.pop(column)).any():
                values = unnamed(columns[name])
                columns[name] = values.clear(len(values)).zip_with(is_lacking, values).alias(name)
        return frame_of([*columns.values(), lacks])


def _merge_operation(measure: Column) -> Operation:
    if measure.sketch_config:
        return Merge(None)
    assert isinstance(measure.operation, Builtin)
    return measure.operation
