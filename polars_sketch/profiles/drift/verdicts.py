"""The rules that decide whether a column has drifted. docs/profiles.md explains them to users.

The expressions read the columns of `measures.py`, and `threshold` and `change`.
"""

import polars as pl

from polars_sketch.profiles.drift.chance import chance_gap, shares_differ
from polars_sketch.profiles.drift.measures import DECIMALS, MOST_DISTINCT

_SMALL_SHARE = 0.01  # A column has almost no nulls below this share. More new nulls or far rows than this are drift.
_MIN_UNIQUE_NUMBERS = 0.97  # A unique column's estimated distinct count is above this share, by 3.7 standard errors.
_MIN_UNIQUE_TEXTS = 0.9  # Tokens may repeat a little, as when a request is retried.
_MIN_ID_ROWS = 100  # In fewer rows, the values of many other columns are unique too.
_LATE_SHARE = 0.1  # A column still counts as moving forward if this share of its rows is out of order.
_DISTINCT_ERROR = 0.025  # Three standard errors of a distinct count.
_MAX_YEARS_FORWARD = 100  # A longer step is a wrong unit or a placeholder, and not the passing of time.
_MAX_SPREAD = 10  # If numbers are this much more spread out, they were multiplied and have not moved.

_THRESHOLD, _OLD_VALUES, _NEW_VALUES = pl.col("threshold"), pl.col("old_values"), pl.col("new_values")
MOVED_FORWARD, _IS_TOKEN = pl.col("is_later_time") | pl.col("is_later_id"), pl.col("is_token")


def with_verdicts(measures: pl.DataFrame, max_rows_factor: float | None) -> pl.DataFrame:
    """Add `drifted`, and a Boolean column for each rule that the reasons refer to."""
    # An expression is null where its columns do not apply, and the rule then does not hold.
    alarms = _alarms(max_rows_factor)
    for rules in _expected_changes(), alarms:
        measures = measures.with_columns(**{name: rule.fill_null(False) for name, rule in rules.items()})
    has_drifted = pl.col("change").is_not_null() | pl.any_horizontal(*alarms)
    is_only_chance = ~pl.col("exceeds_chance") & (pl.col("max_excess") <= _THRESHOLD)
    is_explained = (MOVED_FORWARD | _IS_TOKEN | is_only_chance) & ~lacks_rows()
    is_steady = ((pl.col("upper") <= _THRESHOLD) | is_explained) & (pl.col("null_change").abs() <= _THRESHOLD)
    return measures.with_columns(drifted=pl.when(has_drifted).then(True).when(is_steady).then(False))


def lacks_rows() -> pl.Expr:
    """Return whether there are too few rows to tell an id from a measurement, or drift from chance."""
    return (
        pl.when("is_later_time")
        .then(False)
        .when(pl.col("is_later_id") | _IS_TOKEN)
        .then(_OLD_VALUES < _MIN_ID_ROWS)
        .otherwise(chance_gap(_OLD_VALUES, _NEW_VALUES) > _THRESHOLD)
    )


def far_share() -> pl.Expr:
    """Return the share of the new rows that lie far outside the old range."""
    return pl.when(MOVED_FORWARD).then("new_far_share_if_moved").otherwise("new_far_share")


def lost_uniqueness() -> pl.Expr:
    was_unique = (_OLD_VALUES >= _MIN_ID_ROWS) & _is_unique("old", _MIN_UNIQUE_NUMBERS)
    return was_unique & ~_is_unique("new", _MIN_UNIQUE_TEXTS)


def _expected_changes() -> dict[str, pl.Expr]:
    """Return the rules for columns whose values differ from one healthy table to the next."""
    is_later_time = _moves_forward() & (pl.col("days_forward") < _MAX_YEARS_FORWARD * 365)
    has_no_order = pl.col("max_excess").is_not_null()
    return {
        "is_later_time": is_later_time | _is_later_time_as_text(),
        "is_later_id": _moves_forward() & _is_growing_id(),
        "is_token": has_no_order & _is_unique("old", _MIN_UNIQUE_TEXTS) & _is_unique("new", _MIN_UNIQUE_TEXTS),
    }


