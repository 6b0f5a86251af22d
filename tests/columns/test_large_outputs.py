"""Output columns above 1 GiB, where a string's address passes from one of Arrow's buffers to the next."""

import numpy as np
import polars as pl
import pytest
from support import EXHAUSTIVE, build

import polars_sketch as sketch

pytestmark = EXHAUSTIVE

GIB = 2**30
GROUPS = 1200
# Each group has its own name and one of these. Polars shares their bytes, so that only the outputs are large.
LONG_TEXTS = pl.Series([np.random.default_rng(seed).bytes(500_001 + seed).hex() for seed in range(7)])


@pytest.mark.parametrize("path", ["plain", "flat memory"])
def test_sketches_and_their_values_are_whole_on_both_sides_of_a_gibibyte(path):
    groups = np.arange(GROUPS)
    texts, names = LONG_TEXTS.gather(groups % len(LONG_TEXTS)), pl.Series([f"the group {g}" for g in groups])
    rows = pl.DataFrame({"g": np.tile(groups, 3), "v": pl.concat([texts, texts, names])})
    stored = (rows if path == "plain" else rows.sketch).group_by("g", maintain_order=True).agg(sketch.exact("v"))
    assert stored["g"].to_list() == groups.tolist()

    ends = stored["v"].bin.size().cast(pl.Int64).cum_sum().to_numpy()
    crossing = int(np.searchsorted(ends, GIB))
    assert ends[crossing - 1] < GIB < ends[crossing] < ends[-1]
    for group in (0, crossing - 1, crossing, crossing + 1, GROUPS - 1):
        assert stored["v"][group] == build(sketch.exact, [texts[group], texts[group], names[group]])
    # Polars does not check that each string lies inside its buffer, but Arrow does.
    stored["v"].to_arrow(compat_level=pl.CompatLevel.newest()).validate(full=True)

    listed = stored.select(sketch.items("v")).to_series()
    assert (listed.list.len() == 2).all()
    for place, (values, count) in enumerate([(texts, 2), (names, 1)]):
        found = listed.list.get(place).struct.unnest()
        assert (found["value"] == values).all(ignore_nulls=False)
        assert (found["count"] == count).all()
