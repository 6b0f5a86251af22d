"""Profile the flights month by month, plot how far each month is from January, and write a report."""

import sys
from pathlib import Path

import polars as pl
from flight_data import load_flights
from matplotlib.figure import Figure

import polars_sketch as sketch

COLUMNS = ["dep_delay", "air_time", "dep_time", "dest", "tailnum"]
THRESHOLD = 0.1

monthly = sketch.profile(load_flights().select("month", *COLUMNS).sort("month"), by="month")
january = sketch.merge_profiles(monthly.filter(month=1))
later = monthly.filter(pl.col("month") > 1)
drift = sketch.drift(january, later, threshold=THRESHOLD)

print(f"The profiles of 12 months take {monthly['state'].bin.size().sum() / 1e6:.1f} MB. July against January:")
with pl.Config(tbl_formatting="ASCII_MARKDOWN", tbl_hide_column_data_types=True, float_precision=3):
    print(drift.filter(month=7).select("column", "distance", "lower", "upper", "null_change", "drifted"))

figure = Figure(figsize=(10, 2.6), layout="constrained")
for axes, name in zip(figure.subplots(1, len(COLUMNS), sharey=True), COLUMNS, strict=True):
    column_drift = drift.filter(column=name)
    drifted = column_drift.filter("drifted")
    axes.fill_between(column_drift["month"], column_drift["lower"], column_drift["upper"], alpha=0.25, label="bounds")
    axes.plot(column_drift["month"], column_drift["distance"], label="distance")
    axes.plot(drifted["month"], drifted["distance"], "o", color="tab:red", markersize=4, label="drifted")
    axes.axhline(THRESHOLD, color="grey", linestyle=":", label="threshold")
    axes.set(title=name, xlabel="month", xticks=range(2, 13, 2), ylim=(0, 0.8))
figure.axes[0].set_ylabel("distance from January")
figure.axes[0].legend(frameon=False)
path = Path(sys.argv[1] if len(sys.argv) > 1 else "drift.png")
figure.savefig(path, dpi=100)
sketch.report(january, later, threshold=THRESHOLD).write_html(path.with_suffix(".html"))
print(f"The plot is in {path}, and the report in {path.with_suffix('.html')}")