def _alarms(max_rows_factor: float | None) -> dict[str, pl.Expr]:
    """Return the rules of which each makes a column drift."""
    small_share = pl.max_horizontal(_SMALL_SHARE, _THRESHOLD / 10)
    old_nulls, new_nulls, null_change = pl.col("old_null_share"), pl.col("new_null_share"), pl.col("null_change")
    nulls_changed = (null_change.abs() > _THRESHOLD) | ((old_nulls < _SMALL_SHARE) & (null_change > small_share))
    old_far, rows_ratio = pl.col("old_far_share"), pl.col("rows_ratio")
    has_far_rows = (far_share() - old_far).round(DECIMALS) > small_share
    is_distant = (pl.col("lower") > _THRESHOLD) & pl.col("exceeds_chance") & ~_IS_TOKEN
    return {
        "nulls_changed": nulls_changed & shares_differ(old_nulls, pl.col("old_rows"), new_nulls, pl.col("new_rows")),
        "has_far_rows": has_far_rows & shares_differ(old_far, _OLD_VALUES, far_share(), _NEW_VALUES),
        "values_changed": (is_distant | _one_value_changed()) & ~MOVED_FORWARD,
        "rows_changed": pl.max_horizontal(rows_ratio, 1 / rows_ratio) > pl.lit(max_rows_factor, pl.Float64),
    }


def _is_unique(side: str, min_share: float) -> pl.Expr:
    return pl.col(f"{side}_distinct") >= min_share * pl.col(f"{side}_values")


def _moves_forward() -> pl.Expr:
    """Return whether rows have appeared above the old maximum, while hardly any have moved down."""
    has_later_rows = shares_differ(pl.lit(0.0), _OLD_VALUES, pl.col("later_share"), _NEW_VALUES)
    return has_later_rows & (pl.col("moved_back_share") <= _LATE_SHARE + chance_gap(_OLD_VALUES, _NEW_VALUES))


def _is_later_time_as_text() -> pl.Expr:
    """Return whether a text column has ISO dates or times, of which the last is later and the first is no earlier."""
    old_min, old_max, new_min, new_max = map(pl.col, ("old_min", "old_max", "new_min", "new_max"))
    years = [end.str.extract(r"^([0-9]{4})-[0-9]{2}-[0-9]{2}").cast(pl.Int64) for end in (old_min, old_max, new_max)]
    is_text = pl.col("max_excess").is_not_null() & years[0].is_not_null()
    return is_text & (new_min >= old_min) & (new_max > old_max) & (years[2] - years[1] < _MAX_YEARS_FORWARD)


def _is_growing_id() -> pl.Expr:
    """Return whether a column of whole numbers is unique, and its values within the old range are old values.

    The values of a measurement may be unique too, but they do not repeat those of another table.
    """
    added = pl.col("distinct_in_both") * (1 - _DISTINCT_ERROR) - pl.col("old_distinct")
    spread = pl.col("new_span") / pl.col("old_span")
    return (
        _is_unique("old", _MIN_UNIQUE_NUMBERS)
        & _is_unique("new", _MIN_UNIQUE_NUMBERS)
        & (added <= (pl.col("later_share") + _LATE_SHARE) * _NEW_VALUES)
        & (pl.min_horizontal(spread, spread * _OLD_VALUES / _NEW_VALUES) < _MAX_SPREAD)
    )


def _one_value_changed() -> pl.Expr:
    """Return whether one value's share alone has changed by more than the threshold, and by more than chance.

    Among many rare values, such a change can be certain although the whole distance is within chance.
    """
    old, new = pl.col("old_value_share"), pl.col("new_value_share")
    # These are the two shares that the slack allows to be closest.
    old, new = old + pl.col("old_value_slack") * (new > old), new + pl.col("new_value_slack") * (old > new)
    exceeds_threshold = ((new - old).abs().round(DECIMALS) > _THRESHOLD) & pl.col("value").is_not_null()
    return exceeds_threshold & shares_differ(old, _OLD_VALUES, new, _NEW_VALUES, MOST_DISTINCT)
