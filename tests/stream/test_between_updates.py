"""What an Accumulator keeps between calls to save time must never show in its result."""

import numpy as np
import polars as pl
import pytest
from cases import every_kind, for_kinds
from polars.testing import assert_frame_equal
from support import ask

import polars_sketch as sketch


@pytest.mark.parametrize("dtype", [pl.Int64, pl.Int32, pl.Date, pl.Categorical], ids=str)
@pytest.mark.parametrize("later_keys", [[[7, 8]], [[5, 6], [7, 8]]], ids=["at once", "after other new keys"])
def test_the_keys_of_a_failed_update_are_new_when_they_come_again(dtype, later_keys):
    def batch(keys, weight=1):
        """Small integers get a direct look-up in long batches, and it is used after a run of keys that it knows."""
        column = pl.Series(np.resize([1] * 5000 + keys, 50_000))
        column = column.cast(pl.String) if dtype == pl.Categorical else column
        return pl.DataFrame({"g": column.cast(dtype), "v": np.arange(50_000) % 3, "w": weight})

    aggs = [pl.len(), sketch.exact("v", weight="w")]
    accumulator, good = sketch.Accumulator(aggs, by="g"), [batch(keys) for keys in ([1, 2], *later_keys)]
    accumulator.update(good[0])
    with pytest.raises(sketch.SketchError, match="weight"):
        accumulator.update(batch([7, 8], weight=-1))  # A weight is refused only after its row has been given a group.
    for rows in good[1:]:
        accumulator.update(rows)
    assert_frame_equal(accumulator.result(), pl.concat(good).group_by("g", maintain_order=True).agg(aggs))


@for_kinds(lambda case: case.shrinks)
def test_one_row_downsizes_a_larger_stored_sketch_even_if_it_is_not_sampled(case):
    stored = case.of(range(20_000), **case.large)
    accumulator = sketch.Accumulator(case.expr("v"), by="g")
    accumulator.merge(pl.DataFrame({"g": [0, 1], "v": [stored, stored]}))
    # So many rows cause a flush, after which a sampling kind drops the hashes that it would not keep.
    accumulator.update(pl.DataFrame({"g": 2, "v": np.arange(400_000)}))
    accumulator.update(pl.DataFrame({"g": [0], "v": [20_000]}))
    touched, untouched, _ = accumulator.result()["v"]
    assert case.small.items() <= ask(sketch.info, touched).items()
    assert untouched == stored
    if case.merge == "any order":
        assert touched == case.of(range(20_001))


@for_kinds(lambda case: case.shrinks)
def test_a_null_leaves_a_larger_stored_sketch_as_it_is(case):
    stored = case.of(range(2000), **case.large)
    accumulator = sketch.Accumulator(case.expr("v"), by="g")
    accumulator.merge(pl.DataFrame({"g": [0, 1], "v": [stored, stored]}))
    accumulator.update(pl.DataFrame({"g": [0, 1, 1], "v": [None, None, 7]}))
    with_null, with_value = accumulator.result()["v"]
    assert with_null == stored
    assert case.small.items() <= ask(sketch.info, with_value).items()


@every_kind
@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_the_caller_may_fill_its_array_again(case, dtype):
    if not (case.any_dtype or case.vectors or case.weighted) and dtype is np.float64:
        dtype = np.int32  # Some other systems take no floats.
    batches = [case.values(range(start, start + 50)).to_numpy().astype(dtype) for start in (0, 50, 100)]
    reusing, copying = sketch.Accumulator(case.expr("v")), sketch.Accumulator(case.expr("v"))
    array = np.empty_like(batches[0])
    for batch in batches:
        array[:] = batch
        frame = pl.Series("v", array).to_frame()
        assert np.shares_memory(frame["v"].to_numpy(), array)
        reusing.update(frame)
        array[:] = 1
        copying.update(pl.Series("v", batch).to_frame())
    assert reusing.result().item() == copying.result().item()
