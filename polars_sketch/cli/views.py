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
from polars_sketch.cli.histograms import HIGH_TAIL, LOW_TAIL, histograms
from polars_sketch.cli.terminal import TableColumn, can_show, table_lines, terminal_width
from polars_sketch.columns.buffers import frame_of, storage_of, unnamed
from polars_sketch.kinds.quantile.kll.kind import Kll
from polars_sketch.profiles.drift.comparison import Comparison
from polars_sketch.profiles.ranks import is_rounded
from polars_sketch.profiles.readable import distinct_counts
from polars_sketch.profiles.short_texts import count_text, key_texts, pluralize, without_zero_fraction
from polars_sketch.profiles.table import Profile
from polars_sketch.profiles.value_texts import format_values

_ESTIMATE, _ARROW = "~", "→"
_DIGITS, _MAX_DIGITS = 5, 15
_MIN_TEXT_WIDTH, _DATE_WIDTH, _MIN_TOP_WIDTH, _MIN_NAME_WIDTH, _MIN_REASON_WIDTH = 6, 10, 10, 22, 32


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
    has_times = states.types.matches(lambda value_type: value_type.dtype.is_temporal()).any()
    digits = _digits_needed(frame)

    def values(name: str, priority: int, are_estimates: list[bool] | None = None) -> TableColumn:
        rows_to_format = zip(without_zero_fraction(frame[name]).fill_null(""), is_float, digits, strict=True)
        cells = _mark_estimates(
            [_format_number(float(text), n) if text and real else text for text, real, n in rows_to_format],
            are_estimates,
        )
        # Numbers are never truncated, because a truncated number would look like a smaller number. A datetime keeps its
        # date. Text gets little room, because its extremes say least.
        min_text_width = _DATE_WIDTH + bool(are_estimates) if has_times else _MIN_TEXT_WIDTH
        min_cell_width = max([min_text_width, *map(len, itertools.compress(cells, is_number))])
        return TableColumn(name, cells, priority, is_number=True, min_width=min_cell_width)

    means = ["" if mean is None else _format_number(mean, n) for mean, n in zip(frame["mean"], digits, strict=True)]
    tops = map(_top_text, frame["top"].to_list(), frame["count"], estimated_counts)
    all_bars = histograms(states)
    shapes = [bars or top for bars, top in zip(all_bars, tops, strict=True)]
    has_one_height = rows.n_unique() == 1
    columns = [
        *_label_columns(frame, profile.keys),
        TableColumn("dtype", [re.sub(r"\(.*", "", name, flags=re.DOTALL) for name in frame["dtype"]], 4),
        *([] if has_one_height else [_number_column("rows", rows, "{:,}".format, 9)]),
        _number_column("nulls", frame["null_count"], "{:,}".format, 10),
        *([_number_column("NaN", frame["nan_count"], "{:,}".format, 3)] if frame["nan_count"].sum() else []),
        TableColumn(
            "distinct",
            _mark_estimates(_format_cells(frame["n_unique"], "{:,}".format), estimated_counts),
            11,
            is_number=True,
        ),
        *(values("min", 6), values("p50", 8, estimated_ranks), values("p99", 2, estimated_ranks), values("max", 5)),
        *(TableColumn("mean", means, 7, is_number=True), _number_column("std", frame["std"], _format_number, 1)),
        TableColumn("shape or top", shapes, 12, min_width=max([_MIN_TOP_WIDTH, *map(len, all_bars)])),
    ]
    summary = (
        [f"{pluralize(rows[0], 'row')}{' a group' * (len(frame) > profile.columns.n_unique())}"]
        if has_one_height
        else []
    )
    has_tails = any(LOW_TAIL in bars or HIGH_TAIL in bars for bars in all_bars)
    tails_note = f" A bar beside {LOW_TAIL} or {HIGH_TAIL} includes a long tail." * has_tails
    return _page(columns, ", ".join([*summary, pluralize(profile.columns.n_unique(), "column")]) + "." + tails_note)


def drift_text(comparison: Comparison) -> str:
    """Return the result of a drift comparison as a table."""
    findings, options, arrow = comparison.findings, comparison.options, _ARROW if can_show(_ARROW) else "->"
    verdicts = findings["drifted"].replace_strict({True: "yes", False: "no"}, default="unclear", return_dtype=pl.String)
    are_estimates = (findings["lower"] < findings["upper"]).fill_null(False).to_list()
    bounds = [
        f"{lower:.3f}-{upper:.3f}" if is_estimate else ""
        for lower, upper, is_estimate in zip(findings["lower"], findings["upper"], are_estimates, strict=True)
    ]
    rows = findings.select(
        pl.concat_str(
            count_text(pl.col("old_rows").fill_null(0)),
            pl.lit(arrow),
            count_text(pl.col("new_rows").fill_null(0)),
            separator=" ",
        )
    )
    reasons = findings["reason"].str.replace_all(_ARROW, arrow).fill_null("").to_list()

    def estimates(name: str, priority: int) -> TableColumn:
        cells = _mark_estimates(_format_cells(findings[name], "{:.3f}".format), are_estimates)
        return TableColumn(name, cells, priority, is_number=True)

    keys = comparison.current.keys
    columns = [
        *_label_columns(comparison.labels, keys),
        TableColumn("drifted", verdicts.to_list(), 30),
        *([TableColumn("rows", _format_cells(rows.to_series(), str), 9, is_number=True)] if keys else []),
        estimates("distance", 10),
        *([TableColumn("bounds", bounds, 4, is_number=True)] if any(are_estimates) else []),
        estimates("psi", 3),
        _number_column("nulls", findings["null_change"], lambda change: f"{change:+.1%}" if change else "0", 8),
        _number_column("distinct", findings["n_unique_ratio"], "x{:.2f}".format, 2),
        *([TableColumn("reason", reasons, 15, min_width=_MIN_REASON_WIDTH, wraps=True)] if any(reasons) else []),
    ]
    (old_rows, new_rows), unclear = comparison.row_counts(), findings["drifted"].null_count()
    exceptions = f", or their own for {pluralize(len(options.column_thresholds), 'column')}"
    sentences = [
        f"Rows: {old_rows:,} {arrow} {new_rows:,}.",
        f"{findings['drifted'].sum():,} of {len(findings):,} drifted, at a threshold of {options.threshold:g}"
        f"{exceptions if options.column_thresholds else ''}.",
        *([f"{unclear:,} unclear."] if unclear else []),
    ]
    return _page(columns, " ".join(sentences))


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
        yield TableColumn(key, key_texts(frame.get_column(key)).to_list(), 20, min_width=_MIN_NAME_WIDTH)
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


def _top_text(top: list[dict[str, Any]] | None, count: int, is_estimate: bool) -> str:
    """Return the frequent values that occur more than once, each with its percentage of the column."""
    shares = ((item["value"], item["count"] / count) for item in top or () if item["count"] > 1)
    return ", ".join(f"{value} {_ESTIMATE * is_estimate}{share:.{int(share < 0.1)}%}" for value, share in shares)
