"""The rules that decide whether a column has drifted. docs/profiles.md explains them to users.

The expressions read the columns of `measures.py`, and `threshold` and `change`.
"""

import polars as pl

from polars_sketch.profiles.drift import times_and_ids
from polars_sketch.profiles.drift.chance import chance_gap, shares_differ
from polars_sketch.profiles.drift.measures import DECIMALS, MOST_DISTINCT

_SMALL_SHARE = 0.01  # A column has almost no nulls below this share. More new nulls or far rows than this are drift.

_THRESHOLD, _OLD_VALUES, _NEW_VALUES = pl.col("threshold"), pl.col("old_values"), pl.col("new_values")
MOVED_FORWARD, _IS_RANDOM_ID = pl.col("is_later_time") | pl.col("is_later_id"), pl.col("is_random_id")


def with_verdicts(measures: pl.DataFrame, max_rows_factor: float | None) -> pl.DataFrame:
    """Add `drifted`, and a Boolean column for each rule that the reasons refer to."""
    # An expression is null where its columns do not apply, and the rule then does not hold.
    alarms = _alarms(max_rows_factor)
    for rules in _expected_changes(), alarms:
        measures = measures.with_columns(**{name: rule.fill_null(False) for name, rule in rules.items()})
    has_drifted = pl.col("change").is_not_null() | pl.any_horizontal(*alarms)
    is_only_chance = ~pl.col("exceeds_chance") & (pl.col("max_excess") <= _THRESHOLD)
    is_explained = (MOVED_FORWARD | _IS_RANDOM_ID | is_only_chance) & ~lacks_rows()
    is_steady = ((pl.col("upper") <= _THRESHOLD) | is_explained) & (pl.col("null_change").abs() <= _THRESHOLD)
    return measures.with_columns(drifted=pl.when(has_drifted).then(True).when(is_steady).then(False))


def lacks_rows() -> pl.Expr:
    """Return whether there are too few rows to tell an id from a measurement, or drift from chance."""
    return (
        pl.when("is_later_time")
        .then(False)
        .when(pl.col("is_later_id") | _IS_RANDOM_ID)
        .then(_OLD_VALUES < times_and_ids.MIN_ID_ROWS)
        .otherwise(chance_gap(_OLD_VALUES, _NEW_VALUES) > _THRESHOLD)
    )


def far_share() -> pl.Expr:
    """Return the share of the new rows that lie far outside the old range."""
    return pl.when(MOVED_FORWARD).then("new_far_share_if_moved").otherwise("new_far_share")


def _expected_changes() -> dict[str, pl.Expr]:
    return {
        "is_later_time": times_and_ids.is_later_time() | times_and_ids.is_later_text_time(),
        "is_later_id": times_and_ids.is_later_id(),
        "is_random_id": times_and_ids.is_random_id(),
    }


def _alarms(max_rows_factor: float | None) -> dict[str, pl.Expr]:
    """Return the rules of which each makes a column drift."""
    # A tenth of the default threshold is `_SMALL_SHARE`, so a column with a higher threshold gets more room here too.
    small_share = pl.max_horizontal(_SMALL_SHARE, _THRESHOLD / 10)
    old_nulls, new_nulls, null_change = pl.col("old_null_share"), pl.col("new_null_share"), pl.col("null_change")
    nulls_changed = (null_change.abs() > _THRESHOLD) | ((old_nulls < _SMALL_SHARE) & (null_change > small_share))
    old_far, rows_ratio = pl.col("old_far_share"), pl.col("rows_ratio")
    has_far_rows = (far_share() - old_far).round(DECIMALS) > small_share
    is_distant = (pl.col("lower") > _THRESHOLD) & pl.col("exceeds_chance") & ~_IS_RANDOM_ID
    return {
        "nulls_changed": nulls_changed & shares_differ(old_nulls, pl.col("old_rows"), new_nulls, pl.col("new_rows")),
        "has_far_rows": has_far_rows & shares_differ(old_far, _OLD_VALUES, far_share(), _NEW_VALUES),
        "values_changed": (is_distant | _one_value_changed()) & ~MOVED_FORWARD,
        "times_changed": times_and_ids.is_broken_text_time() & (pl.col("distance") > _THRESHOLD),
        "lost_uniqueness": times_and_ids.unexpected_repeats() > _THRESHOLD,
        "rows_changed": pl.max_horizontal(rows_ratio, 1 / rows_ratio) > pl.lit(max_rows_factor, pl.Float64),
    }


def _one_value_changed() -> pl.Expr:
    """Return whether one value's share alone has changed by more than the threshold, and by more than chance.

    Among many rare values, such a change can be certain although the whole distance is within chance.
    """
    old, new = pl.col("old_value_share"), pl.col("new_value_share")
    # These are the two shares that the slack allows to be closest.
    old, new = old + pl.col("old_value_slack") * (new > old), new + pl.col("new_value_slack") * (old > new)
    exceeds_threshold = ((new - old).abs().round(DECIMALS) > _THRESHOLD) & pl.col("value").is_not_null()
    return exceeds_threshold & shares_differ(old, _OLD_VALUES, new, _NEW_VALUES, MOST_DISTINCT)
