"""Settling whether a key or a measure has changed, by computing a source again and comparing the rows."""

from collections.abc import Sequence

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.aggregating import Aggregated
from polars_sketch.cube.definition import Column
from polars_sketch.cube.expressions import Output
from polars_sketch.cube.layers import ROWS, SOURCE, Layer, conformed
from polars_sketch.cube.storage import Snapshot
from polars_sketch.expr.queries.distances import distance
from polars_sketch.expr.queries.distinct import estimate, total
from polars_sketch.expr.queries.inspection import n_rows
from polars_sketch.expr.queries.low_rank import singular_values
from polars_sketch.expr.queries.moments import mean, std
from polars_sketch.expr.queries.quantile import quantile

_ROUNDING = 1e-9  # The relative difference that adding floats in another order may make.
_SINGULAR_VALUE_TOLERANCE = 0.1


def check_unchanged(snapshot: Snapshot, in_doubt: Sequence[Output], recomputed: Aggregated) -> None:
    """Raise unless the outputs `in_doubt` have the same values in `recomputed` as the cube has for those sources."""
    definition = snapshot.definition.widened(recomputed.definition)
    names = recomputed.rows.get_column(SOURCE).unique().sort()
    files = snapshot.files_in(Layer.BY_SOURCE)
    is_wanted = pl.col(SOURCE).is_in(names.implode())
    files = [
        file
        for file, rows in zip(files, snapshot.read(files, [SOURCE]), strict=True)
        if rows.select(is_wanted.any()).item()
    ]
    new = conformed(recomputed.rows, Layer.BY_SOURCE, definition)
    old = pl.concat(
        [
            new.clear(),
            *(conformed(rows.filter(is_wanted), Layer.BY_SOURCE, definition) for rows in snapshot.read(files)),
        ]
    )
    labels = [SOURCE, *definition.keys, ROWS]
    old, new = (rows.sort(pl.selectors.by_name(labels)) for rows in (old, new))
    has_same_groups = all(old.get_column(name).equals(new.get_column(name)) for name in labels)
    for output in in_doubt:  # The keys come first.
        column = definition.columns[output.name]
        if not has_same_groups or not _are_alike(column, old.get_column(column.name), new.get_column(column.name)):
            raise snapshot.definition.changed_error(output, f", and gives other results for {', '.join(names)}")


def cannot_check_error(output: Output) -> SketchError:
    cause = "its Python function" if output.fingerprint.has_function else "the version of Polars"
    return SketchError(
        f"cannot tell whether {output.name!r} still computes the same, as {cause} has changed. To show that it does, "
        "sync a folder with a file that the cube already holds, or put one of its sources again with the same rows. "
        "Otherwise start a new cube"
    )


def _are_alike(column: Column, old: pl.Series, new: pl.Series) -> bool:
    """Return whether two results can have come from the same values, given how the rows were cut into batches."""
    pairs = pl.DataFrame({"old": old, "new": new}).filter(pl.col("old").ne_missing(pl.col("new")))
    config = column.sketch_config
    if config:
        pairs = pairs.drop_nulls("old")  # These rows were read before the measure was added.
    if pairs.is_empty():
        return True

    def are_close(left: pl.Expr, right: pl.Expr) -> pl.Expr:
        scale = pl.max_horizontal(left.abs().max(), right.abs().max())
        return left.eq_missing(right) | ((left - right).abs() <= _ROUNDING * scale)

    kind = config.kind.name if config else None
    if kind in ("kll", "frequent_items"):
        checks = [n_rows("old") == n_rows("new"), distance("old", "new").struct.field("lower") == 0]
        checks += [quantile("old", [0, 1]).eq_missing(quantile("new", [0, 1]))] if kind == "kll" else []
    elif kind == "frequent_directions":  # Only its main direction is nearly the same however the rows are cut.
        old_value, new_value = (singular_values(name).list.first() for name in ("old", "new"))
        checks = [(old_value - new_value).abs() <= _SINGULAR_VALUE_TOLERANCE * old_value]
    elif kind == "stats":
        checks = [are_close(query("old"), query("new")) for query in (mean, std)] + [n_rows("old") == n_rows("new")]
    elif kind == "tuple_sketch":
        checks = [are_close(query("old"), query("new")) for query in (estimate, total)]
    elif column.is_builtin(["sum"]) and column.dtype.is_float():
        checks = [are_close(pl.col("old"), pl.col("new"))]
    else:
        return False
    return pairs.select(pl.all_horizontal(checks).fill_null(False).all()).item()
