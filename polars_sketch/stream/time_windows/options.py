"""The arguments of `group_by_dynamic`: their checks, their lengths, and the call that passes them to Polars."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import polars as pl

from polars_sketch.columns.buffers import unnamed
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints

Duration: TypeAlias = str | dt.timedelta
Closed: TypeAlias = Literal["left", "right", "both", "none"]
Label: TypeAlias = Literal["left", "right", "datapoint"]
StartBy: TypeAlias = Literal[
    "window", "datapoint", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
]

LOWER, UPPER = "_lower_boundary", "_upper_boundary"  # Polars' names for the boundaries of a window.
OVERLAP_RECIPE = (
    "Aggregate into windows that do not overlap first, and then merge their sketches with Polars' own method, as in "
    'daily = frame.sketch.group_by_dynamic("time", every="1d").agg(sketch.hll("user"), pl.len()); '
    'daily.rolling("time", period="7d").agg(sketch.merge("user").sketch.estimate(), pl.sum("len"))'
)

_DAY = 86_400 * 10**9
_MONTH = _DAY * 146_097 // 4_800  # The mean over the 400 years after which the calendar repeats.
# The nanoseconds in each unit of a duration. "i" counts the steps of an integer index.
_UNIT_LENGTHS = {
    **{"i": 1, "ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "m": 60 * 10**9, "h": 3_600 * 10**9},
    **{"d": _DAY, "w": 7 * _DAY, "mo": _MONTH, "q": 3 * _MONTH, "y": 12 * _MONTH},
}
_MONTH_UNITS = {"mo", "q", "y"}
_CALENDAR_UNITS = {"d", "w", *_MONTH_UNITS}
_TERM = re.compile(r"([0-9]+)(ns|us|ms|mo|[ismhdwqy])")


class _Length(NamedTuple):
    """The length of a duration, with days and months at their mean length."""

    nanoseconds: int
    units: set[str]


@dataclass(frozen=True)
class WindowOptions:
    """The arguments of `group_by_dynamic` that decide which rows are in which window, and the index column's dtype."""

    dtype: Any
    every: Duration
    period: Duration
    offset: Duration | None
    closed: Closed
    label: Label
    start_by: StartBy

    def __post_init__(self) -> None:
        if self.dtype not in (pl.Date, pl.Datetime, pl.Int32, pl.Int64):
            raise SketchError(f"the index column must be Date, Datetime, Int32 or Int64, got {self.dtype}")
        for name, choices in (("closed", Closed), ("label", Label), ("start_by", StartBy)):
            if getattr(self, name) not in get_args(choices):
                raise SketchError(f"{name} must be one of {list(get_args(choices))}, got {getattr(self, name)!r}")
        every, period = self.every_ticks, self.period_ticks
        if self.offset is not None:
            _length_of("offset", self.offset)
        self.no_windows(self.dtype)  # Have Polars check the rest.
        if period > every or (period == every and self.closed == "both"):
            raise self.overlap_error()

    @property
    def tick_dtype(self) -> Any:
        """The 64-bit dtype in whose physical values, called ticks, Polars computes the windows."""
        return pl.Datetime("us") if self.dtype == pl.Date else pl.Int64() if self.dtype == pl.Int32 else self.dtype

    @property
    def tick_nanoseconds(self) -> int:
        """The length of a tick. It is 1 for an integer index."""
        return _UNIT_LENGTHS[self._tick_unit]

    @property
    def every_ticks(self) -> int:
        """The mean distance from one window's start to the next."""
        return self._ticks_in("every")

    @property
    def period_ticks(self) -> int:
        """The mean length of a window."""
        return self._ticks_in("period")

    @property
    def offset_ticks(self) -> int:
        return _length_of("offset", self.offset or "0ns").nanoseconds // self.tick_nanoseconds

    @property
    def may_depend_on_origin(self) -> bool:
        """Whether the windows may lie elsewhere if the data begins at another time.

        For example, windows of 6 hours start at local midnight on the first day, and ignore a later change of clocks.
        """
        durations = [self.every, self.period, self.offset or "0ns"]
        return (
            self.start_by != "window"
            or getattr(self.dtype, "time_zone", None) not in (None, "UTC")
            or any(_length_of("", duration).units & _MONTH_UNITS for duration in durations)
        )

    def is_in_calendar_units(self, name: Literal["every", "period"]) -> bool:
        """Return whether the option has days, weeks or months, whose length in ticks can vary."""
        return bool(_length_of(name, getattr(self, name)).units & _CALENDAR_UNITS)

    def ticks_of(self, index: pl.Series) -> Ints:
        """Convert index values, none of which may be null."""
        ticks = unnamed(index).cast(self.tick_dtype, strict=False)
        if ticks.has_nulls():  # Some dates do not fit a Datetime.
            raise self.out_of_range_error()
        return ticks.to_physical().to_numpy()

    def run_polars(self, points: pl.DataFrame, keys: Sequence[str] = (), aggs: Sequence[pl.Expr] = ()) -> pl.DataFrame:
        """Run Polars' `group_by_dynamic` on the sorted column "index". The result has the boundaries too."""
        windows = points.lazy().group_by_dynamic(
            "index",
            every=self.every,
            period=self.period,
            offset=self.offset,
            include_boundaries=True,
            closed=self.closed,
            label=self.label,
            group_by=keys or None,
            start_by=self.start_by,
        )
        try:
            return windows.agg(aggs).collect(engine="in-memory")
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            # Polars panics if a window starts at a local time that was skipped by anything but a whole hour.
            raise SketchError(f"Polars cannot make these windows: {str(error).splitlines()[0]}") from None

    def no_windows(self, index_dtype: Any) -> pl.DataFrame:
        """Return an empty frame with the columns of `run_polars`. Polars 1 omits the boundaries if it gets no point."""
        return self.run_polars(pl.DataFrame({"index": pl.Series([0]).cast(index_dtype)})).clear()

    def overlap_error(self) -> SketchError:
        return SketchError(
            f"cannot stream windows that overlap, as they do with every={self.every!r}, period={self.period!r} and "
            f"closed={self.closed!r}. {OVERLAP_RECIPE}"
        )

    def out_of_range_error(self) -> SketchError:
        return SketchError(
            f"the index has a value so near a limit of {self.dtype} that its window is out of range; drop that row"
        )

    @property
    def _tick_unit(self) -> str:
        return getattr(self.tick_dtype, "time_unit", "i")

    def _ticks_in(self, name: str) -> int:
        """Return the mean length of the option `name`. Raise unless that is a positive whole number of ticks."""
        duration, unit = getattr(self, name), self._tick_unit
        length = _length_of(name, duration)
        if "i" in length.units and unit != "i":
            raise SketchError(
                f"{name}={duration!r} counts the steps of an integer index. For {self.dtype}, write a time such as '1d'"
            )
        ticks, remainder = divmod(length.nanoseconds, self.tick_nanoseconds)
        if ticks <= 0 or remainder:
            raise SketchError(
                f"{name} must be a positive multiple of the index column's unit 1{unit}, got {duration!r}"
            )
        return ticks


def _length_of(name: str, duration: Any) -> _Length:
    """Measure the option `name`, which is a timedelta or a text such as "1h30m"."""
    if isinstance(duration, dt.timedelta):
        return _Length(duration // dt.timedelta(microseconds=1) * 1000, {"us"})
    if not isinstance(duration, str) or not re.fullmatch(f"[+-]?(?:{_TERM.pattern})+", duration):
        raise SketchError(
            f"{name} must be a timedelta or a text such as '15m', '1d' or '1mo', or '10i' for an integer index; "
            f"got {duration!r}"
        )
    terms = _TERM.findall(duration)
    length = sum(int(count) * _UNIT_LENGTHS[unit] for count, unit in terms)
    if length >= 2**63:
        raise SketchError(f"{name} must be less than 2^63 nanoseconds or steps, got {duration!r}")
    return _Length(-length if duration[0] == "-" else length, {unit for _, unit in terms})
