"""Says in a few words what has changed in a column. The expressions read the columns of `verdicts.py`."""

from collections.abc import Callable

import polars as pl

from polars_sketch.profiles.drift.times_and_ids import repeated_share
from polars_sketch.profiles.drift.verdicts import MOVED_FORWARD, far_share, lacks_rows
from polars_sketch.profiles.short_texts import count_text, listed_percent_text, percent_text

# One value or the median is named as the change if it accounts for this much of the distance.
_MAIN_PART = 1 / 3


def reason() -> pl.Expr:
    """Return the reason for each verdict. It is null for a column that has not drifted, and needs no explanation."""
    findings = [
        _schema_change(),
        pl.when("rows_changed").then(pl.format("rows {}", _old_and_new("rows", count_text))),
        pl.when("nulls_changed").then(_null_change()),
        pl.when("values_changed").then(_value_change()),
        pl.when("times_changed").then(pl.format("max {}", _old_and_new("max"))),
        pl.when("lost_uniqueness").then(
            pl.format("no longer unique: {} of rows repeat a value", percent_text(repeated_share("new")))
        ),
        pl.when("has_far_rows").then(_far_rows()),
    ]
    return (
        pl.when("drifted")
        .then(pl.concat_str(findings, separator="; ", ignore_nulls=True))
        .when(pl.col("drifted").is_null())
        .then(_doubt())
        .when(MOVED_FORWARD)
        .then(pl.concat_str(pl.lit("only moved forward"), _step_forward(), separator=": ", ignore_nulls=True))
        .when(pl.col("upper") <= pl.col("threshold"))
        .then(None)
        .when("is_random_id")
        .then(pl.lit("unique values, which are expected to be new"))
        .otherwise(pl.lit("rare values differ, but no more than by chance"))
    )


def _old_and_new(name: str, as_text: Callable[[pl.Expr], pl.Expr] = lambda text: text) -> pl.Expr:
    return pl.format("{} → {}", as_text(pl.col(f"old_{name}")), as_text(pl.col(f"new_{name}")))


def _step_forward() -> pl.Expr:
    return pl.coalesce(
        pl.when(pl.col(f"old_{name}") != pl.col(f"new_{name}")).then(pl.format(name + " {}", _old_and_new(name)))
        for name in ("median", "max")
    )


def _schema_change() -> pl.Expr:
    change, what = pl.col("change"), pl.when("is_whole_group").then(pl.lit("group")).otherwise(pl.lit("column"))
    return (
        pl.when(change == "added")
        .then(pl.format("new {}", what))
        .when(change == "missing")
        .then(pl.format("missing {}", what))
        .when(change == "dtype")
        .then(pl.format("dtype {}", _old_and_new("dtype")))
    )


def _null_change() -> pl.Expr:
    what = (
        pl.when(pl.col("old_has_nans") | pl.col("new_has_nans"))
        .then(pl.lit("nulls and NaN"))
        .otherwise(pl.lit("nulls"))
    )
    return pl.format("{} {}", what, _old_and_new("null_share", percent_text))


def _value_change() -> pl.Expr:
    """Return the plainest description that accounts for much of the distance."""
    main_part, value = _MAIN_PART * pl.col("distance"), pl.col("value")
    old, new, threshold = pl.col("old_value_share"), pl.col("new_value_share"), pl.col("threshold")
    names_value = value.is_not_null() & ((new - old).abs() > pl.min_horizontal(main_part, threshold))

    is_new_value = value.is_not_null() & (old + pl.col("old_value_slack") == 0)
    new_values = percent_text(pl.col("new_values_share").clip(0, 1))

    def share_of_value(side: str) -> pl.Expr:
        return listed_percent_text(pl.col(f"{side}_value_share"), pl.col(f"{side}_value_slack") > 0)

    return (
        pl.when(pl.col("old_median") != pl.col("new_median"), pl.col("gap_at_median") >= main_part)
        .then(pl.format("median {}", _old_and_new("median")))
        .when(pl.col("widest_gap") == pl.col("old_min"), pl.col("widest_gap") == pl.col("new_min"))
        .then(pl.format("{} in {} of rows", pl.col("widest_gap"), _old_and_new("at_gap", percent_text)))
        .when(pl.col("widest_gap").is_not_null())
        .then(pl.format("values up to {}: {} of rows", pl.col("widest_gap"), _old_and_new("at_gap", percent_text)))
        # A new value is only an example if other new values have more rows than it has.
        .when(is_new_value, pl.col("new_values_share") > 2 * new)
        .then(pl.format("new values in {} of rows, such as {}", new_values, value))
        .when(names_value, is_new_value)
        .then(pl.format("new value {} in {} of rows", value, percent_text(new)))
        .when(names_value)
        .then(pl.format("{} in {} → {} of rows", value, share_of_value("old"), share_of_value("new")))
        .when(pl.col("new_values_share") > main_part)
        .then(pl.format("new values in {} of rows", new_values))
        .otherwise(pl.lit("the shares of many values changed"))
    )


def _far_rows() -> pl.Expr:
    share = percent_text(far_share())
    return pl.format("{} of rows far outside the old range of {} to {}", share, pl.col("old_min"), pl.col("old_max"))


def _doubt() -> pl.Expr:
    """Return why a column has no verdict."""
    too_few_rows = pl.lit("too few rows to tell")
    return (
        pl.when(pl.min_horizontal("old_rows", "new_rows") == 0)
        .then(pl.lit("no rows to compare"))
        .when(pl.col("null_change").abs() > pl.col("threshold"))
        .then(pl.format("{}: {}", too_few_rows, _null_change()))
        .when(pl.col("distance").is_null())
        .then(pl.lit("no values to compare"))
        .when(lacks_rows() & (pl.any_horizontal("is_later_id", "is_random_id") | ~pl.col("exceeds_chance")))
        .then(too_few_rows)
        .when(pl.col("max_excess") >= 1)
        .then(pl.lit("too many rare values to tell"))
        .when(pl.col("distance") < pl.col("threshold") / 2)
        .then(pl.lit("the profiles are too coarse to tell"))
        .otherwise(pl.format("too close to the threshold to tell: {}", _value_change()))
    )
