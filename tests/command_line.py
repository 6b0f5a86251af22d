"""Running the command in this process."""

import contextlib
import io
import json
import sys
from typing import NamedTuple
from unittest import mock

import polars_sketch as sketch
from polars_sketch.__main__ import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def run(*arguments):
    out, err, status = io.StringIO(), io.StringIO(), 0
    with mock.patch.object(sys, "argv", ["polars-sketch", *map(str, arguments)]):
        try:
            with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
                main()
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())


def profile_rows(*arguments):
    status, out, err = run("profile", "--json", *arguments)
    assert status == 0, err
    return json.loads(out)


def expected(rows, by=None):
    """What `profile_rows` should give for these rows."""
    return json.loads(sketch.profile(rows, by=by).drop("state").write_json())


def error_of(*arguments):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert "Traceback" not in err
    return err
