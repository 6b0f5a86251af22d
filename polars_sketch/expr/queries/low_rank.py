"""Queries on `frequent_directions` sketches."""

import numpy as np
import polars as pl

from polars_sketch.batch import querying
from polars_sketch.columns.buffers import list_series, validity
from polars_sketch.core.spans import Rows, offsets_of
from polars_sketch.expr.options import as_single_expr
from polars_sketch.expr.queries.arguments import read_column
from polars_sketch.expr.shapes import map_elementwise
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.interfaces import HasSpectrum, Spectrum


def singular_values(column: Columns) -> SketchExpr:
    """The sketch's singular values as `List(Float64)`, largest first. A null gives null.

    There are at most `rank`, and none exceeds the true singular value.

    Examples
    --------
    >>> rows = pl.DataFrame({"x": [[3.0, 0.0], [0.0, 4.0]]}, {"x": pl.Array(pl.Float64, 2)})
    >>> rows.select(sketch.frequent_directions("x").sketch.singular_values()).item().to_list()
    [4.0, 3.0]
    """
    return map_elementwise([as_single_expr(column)], pl.List(pl.Float64), _singular_values)


def components(column: Columns) -> SketchExpr:
    """The unit vector of each singular value, as `List(List(Float64))`. A null gives null.

    The sign of each vector is chosen so that its largest element is positive.

    Examples
    --------
    >>> rows = pl.DataFrame({"x": [[3.0, 4.0]]}, {"x": pl.Array(pl.Float64, 2)})
    >>> rows.select(sketch.frequent_directions("x").sketch.components()).item()[0].round(6).to_list()
    [0.6, 0.8]
    """
    return map_elementwise([as_single_expr(column)], pl.List(pl.List(pl.Float64)), _components)


def _spectra(column: pl.Series, query: str) -> list[tuple[Rows, Spectrum]]:
    sketches = read_column(column, HasSpectrum)
    kinds = querying.split_for_query(sketches.headers, query, HasSpectrum)
    return [(rows, kind.spectrum(sketches[rows])) for kind, rows in kinds]


def _singular_values(column: pl.Series) -> pl.Series:
    lists = [(rows, spectrum.counts, spectrum.values) for rows, spectrum in _spectra(column, "singular_values")]
    values, offsets = querying.in_row_order(len(column), lists, np.empty(0))
    return list_series(pl.Series(values), offsets, validity(column))


def _components(column: pl.Series) -> pl.Series:
    spectra = _spectra(column, "components")
    lists = [(rows, spectrum.counts * spectrum.dimensions, spectrum.elements) for rows, spectrum in spectra]
    elements, _ = querying.in_row_order(len(column), lists, np.empty(0))
    lists = [(rows, spectrum.counts, np.repeat(spectrum.dimensions, spectrum.counts)) for rows, spectrum in spectra]
    lengths, offsets = querying.in_row_order(len(column), lists, np.empty(0, np.int64))
    return list_series(list_series(pl.Series(elements), offsets_of(lengths)), offsets, validity(column))
