"""A profile keeps a prefix and a hash of a long value."""

import datetime as dt

import mmh3
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch


def cut(text):
    """Cut a text as docs/formats.md says."""
    whole = text.encode()
    return whole[:236].decode(errors="ignore") + f"...#{mmh3.hash64(whole, 9001, signed=False)[0] >> 1:016x}"


def profile(values, dtype=None):
    return sketch.profile(pl.Series("v", values, dtype).to_frame())


def merged(*profiles):
    return sketch.merge_profiles(pl.concat(profiles))


@pytest.mark.parametrize(
    "shape",
    [
        lambda text: text,
        lambda text: text.cast(pl.Binary),
        lambda text: text.cast(pl.Categorical),
        pl.concat_list,
        lambda text: pl.struct(n=1, text=text),
    ],
)
def test_the_size_of_a_state_is_bounded(shape):
    rows = pl.select(v=shape(pl.int_range(1000).cast(pl.String).str.pad_start(20_000, "x")))
    whole, halves = sketch.profile(rows), merged(sketch.profile(rows[:500]), sketch.profile(rows[500:]))
    assert len(whole["state"].item()) < 300_000
    assert whole["n_unique"].item() == 1000
    assert_frame_equal(whole.drop("min", "max", "state"), halves.drop("min", "max", "state"))
    assert sketch.drift(halves, sketch.profile(rows[250:]))["distance"].item() == 0.25


@pytest.mark.parametrize("start", ["", "a", "ab", "abc"])
def test_text_is_cut_between_characters(start):
    text = start + "😀" * 100
    shown = profile([text, text, "z" * 256]).row(0, named=True)
    assert shown["top"] == [{"value": cut(text), "count": 2}, {"value": "z" * 256, "count": 1}]
    assert {shown["min"], shown["max"]} == {cut(text), "z" * 256}


def test_a_value_that_equals_the_cut_form_of_another():
    text = "a" * 300
    few = merged(profile([text, text, cut(text)]))
    assert few["top"][0].to_list() == [{"value": cut(text), "count": 3}]
    many = merged(profile([*[text, cut(text)] * 500, *map(str, range(5000))]))
    assert many["top"][0][0]["value"] == cut(text)


def test_lists_and_structs_show_what_is_whole():
    shown = [
        profile([value])["top"][0][0]["value"].partition("...#")[0]
        for value in (list(range(100)), {"n": 1, "on": dt.date(2025, 1, 2), "text": "a" * 300, "m": 2}, ["a" * 300])
    ]
    assert shown == ["[" + "".join(f"{n}, " for n in range(18)), "{'n': 1, 'on': 2025-01-02, ", "["]


def test_an_enum_stays_whole_until_it_becomes_text():
    text = "a" * 300
    levels = profile([text], pl.Enum([text]))
    assert merged(levels, levels)["max"].item() == text
    assert merged(levels, profile([text])).select("n_unique", "max").row(0) == (1, cut(text))
    for pair in (levels, profile([text])), (profile([text]), levels):
        assert sketch.drift(*pair)["distance"].item() == 0


def test_structs_that_were_cut_keep_their_order_of_fields():
    short, long = profile([{"a": 1, "b": "x"}]), profile([{"b": "x", "a": 1}, {"b": "x" * 300, "a": 1}])
    for pair in (short, long), (long, short):
        assert merged(*pair)["n_unique"].item() == 2
        assert sketch.drift(*pair)["distance"].item() == 0.5
    reordered = profile([{"a": 1, "b": "x" * 300}])
    assert sketch.drift(long, reordered)["change"].item() == "dtype"
    with pytest.raises(sketch.SketchError, match=r"column 'v', as its long Struct.* values were cut"):
        merged(long, reordered)


def test_long_lists_of_wider_integers_still_merge():
    narrow, wide = (profile([list(range(100))], pl.List(dtype)) for dtype in (pl.Int8, pl.Int64))
    assert merged(narrow, wide).select("count", "n_unique").row(0) == (2, 1)
