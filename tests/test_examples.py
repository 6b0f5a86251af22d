"""Every example runs, and its estimates are near the exact answers that it prints."""

import re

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
