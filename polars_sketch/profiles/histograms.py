"""Chooses the bars of histograms, so that a skewed column shows its shape too.

Evenly spaced quantiles stand in for a column's rows. The bars have equal widths on the first of three scales that does
not crowd the rows into one bar: the whole range, the range without its far tails, or a logarithmic scale.
"""

from typing import NamedTuple

import numpy as np

from polars_sketch.batch import querying
from polars_sketch.core.jit import Flags, Floats, IntRows
from polars_sketch.core.spans import Spans
from polars_sketch.kinds.quantile.kll.kind import Kll

_MAX_CROWDING = 0.5  # A scale is crowded if a tenth of its width holds more than this share of the rows.
_FENCE = 3  # Tukey's fence: a value is far out if it is this many interquartile ranges beyond a quartile.
_LOG_START = 0.05  # The logarithmic scale is nearly linear over this share of the values above the minimum.


class Layout(NamedTuple):
    """Where the items of a table lie. Each row of the table is one histogram."""

    # From 0 to 1 across the bars. An item in a far tail is below 0 or above 1, and an infinite item is NaN.
    positions: Floats
    is_logarithmic: Flags

    def bar_counts(self, bars: int, columns: slice = slice(None)) -> IntRows:
        """Count the items of some columns in each bar. The outer bars include the far tails."""
        return _bar_counts(self.positions[:, columns], bars)


def quantile_items(ranks: Spans, count: int) -> IntRows:
    """Return a row of items for each `kll` sketch: its minimum, `count` evenly spaced quantiles, and its maximum."""
    fractions = [0, *((np.arange(count) + 0.5) / count), 1]
    return querying.query_each(
        ranks,
        "profile",
        Kll,
        lambda kind, sketches: kind.quantile_table(sketches, fractions).T,
        np.zeros(len(fractions), np.int64),
    ).T.copy()


def lay_out(items: IntRows, are_real: Flags, bars: int) -> Layout:
    """Place each row of `kll` items on the scale that suits it. The rows that `are_real` marks hold floats."""
    is_real = are_real[:, None]
    with np.errstate(all="ignore"):
        # Floats are halved so that their range is finite. Integers are measured from their minimum, so that they lose
        # no digits as floats.
        offsets = (items - items.min(axis=1, keepdims=True)).view(np.uint64)
        values = np.where(is_real, items.view(np.float64) / 2, offsets)
        values[~np.isfinite(values)] = np.nan
        values -= np.fmin.reduce(values, axis=1, keepdims=True)
        ascending, finite_counts = np.sort(values), np.isfinite(values).sum(axis=1, keepdims=True)

        def quantile(fraction: float, skipped: IntRows | int = 0) -> Floats:
            indices = np.minimum(skipped + (finite_counts - skipped) * fraction, finite_counts - 1)
            return np.take_along_axis(ascending, indices.astype(np.int64), axis=1)

        def linear(low: Floats | int, high: Floats) -> Floats:
            # Every bar covers the same number of integers, or a uniform column would look uneven.
            whole = (values - low + 0.5) / (((high - low) // bars + 1) * bars)
            return np.where(is_real, (values - low) / np.where(high > low, high - low, 1), whole)

        span, reach = quantile(1), _FENCE * (quantile(0.75) - quantile(0.25))
        unit = quantile(_LOG_START, (values == 0).sum(axis=1, keepdims=True))
        scales = [
            linear(0, span),
            linear(np.maximum(quantile(0.25) - reach, 0), np.minimum(quantile(0.75) + reach, span)),
            (np.log(values + unit) - np.log(unit)) / (np.log(span + unit) - np.log(unit)),
        ]
        # No scale can spread out the rows that have one value, so the most frequent value does not count as crowding.
        ties = _longest_runs(ascending)
        crowding = np.array([_bar_counts(scale, 10).max(axis=1) - ties for scale in scales]) / (finite_counts.T - ties)
    crowding[0, ~are_real & (span[:, 0] < bars)] = 0  # Each whole number has its own bar.
    crowding[1, ~(reach[:, 0] > 0)] = np.inf
    choice = np.fmax(crowding, _MAX_CROWDING).argmin(axis=0)
    return Layout(np.choose(choice[:, None], scales), choice == 2)


def _bar_counts(positions: Floats, bars: int) -> IntRows:
    is_counted = ~np.isnan(positions)
    bar_indices = np.clip(positions[is_counted] * bars, 0, bars - 1).astype(np.int64)
    return np.bincount(np.nonzero(is_counted)[0] * bars + bar_indices, minlength=len(positions) * bars).reshape(
        -1, bars
    )


def _longest_runs(ascending: Floats) -> IntRows:
    """Return, for each sorted row, how often its most frequent value occurs."""
    indices = np.arange(ascending.shape[1])
    starts_run = np.column_stack([np.ones(len(ascending), np.bool_), ascending[:, 1:] != ascending[:, :-1]])
    return (indices - np.maximum.accumulate(indices * starts_run, axis=1)).max(axis=1) + 1
