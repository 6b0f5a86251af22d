"""Formatting the commands' results: as a table for people, or as JSON for programs."""

import itertools
import json
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import polars as pl
import polars.selectors as cs

from polars_sketch.batch import querying
from polars_sketch.cli.histograms import histograms
from polars_sketch.cli.terminal import TableColumn, table_lines, terminal_width
from polars_sketch.columns.buffers import frame_of, storage_of, unnamed
from polars_sketch.kinds.quantile.kll.kind import Kll
from polars_sketch.profiles.ranks import is_rounded
from polars_sketch.profiles.readable import distinct_counts
from polars_sketch.profiles.table import Profile
from polars_sketch.profiles.value_texts import format_values

_ESTIMATE = "~"
_DIGITS, _MAX_DIGITS = 5, 15
_MIN_TEXT_WIDTH, _MIN_NAME_WIDTH = 10, 22


def as_json(frame: pl.DataFrame) -> str:
    """Return the frame as a JSON list of rows.

    JSON has no NaN or infinity, so those become null. A key whose dtype JSON lacks is written as text.
    """
    is_json_native = cs.integer() | cs.float() | cs.boolean() | cs.string() | cs.by_name("top", require_all=False)
    native_columns = cs.expand_selector(frame, is_json_native)
    frame = frame_of([column if column.name in native_columns else _as_texts(column) for column in frame])
    rows = frame.with_columns(pl.when(cs.float().is_finite()).then(cs.float())).iter_rows(named=True)
    return "[" + ",\n".join(map(json.dumps, rows)) + "]"


def profile_text(profile: Profile, frame: pl.DataFrame) -> str:
    """Return a profile as a table. `frame` has the columns that `sketch.profile` returns."""
    states, rows = profile.states, frame["count"] + frame["null_count"]
    estimated_counts = (~distinct_counts(states).is_exact).tolist()
    rank_errors = querying.query_each(states.sketches.ranks, "profile", Kll, Kll.rank_errors)
    estimated_ranks = ((rank_errors > 0) | is_rounded(states.sketches.ranks, states.types)).tolist()
    is_number = states.types.matches(lambda value_type: value_type.dtype.is_numeric())
    is_float = states.types.matches(lambda value_type: value_type.dtype.is_float()).tolist()
    digits = _digits_needed(frame)

    def values(name: str, priority: int, are_estimates: list[bool] | None = None) -> TableColumn:
        rows_to_format = zip(frame[name], is_float, digits, strict=True)
        cells = _mark_estimates(
            [
                _format_number(float(text), n) if text and real else _strip_zero_fraction(text)
                for text, real, n in rows_to_format
            ],
            are_estimates,
        )
        # Numbers are never truncated, because a truncated number would look like a smaller number.
        min_cell_width = max([_MIN_TEXT_WIDTH + bool(are_estimates), *map(len, itertools.compress(cells, is_number))])
        return TableColumn(name, cells, priority, is_number=True, min_width=min_cell_width)

    means = ["" if mean is None else _format_number(mean, n) for mean, n in zip(frame["mean"], digits, strict=True)]
    tops = map(_top_text, frame["top"].to_list(), frame["count"], estimated_counts)
    shapes = [bars or top for bars, top in zip(histograms(states), tops, strict=True)]
    has_one_height = rows.n_unique() == 1
    columns = [
        *_label_columns(frame, profile.keys),
        TableColumn("dtype", [re.sub(r"\(.*", "", name, flags=re.DOTALL) for name in frame["dtype"]], 5),
        *([] if has_one_height else [_number_column("rows", rows, "{:,}".format, 6)]),
        _number_column("nulls", frame["null_count"], "{:,}".format, 9),
        *([_number_column("NaN", frame["nan_count"], "{:,}".format, 4)] if frame["nan_count"].sum() else []),
        TableColumn(
            "distinct",
            _mark_estimates(_format_cells(frame["n_unique"], "{:,}".format), estimated_counts),
            10,
            is_number=True,
        ),
        *(values("min", 8), values("p50", 4, estimated_ranks), values("p99", 2, estimated_ranks), values("max", 7)),
        *(TableColumn("mean", means, 3, is_number=True), _number_column("std", frame["std"], _format_number, 1)),
        TableColumn("shape or top", shapes, 11, min_width=_MIN_TEXT_WIDTH),
    ]
    summary = (
        [f"{_pluralize(rows[0], 'row')}{' a group' * (len(frame) > profile.columns.n_unique())}"]
        if has_one_height
        else []
    )
    return _page(columns, ", ".join([*summary, _pluralize(profile.columns.n_unique(), "column")]) + ".")


