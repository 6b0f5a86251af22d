"""What a roll-up selects, and which files it reads."""

import polars as pl
import pytest
from cubes import MEASURES, events, new_cube, one_pass
from polars.testing import assert_frame_equal

from polars_sketch.cube import layer_writer, storage

pytestmark = pytest.mark.usefixtures("in_a_folder")

DAYS = [events(day, days=[day]) for day in range(6)]


@pytest.fixture
def cube(monkeypatch):
    """A cube with a merged file for each day."""
    monkeypatch.setattr(layer_writer, "FILE_BYTES", 1)
    cube = new_cube()
    cube.put("all", pl.concat(DAYS))
    return cube


@pytest.mark.parametrize(
    "where",
    [
        pl.col("day") >= 4,
        pl.col("country") == "se",
        pl.col("day") > pl.col("day").max() - 2,
        [pl.col("day") < 3, pl.col("country").is_null()],
        pl.col("day") < 0,
        pl.lit(True),
    ],
)
@pytest.mark.parametrize("by", [[], ["country"], [(pl.col("day") % 2).alias("odd"), "day"], ["day", pl.lit(1)]])
def test_where_filters_the_keys_first(cube, by, where):
    result = cube.rollup(*by, where=where)
    assert_frame_equal(result.collect(), expected := one_pass([pl.concat(DAYS).filter(where)], MEASURES, by))
    assert result.collect_schema() == expected.schema


def test_only_the_wanted_measures_of_the_wanted_keys_are_read(cube, monkeypatch):
    reads, read = [], storage.Snapshot._read_together
    result = cube.rollup("country", where=pl.col("day") == 2).select("country", "n")
    monkeypatch.setattr(
        storage.Snapshot,
        "_read_together",
        lambda snapshot, paths, schema: reads.extend([list(schema)] * len(paths)) or read(snapshot, paths, schema),
    )
    assert_frame_equal(result.collect(), one_pass(DAYS[2:3], [pl.sum("n")], ["country"]))
    assert [names[0] for names in reads if "day" not in names] == ["n"] * 3
    assert not [names for names in reads if "user" in names]


def test_later_steps_may_need_no_measure(cube):
    assert cube.rollup("day").select(pl.len()).collect().item() == 6
    assert cube.rollup().select(pl.len()).collect().item() == 1
    assert cube.rollup("day").filter(pl.col("len") == 40).select("day").head(2).collect().rows() == [(0,), (1,)]


def test_a_rollup_shows_the_cube_as_it_was_when_called(cube):
    before = cube.rollup().select("len")
    cube.put("more", DAYS[0])
    assert (before.collect().item(), cube.rollup().collect()["len"].item()) == (240, 280)
