"""Every example runs, and its estimates are near the exact answers that it prints."""

import re
import runpy
import sysconfig
from pathlib import Path

import polars as pl
import pytest
from distributions import exact_ks, exact_tv
from similar_rows import true_pairs
from support import ROOT, run_python

pytestmark = pytest.mark.slow


def run_example(name, *arguments):
    return run_python(ROOT / "examples" / f"{name}.py", *arguments)


def table_rows(output, pattern):
    return [[float(number) for number in row] for row in re.findall(pattern, re.sub(r" +", "", output))]


def test_flights():
    output = run_example("flights")
    months = table_rows(output, r"\|\d+\|(\d+)\|\d+\|\d+\|\d+\|(\d+)\|")
    airports = table_rows(output, r"\|\w+and\w+\|(\d+)\|(\d+)\|")
    delays = table_rows(output, r"\n\|\d+\|(-\d+|0)\|(-\d+|0)\|(\d+)\|(\d+)\|")
    assert (len(months), len(airports), len(delays)) == (12, 3, 12)
    for median, exact_median, p99, exact_p99 in delays:
        assert (median, p99) == (exact_median, pytest.approx(exact_p99, abs=0.0055 * exact_p99 + 0.5))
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


def test_cube(tmp_path):
    output = run_example("cube", tmp_path / "cube.png").replace(",", "")
    assert re.findall(r": (\d+ \w+);", output) == ["364 added", "1 added", "1 replaced"]
    first, late, corrected, exact = table_rows(output, r"(\d+)flightsmeandelay([\d.]+)")
    assert first[0] < late[0] == 336_776
    assert late[1] > corrected[1]
    assert corrected == exact
    assert (tmp_path / "cube.png").read_bytes().startswith(b"\x89PNG")


def test_near_duplicates():
    output = run_example("near_duplicates")
    files, kept = table_rows(output.replace(",", ""), r"(\d+)filesor(\d+)")[0]
    assert 0.9 * files < kept < files
    pairs = re.findall(r"(0\.\d+)  (\S+)  (\S+)", output)
    assert len(pairs) == 10
    for printed, *names in pairs:
        texts = [Path(sysconfig.get_path("stdlib"), name).read_text("utf-8") for name in names]
        assert float(printed) == pytest.approx(true_pairs(texts, 0.8)[0, 1], abs=5e-5)


def test_drift_by_month(tmp_path):
    output = run_example("drift_by_month", tmp_path / "drift.png")
    july = re.findall(r"\|(\w+)\|[\d.]+\|([\d.]+)\|([\d.]+)\|[-\d.]+\|(\w+)\|", output.replace(" ", ""))
    flights = runpy.run_path(str(ROOT / "examples" / "flight_data.py"))["load_flights"]()
    for name, lower, upper, _ in july:
        sides = (flights.filter(month=month)[name].drop_nulls() for month in (1, 7))
        truth = (exact_tv if flights[name].dtype == pl.String else exact_ks)(*sides)
        assert float(lower) - 0.0005 <= truth <= float(upper) + 0.0005
    assert [verdict for *_, verdict in july] == ["true", "null", "false", "false", "true"]
    assert "Drift by month" in (tmp_path / "drift.html").read_text("utf-8")
    assert (tmp_path / "drift.png").read_bytes().startswith(b"\x89PNG")
