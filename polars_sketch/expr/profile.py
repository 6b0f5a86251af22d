"""Profiles of whole tables, and the drift between them."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

import polars as pl

from polars_sketch.columns.digits import nearest_floats
from polars_sketch.core.errors import SketchError
from polars_sketch.profiles import readable
from polars_sketch.profiles.drift.comparison import Comparison, compare
from polars_sketch.profiles.drift.options import DriftOptions
from polars_sketch.profiles.sources import profile_frame, with_keys
from polars_sketch.profiles.table import Profile
from polars_sketch.reports.report import Report, drift_report, profile_report
from polars_sketch.stream.group_by import Exprs
from polars_sketch.stream.planning.arguments import parse_keys
from polars_sketch.stream.sources.foreign import describe_type


def profile(frame: pl.DataFrame | pl.LazyFrame, *, by: Exprs | None = None) -> pl.DataFrame:
    """Summarise each column of a table of any size, by group, in a form that you can store, merge and compare later.

    The result has a row for each group and each column that is not a key. After the keys come `column`, `dtype`,
    `count`, `null_count`, `n_unique` and `top`, as in `describe`; `nan_count`, which is part of `count`; `min`, `p50`,
    `p99` and `max` as text; `mean` and `std`; and `state`, which is all that `merge_profiles` and `drift` read. `state`
    holds up to a few thousand real values of the column, so protect it as you would the table. The statistics skip NaN.

    Memory grows with the number of groups and columns, and not with the number of rows. This is also available as
    `frame.sketch.profile(...)`.

    Parameters
    ----------
    frame
        A DataFrame or a LazyFrame.
    by
        Keys: a name, an expression, a selector or a list of them. No key may have the name of a column of the result.

    Examples
    --------
    >>> events = pl.LazyFrame({"day": [1, 1, 2], "user": ["ann", "bo", None], "ms": [10, 30, 80]})
    >>> sketch.profile(events, by="day").select("day", "column", "count", "max", "mean").rows()
    [(1, 'user', 2, 'bo', None), (1, 'ms', 2, '30', 20.0), (2, 'user', 0, None, None), (2, 'ms', 1, '80', 80.0)]
    """
    return readable.as_frame(profile_frame(_require_frame(frame, "profile"), parse_keys(by)))


def merge_profiles(profiles: pl.DataFrame | pl.LazyFrame, *, by: Exprs | None = None) -> pl.DataFrame:
    """Merge concatenated profiles, and keep only the keys `by`. The result is a profile again.

    Counts, `min` and `max` are the same as from one pass over all rows. The other statistics stay within their usual
    error. A column counts only the rows of the tables that had it. A column that was widened, as from Int32 to Float64,
    gets the wider dtype. An incompatible change, as from numbers to text, is an error.

    Parameters
    ----------
    profiles
        Results of `profile` or of this function, stacked with `pl.concat` or read from files. Every column other than a
        profile's standard columns is a key.
    by
        Some of those keys, or expressions of them. With none, the result has one row for each column.

    Examples
    --------
    >>> daily = sketch.profile(pl.DataFrame({"day": [1, 1, 2], "ms": [10, 30, 80]}), by="day")
    >>> sketch.merge_profiles(daily).select("column", "count", "p50", "mean").rows()
    [('ms', 3, '30', 40.0)]
    """
    stored = Profile.read(profiles, "the frame to merge")
    try:
        labels, keys = with_keys(stored.labels.drop("column"), parse_keys(by))
    except pl.exceptions.ColumnNotFoundError as error:
        raise SketchError(f"by must use only the profiles' keys, which are {stored.keys}") from error
    # In Polars 1, a literal beside no other column has only one row.
    count, columns = len(stored.states), map(cast(pl.DataFrame, labels).get_column, keys)
    return readable.as_frame(
        stored.with_keys(key if len(key) == count else key[[0] * count] for key in columns).merged()
    )


def drift(
    reference: pl.DataFrame | pl.LazyFrame,
    current: pl.DataFrame | pl.LazyFrame,
    *,
    threshold: float | Mapping[str, float] = 0.1,
    ignore: str | Iterable[str] = (),
) -> pl.DataFrame:
    """Measure how each column of the profile `current` differs from the profile `reference`.

    Rows are matched on the keys that both profiles have. `reference` is merged over its other keys, and the result has
    the keys of `current`. A column that the other profile has as a key is left out. The result's other columns are:

    - `column`, and `change`: null, "added", "missing", or "dtype" if the values cannot be compared.
    - `distance`, from 0 to 1, its bounds `lower` and `upper`, and `psi`. They come from the quantiles for numbers,
      dates, times and durations, and from the counts of values for other dtypes.
    - `null_change`: the current share of null and NaN values, minus the reference's share.
    - `n_unique_ratio`: the current distinct count divided by the reference's.
    - `drifted`: true if there is a `change`, or if the distance or `null_change` exceeds both `threshold` and what
      chance gives. It is also true if over 1% of the rows are far outside the reference's range, or are null in a
      column that had almost no nulls. Times and unique ids that have only moved forward have not drifted, and neither
      have unique texts. It is null when there is too little to tell, as with few rows.
    - `reason`: what has changed, or why there is no verdict, in a few words for people. It may be null.
    - `rows_ratio`: the current number of rows divided by the reference's.

    Parameters
    ----------
    reference, current
        Results of `profile` or `merge_profiles`.
    threshold
        The share of the rows that must differ, from 0 to 1. A mapping gives it for some columns, and the others keep
        0.1.
    ignore
        The names of columns to leave out. A name that neither profile has is an error, as it is in `threshold`.

    Examples
    --------
    >>> before = pl.DataFrame({"id": range(200), "ms": [10, 20, 30, 40] * 50})
    >>> after = pl.DataFrame({"id": range(200, 400), "ms": [30, 40, 50, 60] * 50, "os": "linux"})
    >>> result = sketch.drift(sketch.profile(before), sketch.profile(after))
    >>> for row in result.select("column", "distance", "drifted", "reason").rows():
    ...     print(row)
    ('id', 1.0, False, 'only moved forward: median 99 → 299')
    ('ms', 0.5, True, 'median 20 → 40')
    ('os', None, True, 'new column')
    """
    return _compare(reference, current, DriftOptions.of(threshold, ignore)).as_frame()


def report(
    reference: pl.DataFrame | pl.LazyFrame,
    current: pl.DataFrame | pl.LazyFrame | None = None,
    *,
    threshold: float | Mapping[str, float] = 0.1,
    ignore: str | Iterable[str] = (),
) -> Report:
    """Make a report for people of one profile, or of the drift between two. It contains real values from the tables.

    The report's method `write_html(path)` writes one HTML file, which needs no network and no script. In a notebook,
    the report shows itself. It has the verdict and the row counts, and then each column's distributions, key figures
    and reason. If the profile has keys, it also shows how the groups differ.

    Parameters
    ----------
    reference
        A result of `profile` or `merge_profiles`.
    current
        A second profile, to compare with the first as `drift` does.
    threshold, ignore
        As for `drift`.

    Examples
    --------
    >>> before = sketch.profile(pl.DataFrame({"ms": [10, 20] * 100, "os": "linux"}))
    >>> after = sketch.profile(pl.DataFrame({"ms": [20, 90] * 100, "os": "linux"}))
    >>> sketch.report(before, after)
    <Report: 1 of 2 columns has drifted>
    """
    options = DriftOptions.of(threshold, ignore)
    if current is not None:
        return drift_report(_compare(reference, current, options))
    only_profile = Profile.read(reference, "reference")
    options.check_names(only_profile.columns.unique(), only_profile.keys)
    return profile_report(only_profile, ignored=options.ignored)


def describe(frame: pl.DataFrame | pl.LazyFrame) -> pl.DataFrame:
    """Summarise each column of a table, in memory that does not grow with the rows. To store a summary, use `profile`.

    `count` and `null_count` are exact. `n_unique`, which leaves out null, and `top` are exact up to 1,024 distinct
    values. Beyond that, `n_unique` has an error of 0.8%, and each count in `top` may be too low by up to a thousandth
    of the rows. `top` shows only the values whose count exceeds its possible error. It shows them as text, with every
    digit.

    `min`, `p50`, `p99` and `max` are for numbers, and skip NaN. Each is the `Float64` nearest to a value that occurred,
    so it keeps 15 digits: too few for a 19-digit id. `min` and `max` have no other error. Beyond 1,024 values, `p50`
    and `p99` have a rank error of 0.3%.

    Examples
    --------
    >>> profile = sketch.describe(pl.LazyFrame({"n": [1, 2, 2, None]}))
    >>> profile.drop("top").row(0)
    ('n', 'Int64', 3, 1, 2, 1.0, 2.0, 2.0, 2.0)
    >>> profile["top"][0].to_list()
    [{'value': '2', 'count': 2}, {'value': '1', 'count': 1}]
    """
    table_profile = profile_frame(_require_frame(frame, "describe"), [])
    floats = readable.order_statistics(
        table_profile.states, lambda column_type: column_type.dtype.is_numeric(), _as_floats, pl.Float64
    )
    return table_profile.labels.hstack(pl.DataFrame(readable.counts_and_top(table_profile.states) | floats))


def _compare(reference: Any, current: Any, options: DriftOptions) -> Comparison:
    profiles = Profile.read(reference, "reference"), Profile.read(current, "current")
    options.check_names(pl.concat(side.columns for side in profiles).unique(), [*profiles[0].keys, *profiles[1].keys])
    return compare(*profiles, options)


def _require_frame(frame: Any, verb: str) -> pl.DataFrame | pl.LazyFrame:
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise SketchError(f"expected a Polars DataFrame or a LazyFrame to {verb}, got {describe_type(frame)}")
    return frame


def _as_floats(values: pl.Series) -> pl.Series:
    return pl.Series(nearest_floats(values), nan_to_null=True)
