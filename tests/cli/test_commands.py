"""The commands: their files, their output and their exit status."""

import datetime as dt
import gzip
import json
import os
import subprocess
import sys
import unicodedata
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from command_line import error_of, expected, profile_rows, run
from polars.testing import assert_frame_equal
from support import run_python

import polars_sketch as sketch
from polars_sketch.cli import commands, histograms

COMMAND = [sys.executable, "-m", "polars_sketch"]
ROWS = pl.DataFrame({"day": [dt.date(2025, 1, day) for day in (1, 1, 2)], "user": ["ann", None, "bo"], "ms": [5, 7, 9]})


@pytest.fixture(autouse=True)
def beside_a_file(in_a_folder, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    ROWS.write_parquet("rows.parquet")


def write_gzipped_json(rows, name):
    with gzip.open(name, "wt", encoding="utf-8-sig") as file:
        file.write(rows.write_ndjson() + "\n")


@pytest.mark.parametrize(
    "write",
    [
        *(getattr(pl.DataFrame, f"write_{name}") for name in ("parquet", "csv", "ndjson", "ipc", "ipc_stream")),
        write_gzipped_json,
        lambda rows, name: sketch.profile(rows, by=["day", pl.lit(1)]).write_parquet(name),
    ],
)
def test_every_format_by_its_content(write):
    write(ROWS, "[a] file")
    assert profile_rows("[a] file", "--by", "day") == expected(ROWS, "day")
    assert "no " in (message := error_of("profile", "[a] file", "--by", "dya"))
    assert "did you mean 'day'" in message


def test_globs_folders_and_several_files_are_one_table():
    ROWS.write_parquet("parts", partition_by="day")
    for name in "_SUCCESS", ".part.crc":
        Path("parts", name).touch()
    for name in "parts", "parts/*/*.parquet":
        assert profile_rows(name, "--by", "day") == expected(ROWS, "day")
    ROWS.drop("day").write_parquet("day=1/part=7/a", mkdir=True)
    assert [row["column"] for row in profile_rows("day=1")] == ["user", "ms", "part"]
    ROWS[:1].write_csv("a.part")
    ROWS[1:].write_ipc("b.part")
    assert profile_rows("*.part", "a.part") == expected(ROWS)


def test_a_saved_profile_is_that_of_the_library_and_overwrites_no_data():
    for _ in range(2):
        assert run("profile", "*", "--by", "day", "--save", "saved").status == 0
    assert run("drift", "saved", "rows.parquet").status == 0
    assert_frame_equal(pl.read_parquet("saved"), sketch.profile(ROWS, by="day"))
    assert profile_rows("saved") == expected(ROWS.drop("day"))
    for target, cause in ("rows.parquet", "will not overwrite"), ("no/saved", "folder"), ("a.json", "--json"):
        assert cause in error_of("profile", "rows.parquet", "--save", target)
    assert sorted(os.listdir()) == ["rows.parquet", "saved"]
    assert pl.read_parquet("rows.parquet").equals(ROWS)


def test_the_exit_status_of_drift_and_its_order():
    old = pl.DataFrame({name: np.arange(1000) % 100 for name in ("same", "little", "much", "gone")})
    old.write_parquet("old")
    old.select("same", pl.col("little") + 5, pl.col("much") + 50).write_csv("new")
    status, out, _ = run("drift", "old", "new")
    assert (status, [line.split()[:2] for line in out.splitlines()[1:5]]) == (
        1,
        [["gone", "yes"], ["much", "yes"], ["little", "no"], ["same", "no"]],
    )
    assert [row["distance"] for row in json.loads(run("drift", "old", "new", "--json").out)] == [None, 0.5, 0.05, 0]
    old.drop("gone").write_parquet("old")
    assert [run("drift", "old", "new", "--threshold", share).status for share in (0.4, 0.5, 7)] == [1, 0, 2]
    old.clear().write_csv("empty")
    assert "empty has no rows" in error_of("drift", "old", "empty")


def test_each_group_against_a_profile_without_that_key():
    run("profile", "rows.parquet", "--save", "whole")
    found = json.loads(run("drift", "whole", "rows.parquet", "--by", "day", "--json").out)
    assert {(row["day"], row["column"]) for row in found} == {
        (f"2025-01-0{n}", name) for n in "12" for name in ("user", "ms")
    }


def test_a_fault_of_ours_is_not_taken_for_drift(monkeypatch):
    monkeypatch.setattr(commands, "compare", None)
    assert run("drift", "rows.parquet", "rows.parquet").status == 2


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", b"", "it is empty"),
        ("a.parquet", b"PAR1 and no more", "cannot read a.parquet"),
        ("a.parquet", b"a,b\n1,2\n", "does not begin as its suffix says"),
        ("a.csv", b"PK\x03\x04", "workbook"),
        ("a.gz", gzip.compress(b"a,b\n1,2\n", mtime=0)[:-9], "ended before"),
        ("a.json", b'[\n{"a": 1}\n]', "not JSON Lines, with one object on each line: in '['"),
        ("a.jsonl", b'{"a": NaN}', "JSON has no NaN"),
        ("a.arrows", b"\xff\xff\xff\xff\x08", "cannot read a.arrows"),
    ],
)
def test_a_file_that_cannot_be_read(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert cause in error_of("drift", "rows.parquet", name)


def test_what_is_missing_or_does_not_fit():
    assert "no file is named 'nothing'" in error_of("profile", "nothing")
    assert "no file matches '*.csv'" in error_of("profile", "*.csv")
    ROWS.rename({"day": "state"}).cast({"ms": pl.String}).write_parquet("other")
    assert "--by State" in error_of("profile", "other", "--by", "state")
    assert profile_rows("other", "--by", "State")[0]["State"] == "2025-01-01"
    assert "'ms' is Int64 in rows.parquet and String in other" in error_of("profile", "rows.parquet", "other")
    Path("a.csv").write_text("ms\nslow\n")
    assert "'ms', which has come both as Int64 and as String; in a CSV" in error_of("profile", "rows.parquet", "a.csv")
    assert "'ms' was Int64 and is String" in run("drift", "rows.parquet", "other").err


def test_groups_are_sorted_and_no_key_or_number_is_cut(monkeypatch):
    monkeypatch.setenv("COLUMNS", "140")
    hours = [dt.datetime(2025, 1, 1, hour) for hour in (9, 9, 8, 8)]
    pl.DataFrame({"at": hours, "id": 2**62, "near": [100_000.25, 100_000.45] * 2}).write_parquet("a")
    lines = run("profile", "a", "--by", "at").out.splitlines()
    assert lines[1].startswith("2025-01-01 08:00:00  id")
    assert lines[1].count(str(2**62)) == 3
    assert {"100000.25", "100000.45"} <= set(lines[2].split())


def test_the_table_has_histograms_and_marks_only_estimates():
    n = np.arange(5000)
    pl.DataFrame({"id": n, "falling": n**3 / 7, "die": n % 6, "word": ["a", "a", "a", "b"] * 1250}).write_parquet("a")
    heading, ids, falling, die, word, *_ = (line.split() for line in run("profile", "a").out.splitlines())
    assert heading[:8] == ["column", "dtype", "nulls", "distinct", "min", "p50", "p99", "max"]
    assert [cell[0] == "~" for cell in ids[2:8]] == [False, True, False, True, True, False]
    assert (ids[-1], falling[-1], die[-1], die[3]) == ("█" * 10, "█▃▂▂▂▁▁▁▁▁", "█" * 6, "6")
    assert word[-4:] == ["a", "75%,", "b", "25%"]
    assert "~" not in run("profile", "rows.parquet").out


def write_odd_values():
    odd = ["\x1b[2Jred\n\u202e", "表" * 70, "e\u0301\x9b"]
    pl.DataFrame(
        {"key\x07": odd, "\x1b]0;title\x07": odd, "n": [1e300, float("inf"), -1], "b": [b"\x1b"] * 3}
    ).write_parquet("a")


@pytest.mark.parametrize("width", [24, 50, 80, 200])
def test_a_table_fits_and_has_no_control_character(width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    write_odd_values()
    for arguments in ("profile", "a"), ("profile", "a", "--by", "key\x07"), ("drift", "a", "rows.parquet"):
        lines = run(*arguments).out.split("\n")
        assert all(map(str.isprintable, lines))
        assert (
            max(
                sum(1 + (unicodedata.east_asian_width(character) == "W") for character in line.replace("\u0301", ""))
                for line in lines
            )
            <= width
        )
    assert width < 200 or r"\x1b[2Jred\n\u202e" in run("profile", "a").out
    assert width > 50 or "No room for" in " ".join(run("profile", "a").out.split())


def test_json_and_errors_have_none_either():
    write_odd_values()
    out = run("profile", "a", "--json", "--by", "b").out
    assert out.replace("\n", "").isprintable()
    assert json.loads(out, parse_constant=pytest.fail)[0]["min"] == "\x1b[2Jred\n\u202e"
    with open("\x1b.csv", "w"):
        assert error_of("profile", "\x1b.csv").rstrip().isprintable()


def test_the_version_needs_no_command():
    line = f"polars-sketch {sketch.__version__}\n"
    assert run("--version") == (0, line, "")
    assert run_python("-m", "polars_sketch", "--version") == line


@pytest.mark.slow
def test_as_a_module_where_only_ascii_can_be_shown():
    write_odd_values()
    out = run_python("-m", "polars_sketch", "profile", "a", PYTHONIOENCODING="ascii")
    assert r"\u8868" in out
    assert "@" in out


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_progress_shows_only_on_a_terminal():
    assert run("profile", "rows.parquet").err == ""
    ours, theirs = os.openpty()
    subprocess.run([*COMMAND, "profile", "rows.parquet"], stderr=theirs, check=True, env=os.environ | {"TERM": "xterm"})
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours)
    os.close(theirs)
    assert "3 rows of rows.parquet" in shown
    assert shown.endswith("\x1b[2K")  # The line is erased.


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full")
@pytest.mark.parametrize(
    ("new", "broken", "status"),
    [
        ("nothing", "stderr", 2),
        ("noted.csv", "stderr", 0),
        ("noted.csv", "stdout", 0),
        ("other.csv", "stderr", 1),
        ("other.csv", "stdout", 1),
        ("other.csv", "full", 2),
        ("noted.csv", "closed", 0),
    ],
)
def test_a_stream_that_cannot_be_written_is_not_taken_for_drift(new, broken, status, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    Path("noted.csv").write_text(ROWS.write_csv() + ",,\n")
    Path("other.csv").write_text("a,b\n1,2\n,\n")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, open("/dev/full", "w") as full:
        special = {"full": {"stdout": full}, "closed": {"preexec_fn": lambda: os.closerange(1, 3)}}
        streams = special.get(broken, {broken: pipe})
        assert subprocess.run([*COMMAND, "drift", "rows.parquet", new], **streams).returncode == status


@pytest.mark.slow
def test_a_wrong_setting_is_not_taken_for_drift():
    arguments, settings = ["drift", "rows.parquet", "rows.parquet"], os.environ | {"POLARS_SKETCH_LEVEL": "avx"}
    done = subprocess.run([*COMMAND, *arguments], env=settings, capture_output=True, text=True)
    assert (done.returncode, "POLARS_SKETCH_LEVEL must be" in done.stderr) == (2, True)


def test_the_histograms_of_many_groups_are_drawn_in_runs(monkeypatch):
    n = np.arange(4000)
    pl.DataFrame({"key": n % 40, "n": n ** (1 + n % 40 / 10)}).write_parquet("a")
    whole = run("profile", "a", "--by", "key")
    monkeypatch.setattr(histograms, "_MAX_HISTOGRAMS_AT_ONCE", 20)
    assert run("profile", "a", "--by", "key") == whole


def write_two_days():
    random = np.random.default_rng(0)
    for day, name in enumerate(["old", "new"]):
        seconds = 86_400 * (20_000 + day) + random.integers(0, 86_400, 2000)
        rows = {
            "id": np.arange(2000) + 2000 * day,
            "at": pl.from_epoch(pl.Series(seconds)),
            "token": [f"t{n:x}" for n in random.integers(0, 2**62, 2000)],
            "notes": None,
            "Amount": [40, 54, 70, 54] * 500,
            "land=x": ["no", "se"] * 1000,
        }
        pl.DataFrame(rows).write_csv(f"{name}.csv")
    return pl.read_csv("new.csv")


def test_a_healthy_day_passes_and_a_broken_day_says_why(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    new = write_two_days()
    status, out, _ = run("drift", "old.csv", "new.csv")
    assert (status, "Rows: 2,000 → 2,000. 0 of 6 drifted" in out) == (0, True)
    some = pl.int_range(pl.len()) % 100
    broken = new.head(1900).with_columns(
        pl.col("Amount") * 3 // 2,
        pl.when(some >= 7).then("token"),
        pl.when(some >= 12).then("land=x").otherwise(pl.lit("XX")),
    )
    broken.write_csv("broken.csv")
    status, out, _ = run("drift", "old.csv", "broken.csv")
    assert status == 1
    assert max(map(len, out.splitlines())) <= 80
    for part in "median 54 → 81", "nulls 0% → 7%", "new value 'XX' in 12% of rows", "Rows: 2,000 → 1,900":
        assert part in " ".join(out.split())
    order = [row["column"] for row in json.loads(run("drift", "old.csv", "broken.csv", "--json").out)]
    assert (set(order[:3]), order[-1]) == ({"token", "Amount", "land=x"}, "notes")

    def status_with(*flags):
        return run("drift", "old.csv", "broken.csv", "--ignore", "token", *flags).status

    assert status_with("--ignore", "amount", "--threshold", "land=x=0.2") == 0
    assert status_with("--ignore", "amount", "--threshold", "0.2", "--threshold", "id=0.01") == 0
    assert status_with("--threshold", "land=x=0.1", "--threshold", "1") == 1
    assert status_with("--threshold", "land=x=0.2") == 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--ignore", "usr"], "--ignore names 'usr', but no such column was found; did you mean 'user'"),
        (["--threshold", "usr=0.5"], "--threshold names 'usr'"),
        (["--threshold", "user=50%"], "must be a number from 0 to 1"),
        (["--by", "day", "--ignore", "day"], "which is a key"),
        (["--rows", "0.5"], "must be a number from 1"),
        (["--rows", "nan"], "must be a number from 1"),
        (["--ignore", "day", "--ignore", "user", "--ignore", "ms"], "no column is left"),
    ],
)
def test_wrong_flags_of_drift(flags, cause):
    assert cause in error_of("drift", "rows.parquet", "rows.parquet", *flags)


def test_a_row_count_is_drift_only_when_asked():
    pl.concat([ROWS] * 3).write_parquet("more")
    for names in ("rows.parquet", "more"), ("more", "rows.parquet"):
        statuses = [run("drift", *names, *flags).status for flags in ([], ["--rows", "3"], ["--rows", "2.9"])]
        assert statuses == [0, 0, 1]
    assert "rows 3 → 9" in run("drift", "rows.parquet", "more", "--rows", "2").out
    assert "2 → 6" in run("drift", "rows.parquet", "more", "--by", "day").out


def test_a_report_is_written_and_overwrites_no_data():
    for _ in range(2):
        assert run("profile", ".", "--html", "page.html").status == 0
    assert "A profile of 3 columns" in Path("page.html").read_text("utf-8")
    ROWS.drop("ms").write_parquet("fewer")
    assert run("drift", "rows.parquet", "fewer", "--html", "page.html").status == 1
    assert "1 of 3 columns has drifted" in Path("page.html").read_text("utf-8")
    Path("mine.html").write_text("<!DOCTYPE html>")
    for target, cause in ("rows.parquet", "not overwrite"), ("mine.html", "not overwrite"), ("no/a.html", "folder"):
        assert cause in error_of("drift", "rows.parquet", "fewer", "--html", target)
    assert "both name" in error_of("profile", "rows.parquet", "--html", "out", "--save", "./out")


def test_a_report_names_no_credentials():
    assert commands._source_name(["https://ann:secret@example.org/a.parquet?sig=secret", "b"]) == (
        "https://example.org/a.parquet and 1 more"
    )


def test_a_narrow_profile_shows_median_and_mean_before_long_text(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    rows = {"customer_comment": ["a" * 60, "z" * 60, "m"], "amount_in_cents": [1_000_000, 2_000_000, 6_000_000]}
    pl.DataFrame(rows | {"at": dt.datetime(2025, 1, 1)}).write_parquet("a")
    heading, _, amount, *_ = (line.split() for line in run("profile", "a").out.splitlines())
    cells = dict(zip(heading, amount, strict=False))
    assert (cells["p50"], cells["mean"]) == ("2000000", "3000000")


@pytest.mark.parametrize(
    ("draw", "mark"),
    [
        (lambda random: random.lognormal(4, 1, 5000), ">"),
        (lambda random: random.lognormal(4, 3, 5000), " log"),
        (lambda random: -random.exponential(1, 5000), "<"),
        (lambda random: np.append(random.normal(50, 5, 5000), 1e12), ">"),
        (lambda random: random.zipf(1.5, 5000), ">"),
        (lambda random: random.standard_cauchy(5000), "<"),
    ],
)
def test_a_skewed_column_shows_its_shape(draw, mark):
    pl.DataFrame({"v": draw(np.random.default_rng(0))}).write_parquet("a")
    line = run("profile", "a").out.splitlines()[1]
    assert mark in line
    assert sum(character in "▂▃▄▅▆▇█" for character in line) >= 2
    assert sum(character in "▁▂▃▄▅▆▇█" for character in line) >= 7
