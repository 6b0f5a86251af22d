"""Active users over 7 and 30 days, and cohort retention, from daily sketches. The users here are aircraft."""

import polars as pl
from flight_data import load_flights

import polars_sketch as sketch

pl.Config(tbl_hide_dataframe_shape=True, tbl_formatting="ASCII_MARKDOWN", float_precision=0)
events = load_flights().select("date", user="tailnum").drop_nulls().sort("date")
daily = events.group_by("date", maintain_order=True).agg(hll=sketch.hll("user"), theta=sketch.theta("user"))

print("Active users")
users = sketch.merge("hll").sketch.estimate()
active = daily.select(
    "date",
    days_7=users.rolling("date", period="7d"),
    days_30=users.rolling("date", period="30d"),
    ever=sketch.cum_merge("hll").sketch.estimate().cum_max(),  # An estimate may fall where exact counting ends.
)
print(active.gather_every(91))

print("\nOf the users first seen in a month, how many are active one, two and three months later")
monthly = daily.group_by(month=pl.col("date").dt.month()).agg(sketch.merge("theta")).sort("month")
earlier = sketch.cum_merge("theta").shift()
cohorts = monthly.with_columns(cohort=pl.coalesce(sketch.difference("theta", earlier), "theta"))
later = {f"after_{n}": sketch.overlap("cohort", pl.col("theta").shift(-n)) for n in (1, 2, 3)}
print(cohorts.select("month", new=sketch.estimate("cohort"), **later).head(6))
