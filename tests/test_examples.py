"""Every example runs, and its estimates are near the exact answers that it prints."""

import re

import polars as pl
import pytest
from support import ROOT, run_python


def run_example(name, *arguments):
    return run_python(ROOT / "examples" / f"{name}.py", *arguments)


def table_rows(output, pattern):
    return [[float(number) for number in row] for row in re.findall(pattern, re.sub(r" +", "", output))]


def test_flights():
    output = run_example("flights")
    months = table_rows(output, r"\|\d+\|(\d+)\|\d+\|\d+\|\d+\|(\d+)\|")
    airports = table_rows(output, r"\|\w+and\w+\|(\d+)\|(\d+)\|")
    assert (len(months), len(airports)) == (12, 3)
    for estimate, exact in months + airports:
        assert estimate == pytest.approx(exact, rel=0.08)


@pytest.mark.parametrize("name", ["flat_memory", "endless_stream", "dask_cluster"])
def test_aircraft_per_airport(name):
    rows = table_rows(run_example(name), r"(?:EWR|JFK|LGA)┆([\d.]+)┆(\d+)")
    assert [aircraft for aircraft, _ in rows] == pytest.approx([3040, 1957, 2944], rel=0.05)
    assert sum(flights for _, flights in rows) == 336_776


def test_windows():
    output = run_example("windows")
    week, month, ever = table_rows(output, r"2013-12-31\|(\d+)\|(\d+)\|(\d+)\|")[0]
    assert week < month < ever == pytest.approx(4043, rel=0.05)
    assert table_rows(output, r"\n\|1\|(\d+)\|(\d+)\|") == [[3148, 2795]]


def test_near_duplicates():
    pairs = re.findall(r"'(.*)' and '(.*)'", run_example("near_duplicates"))
    assert pairs == [("menu", "menu, shouted"), ("notice", "notice, fixed")]


def test_profile_of_the_flights():
    output = run_example("profile_column")
    assert "'tailnum': 334,264 values" in output
    assert "N725MQ" in output.partition("Most frequent:")[2]


@pytest.mark.parametrize("name", ["words.txt", "table.csv", "table.parquet"])
def test_profile_of_a_file(name, tmp_path):
    table = pl.DataFrame({"n": range(6), "word": ["to", "be", "or", "not", "to", "to"]})
    (tmp_path / "words.txt").write_text("To be, or not\n\nto... TO!")
    table.write_csv(tmp_path / "table.csv", separator=";")
    table.write_parquet(tmp_path / "table.parquet")
    output = run_example("profile_column", tmp_path / name, "word")
    for line in ("6 values", "Distinct: 4", "Surprise number: 12", "Seen once: 75.0%", "frequent:\n  to: 3"):
        assert line in output
