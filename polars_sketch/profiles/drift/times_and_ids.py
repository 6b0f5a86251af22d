"""The rules for columns whose values are new in every healthy table: times, growing ids and random ids.

The expressions read the columns of `measures.py`. They are null where those do not apply.
"""

import polars as pl

from polars_sketch.profiles.drift.chance import chance_gap, shares_differ

MIN_ID_ROWS = 100  # In fewer rows, the values of many other columns are unique too.
_MAX_REPEATS = 0.1  # Ids may repeat a little, as when a request is retried.
_LATE_SHARE = 0.1  # A column still counts as moving forward if this share of its rows is out of order.
_DISTINCT_ERROR = 0.025  # Three standard errors of a distinct count.
_UNSEEN_REPEATS = 5  # A table that is expected to have this many repeats has none less than 1 time in 100.
_MAX_YEARS_FORWARD = 10  # A longer step is a wrong unit or a placeholder, and not the passing of time.
_MAX_SPREAD = 10  # If numbers are this much more spread out, they were multiplied and have not moved.

_OLD_VALUES, _NEW_VALUES = pl.col("old_values"), pl.col("new_values")
_HAS_NO_QUANTILES = pl.col("max_excess").is_not_null()  # Only `values.py` fills that column.


def is_later_time() -> pl.Expr:
    return _moves_forward() & (pl.col("years_forward") < _MAX_YEARS_FORWARD)


def is_later_id() -> pl.Expr:
    """Return whether unique whole numbers have moved forward, and those within the old range are old values.

    The values of a measurement may be unique too, but they do not repeat those of another table.
    """
    added = pl.col("distinct_in_both") * (1 - _DISTINCT_ERROR) - pl.col("old_distinct")
    # Multiplied numbers have both a wider range and wider gaps. Ids of a longer time, or of one group, have only one.
    spread = pl.col("new_span") / pl.col("old_span")
    return (
        _moves_forward()
        & _are_both_unique()
        & (added <= (pl.col("new_later_share") + _LATE_SHARE) * _NEW_VALUES)
        & (pl.min_horizontal(spread, spread * _OLD_VALUES / _NEW_VALUES) < _MAX_SPREAD)
    )


def is_random_id() -> pl.Expr:
    """Return whether a column without quantiles, such as text, is unique on both sides."""
    return _HAS_NO_QUANTILES & _are_both_unique()


def repeated_share(side: str) -> pl.Expr:
    """Return the share of a side's rows that repeat a value."""
    return 1 - pl.col(f"{side}_distinct") / pl.col(f"{side}_values")


def unexpected_repeats() -> pl.Expr:
    """Return by how much the share of repeated ids is above what the old side allows."""
    # Values that are drawn at random repeat more often in more rows.
    allowed = repeated_share("old") + pl.max_horizontal(_DISTINCT_ERROR, _UNSEEN_REPEATS / _OLD_VALUES)
    allowed *= pl.max_horizontal(1, _NEW_VALUES / _OLD_VALUES)
    was_unique = (_OLD_VALUES >= MIN_ID_ROWS) & (repeated_share("old") <= _MAX_REPEATS)
    return pl.when(was_unique, _HAS_NO_QUANTILES | pl.col("is_whole_number")).then(repeated_share("new") - allowed)


def is_later_text_time() -> pl.Expr:
    """Return whether text with ISO dates or times has moved forward. Only its extremes are known in order."""
    old_min, old_max, new_min, new_max = map(pl.col, ("old_min", "old_max", "new_min", "new_max"))
    is_later = (new_max > old_max) | ((new_max == old_max) & (new_min > old_min))
    # Late rows may belong to the year before. A minimum that is no longer a date counts as the year 0.
    has_old_rows = (_year_of_text("new_min").fill_null(0) < _year_of_text("old_min") - 1).fill_null(False)
    return is_later & ~has_old_rows & (_year_of_text("new_max") - _year_of_text("old_max") < _MAX_YEARS_FORWARD)


def is_broken_text_time() -> pl.Expr:
    """Return whether all rows of a text with ISO times have moved back, jumped far ahead, or changed their format."""
    has_jumped = _year_of_text("new_min") - _year_of_text("old_max") >= _MAX_YEARS_FORWARD
    is_no_time = _year_of_text("new_min").is_null() & _year_of_text("new_max").is_null()
    is_broken = (pl.col("new_max") < pl.col("old_min")) | has_jumped | is_no_time
    return _year_of_text("old_max").is_not_null() & is_broken & (chance_gap(_OLD_VALUES, _NEW_VALUES) < 1)


def _year_of_text(name: str) -> pl.Expr:
    """Return the year with which a text value begins, if it is an ISO date or time."""
    year = pl.col(name).str.extract(r"^([0-9]{4})-[0-9]{2}-[0-9]{2}").cast(pl.Int64)
    return pl.when(_HAS_NO_QUANTILES).then(year)


def _are_both_unique() -> pl.Expr:
    return (repeated_share("old") <= _MAX_REPEATS) & (repeated_share("new") <= _MAX_REPEATS)


def _moves_forward() -> pl.Expr:
    """Return whether rows have moved up by more than chance, while hardly any have moved down."""
    old_later, new_later = pl.col("old_later_share"), pl.col("new_later_share")
    has_later_rows = (new_later > old_later) & shares_differ(old_later, _OLD_VALUES, new_later, _NEW_VALUES)
    has_moved_up = pl.col("exceeds_chance") & (pl.col("new_at_gap") < pl.col("old_at_gap"))
    may_move_back = _LATE_SHARE + chance_gap(_OLD_VALUES, _NEW_VALUES)
    return (has_later_rows | has_moved_up) & (pl.col("moved_back_share") <= may_move_back)
