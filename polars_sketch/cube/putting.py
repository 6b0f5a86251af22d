"""`Cube.put` and `Cube.drop`: changing one source by its name."""

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.aggregating import Aggregated, aggregate, source_error
from polars_sketch.cube.expressions import Expressions
from polars_sketch.cube.layers import MEASURE_COUNT, SOURCE, VERSION
from polars_sketch.cube.source_files import source_name
from polars_sketch.cube.storage import Snapshot, Storage
from polars_sketch.cube.verifying import cannot_check_error, check_unchanged
from polars_sketch.cube.writing import NewRows, Origin, write
from polars_sketch.stream.input_checks import warn_user
from polars_sketch.tables.failures import READ_FAILURES


def put(storage: Storage, expressions: Expressions, name: str, frame: pl.LazyFrame, version: str | None) -> None:
    aggregated: Aggregated | None = None  # The frame is read once, however often the commit has to be tried.

    def attempt(snapshot: Snapshot) -> None:
        nonlocal aggregated
        definition, held = snapshot.definition, snapshot.sources.filter(pl.col(SOURCE) == name)
        outputs = definition.outputs_of(expressions)
        is_current = (version, len(outputs or ()) - len(definition.keys)) in held.select(VERSION, MEASURE_COUNT).rows()
        if version is not None and is_current and not definition.compare(outputs or []):
            return
        is_only_source = held.height == snapshot.sources.height
        if is_only_source:
            definition = definition.without_rows()
        if aggregated is None:
            try:
                aggregated = aggregate(frame, [name], expressions, definition, may_lack=False)
            except (SketchError, *READ_FAILURES) as error:
                raise source_error(repr(name), error) from error
            for message in aggregated.warnings:
                warn_user(f"{name!r}: {message}")
        in_doubt = definition.compare(
            expressions.outputs(pl.Schema({**definition.input_dtypes, **aggregated.definition.input_dtypes}))
        )
        if in_doubt and not is_only_source:
            if held.is_empty() or aggregated.rows.is_empty():
                raise cannot_check_error(in_doubt[0])
            check_unchanged(snapshot, in_doubt, aggregated)
        write(snapshot, definition.accepting(in_doubt), [NewRows(aggregated, {name: Origin(version)})])

    storage.retrying(attempt)


def drop(storage: Storage, name: str) -> None:
    snapshot = storage.snapshot()
    held = snapshot.sources.get_column(SOURCE)
    if name not in held:
        if (file_name := source_name(name, storage.storage_options)) not in held:
            raise SketchError(f"the cube has no source {name!r}; sources() lists the ones that it has")
        name = file_name
    storage.retrying(lambda latest: write(latest, latest.definition, dropped=[name]), snapshot)
