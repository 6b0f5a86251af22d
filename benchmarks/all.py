"""Measure every table of docs/benchmarks.md on the current commit, and write the tables into that page."""

import os
import subprocess
import sys
from pathlib import Path

from common import DOCS, WRITES_PAGE, machine, write_section

import polars_sketch as sketch

SCRIPTS = [
    "cube",
    "whole_job",
    "report",
    "tpch",
    "cpu_time",
    "in_memory",
    "merging",
    "start_up",
    "memory",
    "near_duplicates",
    "profiling",
]
PEERS = ["duckdb", "chdb", "datafusion", "datasketches", "deltalake", "rensa", "fastsketchlsh", "datasketch"]


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=DOCS.parent, text=True).strip()


def check_that_the_commit_is_measured() -> None:
    if git("status", "--porcelain", "polars_sketch", "benchmarks"):
        raise SystemExit("commit your changes first, because the page names the commit that was measured")
    checkout, installed = DOCS.parent / "polars_sketch", Path(sketch.__file__).parent
    for file in checkout.rglob("*.py"):
        copy = installed / file.relative_to(checkout)
        if not copy.exists() or copy.read_bytes() != file.read_bytes():
            raise SystemExit(f"{copy} differs from this commit; install the package again")


def main() -> None:
    check_that_the_commit_is_measured()
    commit, versions = git("rev-parse", "--short", "HEAD"), machine(*PEERS)
    write_section("benchmarks.md", "machine", "The latest run did not finish, so the tables come from two runs.")
    for script in SCRIPTS:
        print(f"{script}.py", flush=True)
        command = [sys.executable, Path(__file__).with_name(f"{script}.py")]
        subprocess.run(command, env={**os.environ, WRITES_PAGE: "1"}, check=True)
    write_section("benchmarks.md", "machine", f"Commit `{commit}` on {versions}")


if __name__ == "__main__":
    main()