def drift_text(frame: pl.DataFrame, keys: list[str], threshold: float) -> str:
    """Return the result of a drift comparison as a table."""
    verdicts = frame["drifted"].replace_strict({True: "yes", False: "no"}, default="unclear", return_dtype=pl.String)
    are_estimates = (frame["lower"] < frame["upper"]).fill_null(False).to_list()
    bounds = [
        f"{lower:.3f}-{upper:.3f}" if is_estimate else ""
        for lower, upper, is_estimate in zip(frame["lower"], frame["upper"], are_estimates, strict=True)
    ]
    columns = [
        *_label_columns(frame, keys),
        TableColumn("drifted", verdicts.to_list(), 30),
        *([TableColumn("change", _format_cells(frame["change"], str), 9)] if frame["change"].count() else []),
        TableColumn(
            "distance",
            _mark_estimates(_format_cells(frame["distance"], "{:.3f}".format), are_estimates),
            10,
            is_number=True,
        ),
        *([TableColumn("bounds", bounds, 4, is_number=True)] if any(are_estimates) else []),
        TableColumn(
            "psi", _mark_estimates(_format_cells(frame["psi"], "{:.3f}".format), are_estimates), 3, is_number=True
        ),
        _number_column("nulls", frame["null_change"], lambda change: f"{change:+.1%}" if change else "0", 8),
        _number_column("distinct", frame["n_unique_ratio"], "x{:.2f}".format, 2),
    ]
    unclear = frame["drifted"].null_count()
    summary = f"{frame['drifted'].sum():,} of {len(frame):,} drifted, at a threshold of {threshold:g}."
    return _page(columns, summary + f" For {unclear:,} the sketches cannot tell." * bool(unclear))


def _page(columns: list[TableColumn], summary: str) -> str:
    """Return the table fitted to the terminal, followed by the summary and any footnotes."""
    width = terminal_width()
    lines, left_out = table_lines(columns, width)
    has_estimates = any(cell.startswith(_ESTIMATE) for column in columns for cell in column.cells)
    notes = [summary, f"{_ESTIMATE} marks an estimate." * has_estimates]
    notes += [f"No room for {', '.join(left_out)}; --json has all."] if left_out else []
    return "\n".join([*lines, "", *textwrap.wrap(" ".join(filter(None, notes)), max(width, 1))])


def _label_columns(frame: pl.DataFrame, keys: list[str]) -> Iterator[TableColumn]:
    for key in keys:
        cells = list(map(_strip_zero_fraction, unnamed(_as_texts(frame.get_column(key))).fill_null("null")))
        yield TableColumn(key, cells, 20, min_width=_MIN_NAME_WIDTH)
    yield TableColumn("column", frame["column"].to_list(), 40, min_width=_MIN_NAME_WIDTH)


def _as_texts(values: pl.Series) -> pl.Series:
    return format_values(unnamed(storage_of(values))).alias(values.name)


def _format_cells(values: Iterable[Any], write: Callable[[Any], str]) -> list[str]:
    return ["" if value is None else write(value) for value in values]


def _number_column(heading: str, values: pl.Series, write: Callable[[Any], str], priority: int) -> TableColumn:
    return TableColumn(heading, _format_cells(values, write), priority, is_number=True)


def _mark_estimates(cells: list[str], are_estimates: list[bool] | None) -> list[str]:
    return [
        _ESTIMATE * bool(cell and is_estimate) + cell
        for cell, is_estimate in zip(cells, are_estimates or [False] * len(cells), strict=True)
    ]


def _digits_needed(frame: pl.DataFrame) -> list[int]:
    """Return the significant digits to print for each row. Values that are close together and far from 0 need more."""
    minimum, maximum = (pl.col(name).cast(pl.Float64, strict=False) for name in ("min", "max"))
    shared_digits = (maximum.abs() / (maximum - minimum)).log10().floor()
    digits = (
        pl.when(shared_digits.is_finite())
        .then(shared_digits + _DIGITS - 1)
        .otherwise(_DIGITS)
        .clip(_DIGITS, _MAX_DIGITS)
    )
    return frame.select(digits.cast(pl.Int64)).to_series().to_list()


def _format_number(number: float, digits: int = _DIGITS) -> str:
    return f"{number:.0f}" if 10**digits <= abs(number) < 10**9 else f"{number:.{digits}g}"


def _strip_zero_fraction(text: str | None) -> str:
    """Remove the fraction of a second from a printed datetime, if that fraction is zero."""
    return re.sub(r"^(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d)\.0+(?!\d)", r"\1", text or "")


def _top_text(top: list[dict[str, Any]] | None, count: int, is_estimate: bool) -> str:
    """Return the frequent values that occur more than once, each with its percentage of the column."""
    shares = ((item["value"], item["count"] / count) for item in top or () if item["count"] > 1)
    return ", ".join(f"{value} {_ESTIMATE * is_estimate}{share:.{int(share < 0.1)}%}" for value, share in shares)


def _pluralize(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
