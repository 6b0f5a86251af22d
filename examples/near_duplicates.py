"""Find near-duplicate documents by the Jaccard index of their sketched shingles."""

import polars as pl

import polars_sketch as sketch

documents = pl.DataFrame(
    [
        ("notice", "The north pier is closed on Monday while the crew replaces the lamps along the rail."),
        ("notice, fixed", "The north pier is closed on Tuesday while the crew replaces the lamps along the rail."),
        ("menu", "Soup of the day comes with rye bread; ask at the counter for a second helping."),
        ("menu, shouted", "SOUP OF THE DAY comes with rye bread! Ask at the counter for a second helping."),
        ("timetable", "Ferries leave the south pier every twenty minutes until the last one at midnight."),
    ],
    schema=["name", "text"],
    orient="row",
)

runs = sketch.shingles(pl.col("text").str.to_lowercase(), 5)
sketches = documents.select("name", runs=runs.list.agg(sketch.mincount(pl.element(), lg_k=6)))

pairs = sketches.join(sketches, how="cross").filter(pl.col("name") < pl.col("name_right"))
similar = pairs.select("name", "name_right", jaccard=sketch.jaccard("runs", "runs_right")).filter(
    pl.col("jaccard") > 0.5
)
for first, second, jaccard in similar.sort("name").iter_rows():
    print(f"{first!r} and {second!r}: {jaccard:.2f}")
