"""Asking Polars for the windows of some points, however far apart they are.

Polars allocates memory for every window between two points, even for the empty ones, and aborts the process if that
fails. It also hangs if it has to skip 2^63 nanoseconds, which is 292 years. One date such as 9999-12-31 is enough for
that. Neither happens if `every` is in calendar units.
"""

from collections.abc import Sequence

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import INT_MAX
from polars_sketch.stream.time_windows.options import LOWER, WindowOptions

# Points that span more than either of these are moved closer together.
_MAX_SPANNED_WINDOWS = 1 << 24  # Polars reserves 8 bytes per window and column, so this is 128 MiB per column.
_MAX_SPANNED_NANOSECONDS = 1 << 62  # 146 years, which is half of what makes Polars hang.


def windows_of(
    options: WindowOptions, points: pl.DataFrame, keys: Sequence[str] = (), aggs: Sequence[pl.Expr] = ()
) -> pl.DataFrame:
    """Return the result of `group_by_dynamic`, with the boundaries, for the sorted and non-empty column "index"."""
    smallest, largest = options.ticks_of(points["index"].gather([0, -1])).tolist()
    # Polars' arithmetic wraps around, and it may compute one more window beyond the one that holds a point.
    margin = 2 * options.every_ticks + abs(options.offset_ticks)
    if smallest - margin <= -INT_MAX or largest + margin >= INT_MAX:
        raise options.out_of_range_error()
    span = largest - smallest
    is_wide = (
        span // options.every_ticks > _MAX_SPANNED_WINDOWS or span * options.tick_nanoseconds > _MAX_SPANNED_NANOSECONDS
    )
    if is_wide and not options.is_in_calendar_units("every"):
        windows = _windows_of_distant_points(options, points, keys, aggs)
    else:
        windows = options.run_polars(points, keys, aggs)
    if windows[LOWER].has_nulls():
        raise options.out_of_range_error()
    return windows


def _windows_of_distant_points(
    options: WindowOptions, points: pl.DataFrame, keys: Sequence[str], aggs: Sequence[pl.Expr]
) -> pl.DataFrame:
    """Cut whole windows out of the gaps between the points, run Polars, and move the windows back.

    The first point of each key stays where it is, so the windows keep their origin.
    """
    if options.is_in_calendar_units("period"):
        raise SketchError(
            f"the index spans more than 146 years, which is too much for every={options.every!r} together with "
            f"period={options.period!r}; give both in hours, or both in calendar units"
        )
    ticks = pl.col("index").cast(options.tick_dtype).to_physical().cast(pl.Int128)
    # One whole window stays in each gap, so that the points on its two sides remain in different windows.
    cut_windows = (ticks.diff().fill_null(0) // options.every_ticks - 1).clip(lower_bound=0)
    shift = cut_windows.cum_sum() * options.every_ticks
    near_points = points.with_columns(shift=shift.over(keys) if keys else shift).with_columns(
        (ticks - pl.col("shift")).cast(pl.Int64).cast(options.tick_dtype)
    )
    windows = options.run_polars(near_points, keys, [*aggs, pl.first("shift")])
    moved_back = (
        (pl.col(name).to_physical() + pl.col("shift")).cast(pl.Int64).cast(options.tick_dtype).cast(dtype, strict=False)
        for name, dtype in options.no_windows(points["index"].dtype).schema.items()
    )
    return windows.with_columns(moved_back).drop("shift")
