"""`Cube.put` and `Cube.drop`: changing one source by its name."""

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.aggregating import Aggregated, aggregate, source_error
from polars_sketch.cube.definition import Definition
from polars_sketch.cube.expressions import Expressions
from polars_sketch.cube.layers import MEASURE_COUNT, ROWS, SOURCE, VERSION
from polars_sketch.cube.source_files import source_name
from polars_sketch.cube.storage import Snapshot, Storage
from polars_sketch.cube.verifying import definition_to_write
from polars_sketch.cube.writing import NewRows, Origin, write
from polars_sketch.stream.input_checks import warn_user
from polars_sketch.tables.failures import READ_FAILURES


def put(storage: Storage, expressions: Expressions, name: str, frame: pl.LazyFrame, version: str | None) -> None:
    aggregated: Aggregated | None = None  # The frame is read once, however often the commit has to be tried.

    def attempt(snapshot: Snapshot) -> None:
        nonlocal aggregated
        definition, held = snapshot.definition, snapshot.sources.filter(pl.col(SOURCE) == name)
        has_same_version = held.height == 1 and held.item(0, VERSION) == version
        if has_same_version and version is not None:
            has_all_measures = held.item(0, MEASURE_COUNT) >= definition.measure_count_for(expressions)
            if has_all_measures and not definition.compare(definition.outputs_of(expressions) or []):
                return
        replaces_all = held.height == snapshot.sources.height
        if aggregated is None:
            aggregated = _aggregate(name, frame, expressions, definition.without_rows() if replaces_all else definition)
        outputs = expressions.outputs(pl.Schema({**definition.input_dtypes, **aggregated.definition.input_dtypes}))
        may_have_same_rows = has_same_version and held.item(0, ROWS) == aggregated.rows.get_column(ROWS).sum()
        recomputed = [aggregated] if may_have_same_rows else []
        definition = definition_to_write(snapshot, outputs, lambda _: recomputed, replaces_all=replaces_all)
        write(snapshot, definition, [NewRows(aggregated, {name: Origin(version)})])

    storage.writing(attempt)


def drop(storage: Storage, name: str) -> None:
    held = storage.retrying(lambda snapshot: snapshot.sources.get_column(SOURCE))
    if name not in held:
        if (file_name := source_name(name, storage.storage_options)) not in held:
            raise SketchError(f"the cube has no source {name!r}; sources() lists the ones that it has")
        name = file_name
    storage.writing(lambda snapshot: write(snapshot, snapshot.definition, dropped=[name]))


def _aggregate(name: str, frame: pl.LazyFrame, expressions: Expressions, definition: Definition) -> Aggregated:
    try:
        aggregated = aggregate(frame, [name], expressions, definition, required=expressions.named_columns)
    except (SketchError, *READ_FAILURES) as error:
        raise source_error(repr(name), error) from error
    for message in aggregated.warnings:
        warn_user(f"{name!r}: {message}")
    return aggregated
