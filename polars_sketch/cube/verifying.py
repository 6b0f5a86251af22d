"""Settling whether a key or a measure has changed, by computing a source again and comparing the rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.cube.aggregating import Aggregated
from polars_sketch.cube.definition import Column, Definition
from polars_sketch.cube.expressions import Output
from polars_sketch.cube.layers import LACKS, ROWS, SOURCE, Layer, conformed
from polars_sketch.cube.storage import Snapshot
from polars_sketch.expr.queries.distances import distance
from polars_sketch.expr.queries.distinct import estimate, total
from polars_sketch.expr.queries.inspection import n_rows
from polars_sketch.expr.queries.low_rank import singular_values
from polars_sketch.expr.queries.moments import mean, std
from polars_sketch.expr.queries.quantile import quantile

_ROUNDING = 1e-9  # The relative difference that adding floats in another order may make.
# A rule of thumb, and not a bound. It only has to tell other values from other batches of the same values.
_SINGULAR_VALUE_TOLERANCE = 0.1
_MAX_NAMES_IN_MESSAGE = 3


def definition_to_write(
    snapshot: Snapshot,
    outputs: Sequence[Output],
    recompute: Callable[[bool], Iterable[Aggregated]],
    *,
    replaces_all: bool,
) -> Definition:
    """Return the definition that a write starts from. Raise if the user's outputs may compute something else.

    In doubt, `recompute` is called to aggregate unchanged sources again: all that it can if its argument is true, and
    otherwise a few. `replaces_all` says that no old source will remain.
    """
    definition = snapshot.definition
    in_doubt = definition.compare(outputs)
    if replaces_all:
        return definition.without_rows().accepting(in_doubt, is_unchanged=False)
    if not in_doubt:
        return definition
    unconfirmed = {output.name: output for output in in_doubt}
    # Another option or function may matter for only a few rows, which a sample would miss.
    needs_all = any(
        output.fingerprint.has_other_values_than(definition.columns[output.name].fingerprints[-1])
        for output in in_doubt
    )
    for aggregated in recompute(needs_all):
        for name in _confirmed(snapshot, in_doubt, aggregated):
            unconfirmed.pop(name, None)
    if unconfirmed:
        output = next(iter(unconfirmed.values()))
        cause = "its Python function" if output.fingerprint.has_function else "the version of Polars"
        raise SketchError(
            f"cannot tell whether {output.name!r} still computes the same, as {cause} has changed. To show that it "
            "does, sync a file that the cube already holds, or put one of its sources again with the same rows and "
            "version. If there is none, first put some rows with the earlier code. Otherwise start a new cube"
        )
    return definition.accepting(in_doubt, is_unchanged=True)


def _confirmed(snapshot: Snapshot, in_doubt: Sequence[Output], recomputed: Aggregated) -> Iterator[str]:
    """Yield the outputs that have the same values in `recomputed` as in the cube. Raise if one has other values.

    Rows that lack a measure, or whose inputs are all null, show nothing.
    """
    definition = snapshot.definition.widened(recomputed.definition)
    new = conformed(recomputed.rows, Layer.BY_SOURCE, definition)
    names = new.get_column(SOURCE).unique().sort()
    is_wanted = pl.col(SOURCE).is_in(names.implode())
    stored_frames = snapshot.read(snapshot.files_with_rows_of(names))
    old = [conformed(rows.filter(is_wanted), Layer.BY_SOURCE, definition) for rows in stored_frames]
    labels = [SOURCE, *definition.keys, ROWS]
    before, after = (rows.sort(pl.selectors.by_name(labels)) for rows in (pl.concat([new.clear(), *old]), new))
    has_same_groups = all(before.get_column(name).equals(after.get_column(name)) for name in labels)
    sources = ", ".join(names) if len(names) <= _MAX_NAMES_IN_MESSAGE else f"some of the sources from {names[0]} on"
    for output in in_doubt:  # The keys come first.
        name, is_stored = output.name, ~before.get_column(LACKS).list.contains(output.name)
        if not has_same_groups or not _are_alike(
            definition.columns[name], *(rows.filter(is_stored).get_column(name) for rows in (before, after))
        ):
            raise snapshot.definition.changed_error(output, f", and gives other results for {sources}")
        inputs = snapshot.definition.inputs_with_values.intersection(output.fingerprint.columns)
        if is_stored.any() and inputs <= recomputed.definition.inputs_with_values:
            yield name


def _are_alike(column: Column, old: pl.Series, new: pl.Series) -> bool:
    """Return whether two results can have come from the same values, given how the rows were cut into batches."""
    pairs = pl.DataFrame({"old": old, "new": new}).filter(pl.col("old").ne_missing(pl.col("new")))
    if pairs.is_empty():
        return True

    def are_close(left: pl.Expr, right: pl.Expr) -> pl.Expr:
        scale = pl.max_horizontal(left.abs().max(), right.abs().max())
        return left.eq_missing(right) | ((left - right).abs() <= _ROUNDING * scale)

    kind = column.sketch_config.kind.name if column.sketch_config else None
    if kind in ("kll", "frequent_items"):
        checks = [n_rows("old") == n_rows("new"), distance("old", "new").struct.field("lower") <= _ROUNDING]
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
