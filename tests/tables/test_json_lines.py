"""JSON Lines: keys that come late, and values of several sorts."""

from pathlib import Path

import polars as pl
import pytest
from command_line import error_of, expected, profile_rows

from polars_sketch.tables.text import json_lines, typed_columns

pytestmark = pytest.mark.usefixtures("in_a_folder")


@pytest.fixture(params=["whole", "line by line"])
def chunks(request, monkeypatch):
    if request.param != "whole":
        for module in json_lines, typed_columns:
            monkeypatch.setattr(module, "BLOCK_CHARACTERS", 5)


@pytest.mark.usefixtures("chunks")
def test_a_key_may_come_late():
    Path("a.jsonl").write_text('{"n": 1, "s": "NA"}\n{"n": 2.5, "s": "7"}\n\n{"late": {"a": [1]}}\n')
    columns = {"n": [1.0, 2.5, None], "s": ["NA", "7", None], "late": [None, None, {"a": [1]}]}
    assert profile_rows("a.jsonl") == expected(pl.DataFrame(columns))


@pytest.mark.usefixtures("chunks")
@pytest.mark.parametrize(("first", "second"), [("true", "5"), ("1", "[1]"), ("[1]", '{"a": 1}'), ("[true]", "[5]")])
def test_values_that_do_not_go_together_are_an_error_that_names_their_key(first, second):
    Path("a.jsonl").write_text(f'{{"n": 1, "v": {first}}}\n{{"n": 2, "v": {second}}}\n')
    assert "the key 'v'" in error_of("profile", "a.jsonl")


def test_two_files_give_what_their_lines_give_in_one():
    Path("a.jsonl").write_text('{"id": 1, "at": "2025-01-01", "s": {"a": 1}}\n')
    Path("b.jsonl").write_text('{"ID": "x", "at": "soon", "s": {"b": 2}}\n')
    columns = {"id": ["1", "x"], "at": ["2025-01-01", "soon"], "s": [{"a": 1, "b": None}, {"a": None, "b": 2}]}
    assert profile_rows("*.jsonl") == expected(pl.DataFrame(columns))
