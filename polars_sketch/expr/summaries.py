"""Builds the text of `summary` with Polars expressions, for all rows at once."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_sketch.batch.reading import inspect
from polars_sketch.columns.buffers import spans_of, storage_of, unnamed, validity
from polars_sketch.core.jit import Flags, Floats, Ints
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.kinds.contract import Headers, Kind, Sketches
from polars_sketch.kinds.interfaces import (
    CountsDistinct,
    CountsRows,
    FillsUp,
    HasBuckets,
    HasMeanAndVariance,
    HasSpectrum,
    ListsItems,
    TestsThreshold,
)
from polars_sketch.kinds.registry import split_by_kind
from polars_sketch.kinds.toolkit import faults


def summaries(column: pl.Series) -> pl.Series:
    column = unnamed(storage_of(column))
    texts = pl.Series(dtype=pl.String).clear(len(column))
    if column.dtype != pl.Binary:
        present = np.arange(len(column))[slice(None) if (valid := validity(column)) is None else valid]
        return texts.scatter(present, f"not a sketch: a value of dtype {column.dtype}")
    sketches = inspect(spans_of(column))
    is_valid = sketches.headers["fault"] == faults.VALID
    causes = pl.Series([f"not a valid sketch: {faults.CAUSES.get(fault)}" for fault in range(max(faults.CAUSES) + 1)])
    texts.scatter(np.flatnonzero(~is_valid), causes.gather(sketches.headers["fault"][~is_valid].astype(np.int64)))
    for kind, rows in split_by_kind(sketches.headers, is_valid):
        kind_sketches = sketches[rows]
        contents = pl.Series(["empty"]).new_from_index(0, len(kind_sketches))
        is_non_empty = ~kind_sketches.headers["empty"]
        if is_non_empty.any():
            contents.scatter(np.flatnonzero(is_non_empty), _contents(kind, kind_sketches[is_non_empty]))
        call_and_size = pl.format(
            f"{kind.name}({{}}), {{}}", _options(kind, kind_sketches.headers), _size(kind_sketches.spans.sizes)
        )
        # The contents come first, because a printed frame shows only the first 30 characters of a text.
        line = pl.concat_str(pl.lit(contents), call_and_size, separator="; ", ignore_nulls=True)
        texts.scatter(np.arange(len(column))[rows], pl.select(line).to_series())
    return texts


def _options(kind: Kind, headers: Headers) -> pl.Expr:
    shown = []
    for name, values in kind.parameters(headers).items():
        value = pl.lit(pl.Series(values))
        is_shown = (
            (value != DEFAULT_SEED) & (value >= 0) if name == "seed" else pl.lit(pl.Series(is_known(name, values)))
        )
        shown.append(pl.when(is_shown).then(pl.format(f"{name}={{}}", value)))
    return pl.concat_str(shown or [pl.lit("")], separator=", ", ignore_nulls=True)


def is_known(name: str, values: NDArray[Any]) -> Flags:
    """Return which values of a parameter are known. Unknown is negative for a seed or a scale, and else 0 or ""."""
    return values != "" if values.dtype.kind == "U" else values >= 0 if name in ("seed", "scale") else values > 0


def _contents(kind: Kind, sketches: Sketches) -> pl.Series:
    """Describe what each sketch holds, the most important part first. Give null if the kind has no figure to show."""
    phrases: list[pl.Expr] = []
    if isinstance(kind, FillsUp):
        rates = kind.false_positive_rates(sketches)
        overfull = rates > kind.parameters(sketches.headers)["fpp"]
        warning = pl.format("overfull with {}% false positives", pl.lit(pl.Series(100 * rates)).round_sig_figs(2))
        phrases.append(pl.when(pl.Series(overfull)).then(warning))
    if isinstance(kind, TestsThreshold):
        verdicts = pl.Series(np.where(kind.exceeds(sketches), "over", "not clearly over"))
        phrases.append(pl.format("{} {} distinct", verdicts, _with_commas(kind.parameters(sketches.headers)["t"])))
    if isinstance(kind, HasMeanAndVariance):
        (means, squares), counts = kind.means_and_squares(sketches), kind.n_rows(sketches)
        phrases.append(pl.format("mean {}", _short_floats(means)))
        deviation = pl.format("std {}", _short_floats(np.sqrt(squares / np.maximum(counts - 1, 1))))
        phrases.append(pl.when(pl.Series(counts > 1)).then(deviation))
    if isinstance(kind, CountsRows):
        phrases.append(_count_with_noun(kind.n_rows(sketches), "row"))
    if isinstance(kind, CountsDistinct):
        lower, upper = kind.bounds(sketches, 2.0)
        phrases.append(_distinct(kind.estimate(sketches), lower == upper))
    if isinstance(kind, HasBuckets):
        phrases.append(pl.format("within {}%", pl.lit(pl.Series(100 * kind.relative_errors(sketches))).round(2)))
    if isinstance(kind, ListsItems) and not isinstance(kind, CountsDistinct):
        phrases.append(pl.format("{} listed", _count_with_noun(sketches.headers["entries"], "value")))
    if isinstance(kind, HasSpectrum):
        phrases.append(_count_with_noun(sketches.headers["entries"], "vector"))
    if not phrases:
        return pl.Series(dtype=pl.String).clear(len(sketches))
    return pl.select(pl.concat_str(phrases, separator=", ", ignore_nulls=True)).to_series()


def _distinct(counts: Floats, is_exact: Flags) -> pl.Expr:
    number = pl.format(
        "{}{} distinct", pl.when(pl.Series(is_exact)).then(pl.lit("")).otherwise(pl.lit("about ")), _with_commas(counts)
    )
    return number.fill_null(
        pl.when(pl.Series(np.isnan(counts))).then(pl.lit("undefined")).otherwise(pl.lit("too full to count"))
    )


def _count_with_noun(counts: Ints, noun: str) -> pl.Expr:
    return pl.format("{} {}", _with_commas(counts), pl.Series(np.where(counts == 1, noun, f"{noun}s")))


def _with_commas(numbers: NDArray[Any]) -> pl.Expr:
    digits = pl.lit(pl.Series(numbers)).round().cast(pl.Int128, strict=False).cast(pl.String)
    return digits.str.reverse().str.replace_all(r"(\d{3})\B", "$1,").str.reverse()


def _short_floats(numbers: Floats) -> pl.Expr:
    """Round to five significant digits, but keep all digits of the whole part unless there are very many."""
    number = pl.lit(pl.Series(numbers))
    return pl.when(number.abs().is_between(1e4, 1e15)).then(number.round()).otherwise(number.round_sig_figs(5))


def _size(sizes: Ints) -> pl.Expr:
    size = pl.lit(pl.Series(sizes))
    large = (
        pl.when(size < 999_950)
        .then(pl.format("{} KB", (size / 1e3).round(1)))
        .otherwise(pl.format("{} MB", (size / 1e6).round(1)))
    )
    return pl.when(size < 1000).then(pl.format("{} bytes", size)).otherwise(large)
