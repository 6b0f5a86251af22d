"""Input past a limit is refused, and input near one is read, under a cap on memory and on processor time."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from command_line import error_of, profile_rows

from polars_sketch.tables.text.csv_cells import csv_cells
from polars_sketch.tables.text.csv_structure import detect_csv_structure
from polars_sketch.tables.text.json_lines import json_cells, json_schema
from polars_sketch.tables.text.options import FileOptions

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc"),
]

# Polars reserves far more address space than it uses, so a thread watches the memory that is in use.
CAPPED = """
import os, re, resource, sys, threading, time
megabytes, seconds = int(sys.argv.pop(1)), int(sys.argv.pop(1))
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
def check():
    peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) >> 10
    if peak > megabytes:
        os.write(2, b"%d MB" % peak)
        os._exit(99)
def watch():
    while True:
        time.sleep(0.02)
        check()
threading.Thread(target=watch, daemon=True).start()
from polars_sketch.__main__ import main
try:
    main()
finally:
    check()
"""


def capped(*arguments, megabytes, seconds, status):
    command = [sys.executable, "-c", CAPPED, str(megabytes), str(seconds), "profile", *arguments]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POLARS_MAX_THREADS", "2")
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def nested(depth, opening='{"a":', closing="}"):
    return '{"v":' + opening * depth + "1" + closing * depth + "}\n"


PAST_A_LIMIT = {
    "objects.jsonl": (lambda: nested(1000), "nested more than 32 deep"),
    "lists.jsonl": (lambda: "{}\n" + nested(100_000, "[", "]"), "nested more than 32 deep"),
    "keys.jsonl": (
        lambda: "".join(json.dumps({f"{line}.{at}": 1 for at in range(150)}) + "\n" for line in range(4000)),
        "more than 10,000 different keys",
    ),
    "inside.jsonl": (lambda: "".join(f'{{"m":{{"k{at}":1}}}}\n' for at in range(9000)), "keys inside 'm'"),
    "paths.jsonl": (
        lambda: "".join(f'{{"a{at % 400}":{{"b{at // 400}":1}}}}\n' for at in range(160_000)),
        "more than 10,000 different keys",
    ),
    "line.csv": (lambda: "a,b\n1,2\n3," + "x" * 200_000_000, "a line of more than 32 MiB"),
    "columns.csv": (lambda: "a," * 2_000_000 + "\n", "more than 100,000 columns"),
    "surplus.csv": (lambda: "a,b\n" + "1,2\n" * 100_000 + "1," * 200_000 + "\n", "more cells"),
    "quote.csv": (lambda: 'a,b\n1,"' + ("x" * 99 + "\n") * 2_000_000, "a quote is not closed"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused(name):
    text, cause = PAST_A_LIMIT[name]
    Path(f"{name}.gz").write_bytes(gzip.compress(text().encode(), 1))
    assert cause in capped(f"{name}.gz", megabytes=700, seconds=30, status=2)


def test_nesting_up_to_the_limit_is_read_and_brackets_in_text_do_not_count():
    Path("a.jsonl").write_text(nested(32) + json.dumps({"s": '"{[' * 50}))
    assert [row["count"] for row in profile_rows("a.jsonl")] == [1, 1]
    Path("a.jsonl").write_text(nested(33))
    assert "nested more than 32 deep" in error_of("profile", "a.jsonl")
    pl.DataFrame([json.loads(nested(33))]).write_parquet("a.parquet")
    assert "nested more than 32 deep" in error_of("profile", "a.parquet")


@pytest.mark.slow
@pytest.mark.newest_polars
@pytest.mark.parametrize("value", ["1", '"text"'])
def test_lines_that_each_have_a_key_of_their_own(value):
    Path("a.jsonl").write_text("".join(f'{{"k{at}":{value}}}\n' for at in range(4000)))
    assert "4,000 rows, 4,000 columns" in capped("a.jsonl", megabytes=1000, seconds=600, status=0)


def test_a_batch_of_json_is_short_where_its_objects_have_many_keys_between_them():
    lines = (json.dumps({"m": [{f"k{(line + at) % 1000}": 1} for at in range(50)]}) + "\n" for line in range(1000))
    Path("a").write_text("".join(lines))
    batch = next(json_cells("a", None, pl.Schema(json_schema("a", None)), 1 << 23))
    assert batch.estimated_size("mb") < 50  # All lines would take 400 MB.


def test_a_batch_of_csv_is_short_where_its_rows_lack_most_cells():
    Path("a").write_text(",".join(f"c{at}" for at in range(1000)) + "\n" + "x,1\n" * 100_000)
    layout = detect_csv_structure("a", FileOptions(), print)
    assert next(csv_cells("a", layout, FileOptions(), print, 1 << 23)).height < 5000


@pytest.mark.slow
@pytest.mark.newest_polars
def test_the_table_of_many_groups():
    pl.DataFrame({"key": np.arange(400_000) // 2, "n": np.arange(400_000)}).write_parquet("a")
    assert capped("a", "--by", "key", megabytes=1000, seconds=600, status=0).count("\n") == 200_003
