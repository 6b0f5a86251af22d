"""Finding the window of each row of a batch. A window is identified by its start, in ticks."""

import numpy as np
import polars as pl

from polars_sketch.core.jit import Ints, IntsOut, kernel
from polars_sketch.stream.time_windows.options import LOWER, UPPER, WindowOptions
from polars_sketch.stream.time_windows.windows import windows_of

NO_WINDOW = -(2**63)  # The start that is given to a row in a gap between windows.


def window_starts(options: WindowOptions, ticks: Ints, tick_range: tuple[int, int], origin: int) -> Ints:
    """Return the start of each row's window. `tick_range` has the extremes of `ticks`, and none is before `origin`.

    Usually a batch has far fewer windows than rows. Polars then only has to list the windows, and a kernel looks the
    rows up in that list.
    """
    smallest, largest = tick_range
    spacing = max(options.period_ticks // 2, 1)  # This puts a point in every window, even on a short day.
    point_count = (largest - smallest) // spacing + 1
    if point_count > len(ticks):
        return window_starts_by_origin(options, ticks, np.full(len(ticks), origin))
    points = np.concatenate([[origin], smallest + np.arange(point_count) * spacing, [largest]])
    windows = windows_of(options, pl.DataFrame({"index": pl.Series(points).cast(options.tick_dtype)}))
    starts, ends = (windows[name].to_physical().to_numpy() for name in (LOWER, UPPER))
    starts, ends = starts[ends >= smallest], ends[ends >= smallest]
    firsts = starts + (options.closed in ("right", "none"))
    lasts = ends - (options.closed in ("left", "none"))
    if (firsts[1:] <= lasts[:-1]).any():
        raise options.overlap_error()
    if not len(starts):
        return np.full(len(ticks), NO_WINDOW)
    row_starts = np.empty(len(ticks), np.int64)
    _look_up_windows(ticks, starts, firsts, lasts, row_starts)
    return row_starts


def window_starts_by_origin(options: WindowOptions, ticks: Ints, origins: Ints) -> Ints:
    """Return the start of each row's window, given each row's origin. Polars sorts and groups all the rows for that."""
    rows = pl.DataFrame({"origin": origins, "index": ticks}).with_row_index("row")
    origin_points = rows.select(pl.col("origin").unique()).with_columns(index="origin")
    points = pl.concat([origin_points, rows], how="diagonal").sort("index")
    points = points.with_columns(pl.col("index").cast(options.tick_dtype))
    windows = windows_of(options, points, ["origin"], [pl.col("row")])
    members = windows.select(pl.col(LOWER).to_physical(), "row").explode("row", empty_as_null=False).drop_nulls("row")
    row_starts = np.full(len(ticks), NO_WINDOW)
    row_starts[members["row"].to_numpy()] = members[LOWER].to_numpy()
    if np.count_nonzero(row_starts != NO_WINDOW) < len(members):
        raise options.overlap_error()
    return row_starts


@kernel
def _look_up_windows(ticks: Ints, starts: Ints, firsts: Ints, lasts: Ints, row_starts: IntsOut) -> None:
    """Write the start of each row's window. Window i holds the ticks from `firsts[i]` to `lasts[i]`, both included.

    There must be at least one window. The windows are sorted and about evenly spaced, so the search begins at an
    interpolated position.
    """
    last_window = len(starts) - 1
    base = float(firsts[0])
    windows_per_tick = last_window / max(float(firsts[last_window]) - base, 1.0)
    for row in range(len(ticks)):
        tick = ticks[row]
        window = int(min(max((float(tick) - base) * windows_per_tick, 0.0), float(last_window)))
        while window > 0 and tick < firsts[window]:
            window -= 1
        while window < last_window and tick >= firsts[window + 1]:
            window += 1
        row_starts[row] = starts[window] if firsts[window] <= tick <= lasts[window] else NO_WINDOW
