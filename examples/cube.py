"""Keep a cube of the flights up to date as files arrive late or are corrected, and plot a year from it."""

import sys
import tempfile
from datetime import date
from pathlib import Path

import polars as pl
from flight_data import load_flights
from matplotlib.figure import Figure

import polars_sketch as sketch

LATE_DAY, WRONG_DAY = date(2013, 3, 8), date(2013, 7, 10)

flights = load_flights().select("date", "origin", "tailnum", "dep_delay")

with tempfile.TemporaryDirectory() as folder:
    cube = sketch.Cube(
        Path(folder, "cube"),
        by=["date", "origin"],
        flights=pl.len(),
        aircraft=sketch.hll("tailnum"),
        delay=sketch.exp_histogram("dep_delay"),
        mean_delay=pl.mean("dep_delay"),
    )

    def deliver(news: str, rows: pl.DataFrame) -> None:
        """Write a file for each day of the rows, and bring the cube up to date."""
        for (day,), day_rows in rows.group_by("date"):
            day_rows.write_parquet(Path(folder, "flights", f"{day}.parquet"), mkdir=True)
        changes = cube.sync(Path(folder, "flights"))
        count, mean_delay = cube.rollup().select("flights", "mean_delay").collect().row(0)
        print(f"{news}: {changes.height} {changes['action'][0]}; {count:,} flights, mean delay {mean_delay:.2f} min")

    # At first, one day is missing, and the delays of another day are in seconds.
    delay = pl.col("dep_delay") * pl.when(date=WRONG_DAY).then(60).otherwise(1)
    deliver("The first load", flights.filter(pl.col("date") != LATE_DAY).with_columns(delay))
    deliver("A late file", flights.filter(date=LATE_DAY))
    deliver("A correction", flights.filter(date=WRONG_DAY))
    print(f"From the raw rows: {flights.height:,} flights, mean delay {flights['dep_delay'].mean():.2f} min")

    whole_weeks = pl.col("date").is_between(date(2013, 1, 7), date(2013, 12, 29))
    weekly = cube.rollup(pl.col("date").dt.truncate("1w"), "origin", where=whole_weeks)
    weekly = weekly.select("date", "origin", sketch.estimate("aircraft"), sketch.quantile("delay", 0.9)).collect()

figure = Figure(figsize=(10, 2.8), layout="constrained")
titles = {"aircraft": "Distinct aircraft in a week", "delay": "p90 of the departure delay, in minutes"}
for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
    for (origin,), airport in weekly.group_by("origin", maintain_order=True):
        axes.plot(airport["date"], airport[name], label=origin)
    axes.set(title=title, ylim=(0, None))
figure.axes[0].legend(frameon=False, ncols=3)
path = sys.argv[1] if len(sys.argv) > 1 else "cube.png"
figure.savefig(path, dpi=100)
print(f"The plot is in {path}")
