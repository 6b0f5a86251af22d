"""Profile one column of a CSV, Parquet or text file in one pass and flat memory."""

import argparse
from pathlib import Path

import polars as pl
from flight_data import load_flights

import polars_sketch as sketch


def scan(path: Path | None, separator: str | None) -> pl.LazyFrame:
    if path is None:
        return load_flights().lazy().select("tailnum", pl.exclude("tailnum"))
    with path.open("rb") as file:
        start = file.read(1 << 16)
    if start.startswith(b"PAR1"):
        return pl.scan_parquet(path, glob=False)
    if start.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in start:
        raise ValueError("it is not UTF-8 text (UTF-16, perhaps); save it as UTF-8")
    if path.suffix.lower() in (".csv", ".tsv"):
        line_end = "\r" if b"\r" in start and b"\n" not in start else "\n"
        header = start.decode(errors="replace").partition(line_end)[0]
        separator = separator or max(",;\t|", key=header.count)
        # Everything is read as text: a type guessed from the first rows may not fit the later ones.
        return pl.scan_csv(path, separator=separator, eol_char=line_end, infer_schema=False, glob=False)
    words = pl.col("line").str.to_lowercase().str.extract_all(r"\p{L}+").alias("word")
    return pl.scan_lines(path, glob=False).select(words).explode("word", empty_as_null=False)


def profile(rows: pl.LazyFrame, name: str | None) -> None:
    schema = rows.collect_schema()
    name = name or schema.names()[0]
    if name not in schema:
        raise ValueError(f"it has no column {name!r}, only {schema.names()}")
    column = pl.nth(schema.names().index(name))
    sketches = sketch.group_by(rows).agg(
        values=column.count(),
        distinct=sketch.hll(column),
        top=sketch.frequent_items(column),
        squares=sketch.count_sketch(column),
        sample=sketch.distinct_sample(column, k=4096),
    )
    found = sketches.select(
        "values",
        sketch.estimate("distinct"),
        sketch.items("top", schema[name]).list.head(10),
        sketch.moment("squares", 2),
        once=(sketch.mice("sample", 2) / sketch.estimate("sample")).fill_nan(0),
    )
    values, distinct, top, squares, once = found.collect().row(0)
    print(f"Column {name!r}: {values:,} values")
    print(f"Distinct: {distinct:,.0f}")
    print(f"Surprise number: {squares:,.0f}")
    print(f"Seen once: {once:.1%} of the distinct values")
    print("Most frequent:" if top else "No value stands out as frequent.")
    for item in top:
        more = f" to {item['upper']:,}" if item["upper"] > item["lower"] else ""
        print(f"  {item['value']}: {item['lower']:,}{more}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "file", nargs="?", type=Path, help="Parquet, .csv, .tsv, or text to take the words of; default: flights"
    )
    parser.add_argument("column", nargs="?", help="default: the first")
    parser.add_argument("--separator", help="of a CSV; default: the most common of , ; tab | in its header")
    arguments = parser.parse_args()
    try:
        profile(scan(arguments.file, arguments.separator), arguments.column)
    except (OSError, ValueError, pl.exceptions.PolarsError) as error:
        raise SystemExit(f"Cannot profile {arguments.file or 'the flights'}: {error}") from None
