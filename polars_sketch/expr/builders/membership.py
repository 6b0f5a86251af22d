"""Builders of sketches that tell whether a value occurred."""

from polars_sketch.core.errors import SketchError
from polars_sketch.expr.options import config, fraction, whole_number
from polars_sketch.expr.shapes import builder
from polars_sketch.expr.typed import Columns, SketchExpr
from polars_sketch.kinds.membership.bloom import MAX_CAPACITY, shape_for
from polars_sketch.kinds.parameters import Parameter

_CAPACITY = Parameter("capacity", 1, MAX_CAPACITY)
_MIN_FPP = 1e-9


def bloom(*columns: Columns, capacity: int, fpp: float = 0.01) -> SketchExpr:
    """Aggregate values into a Bloom filter, for `contains`, which never misses a value that is in it.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    capacity
        The number of distinct values that the filter must hold after all merges. If you merge daily filters into a
        year, use the year's count. `estimate` tells how many values a filter holds. Merging filters of different sizes
        gives the smallest size.
    fpp
        The false positive probability at `capacity`: the chance that `contains` is true for a value that never
        occurred. From 1e-9 to below 1. The filter's size is a power of two, and at most 1 GiB. It takes at least 11
        bits per value for the default, or 17 for 0.001.

    Examples
    --------
    >>> seen = pl.DataFrame({"user": ["ann", "bo"]}).select(sketch.bloom("user", capacity=1000))
    >>> seen.select(ann=sketch.contains("user", "ann"), cy=sketch.contains("user", "cy")).row(0)
    (True, False)
    """
    if fraction("fpp", fpp) < _MIN_FPP:
        raise SketchError(f"fpp must be at least {_MIN_FPP}, got {fpp!r}")
    return builder(columns, config("bloom", *shape_for(whole_number(_CAPACITY, capacity), float(fpp))))
