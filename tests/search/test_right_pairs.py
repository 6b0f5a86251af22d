"""The pairs and the clusters, beside brute force."""

import sys

import numpy as np
import polars as pl
import pytest
from similar_rows import edited_texts, first_rows, found_pairs, true_pairs
from support import run_python

import polars_sketch as sketch

TEXTS = edited_texts()
LISTS = [text and text.split() for text in (text or None for text in TEXTS)]


@pytest.mark.parametrize(
    "threshold", [0.5, 0.8, 1, *(pytest.param(threshold, marks=pytest.mark.slow) for threshold in (0.05, 0.7, 0.93))]
)
@pytest.mark.parametrize(
    ("values", "options"),
    [(TEXTS, {}), (TEXTS, {"words": 2}), (TEXTS, {"chars": 6}), (LISTS, {})],
    ids=["default", "words", "chars", "lists"],
)
def test_pairs_are_exact_and_nearly_all_found(values, options, threshold):
    true, found = true_pairs(values, threshold, **options), found_pairs(values, threshold=threshold, **options)
    assert found.items() <= true.items()
    assert len(found) >= 0.99 * len(true) > 100
    clusters = pl.Series(values).sketch.cluster(threshold=threshold, **options)
    assert clusters.to_list() == first_rows(found, len(values))


def planted(shared, union, count):
    """Pairs of lists in successive rows, with the Jaccard index `shared / union`."""
    row = pl.int_range(2 * count, dtype=pl.Int64)
    start, only_left = row // 2 * union, (union - shared) // 2
    return pl.select(
        v=pl.int_ranges(
            start + row % 2 * only_left, start + pl.when(row % 2 == 0).then(only_left + shared).otherwise(union)
        )
    )


# With 0.675 and 0.9, the bands that `bands` takes have hardly more than 99%. Small sets fill their slots in other ways.
@pytest.mark.parametrize(
    ("shared", "union"), [(1, 2), (100, 200), (3, 5), (27, 40), (4, 5), (160, 200), (9, 10), (360, 400), (99, 100)]
)
def test_pairs_right_at_the_threshold(shared, union):
    count, threshold = 5000, shared / union
    rows = planted(shared, union, count)
    found = found_pairs(rows["v"], threshold=threshold)
    assert found.items() <= {(row, row + 1): threshold for row in range(0, 2 * count, 2)}.items()
    assert len(found) >= 0.99 * count
    assert not found_pairs(rows["v"].head(500), threshold=np.nextafter(threshold, 1))

    keys = rows.select(pl.col("v").list.agg(sketch.minhash(pl.element())).sketch.bands(threshold=threshold)).to_series()
    sharing = (keys[::2].list.set_intersection(keys[1::2]).list.len() > 0).mean()
    assert sharing > 0.99 - 3 * np.sqrt(0.99 * 0.01 / count)


@pytest.mark.slow
@pytest.mark.newest_polars
@pytest.mark.parametrize("union", [100, 1000])
def test_every_threshold_from_a_half_on(union):
    for percent in range(50, 101):
        rows = planted(percent * union // 100, union, 5000)
        assert len(found_pairs(rows["v"], threshold=percent / 100)) >= 0.99 * 5000, percent


def test_two_frames_give_the_pairs_between_them():
    cut = len(TEXTS) // 3
    expected = {(a, b - cut): share for (a, b), share in found_pairs(TEXTS, threshold=0.6).items() if a < cut <= b}
    assert found_pairs(TEXTS[:cut], TEXTS[cut:], threshold=0.6) == expected
    assert found_pairs(TEXTS[cut:], TEXTS[:cut], threshold=0.6) == {
        (b, a): similarity for (a, b), similarity in expected.items()
    }
    assert 1 in expected.values()


@pytest.mark.parametrize("options", [{}, {"k": 50, "seed": 3, "words": 2}, {"k": 300, "chars": 7}])
def test_signatures_pair_by_their_estimate(options):
    signed = pl.DataFrame({"s": TEXTS}).select(sketch.text_minhash("s", **options))
    filled = signed.with_row_index("row").filter(pl.col("s").bin.size() > 32)
    every = filled.join(filled, how="cross").filter(pl.col("row") < pl.col("row_right"))
    every = every.select("row", "row_right", sketch.jaccard("s", "s_right")).filter(pl.col("s") >= 0.7)
    true, found = {(a, b): share for a, b, share in every.rows()}, found_pairs(signed["s"], threshold=0.7)
    assert found.items() <= true.items()
    assert len(found) >= 0.99 * len(true) > 100
    assert signed["s"].sketch.cluster(threshold=0.7).to_list() == first_rows(found, len(TEXTS))
    both = found_pairs(signed["s"][:300], signed["s"][300:])
    assert found_pairs(TEXTS[:300], signed["s"][300:]) == found_pairs(signed["s"][:300], TEXTS[300:]) == both != {}


def test_lists_are_sketched_like_the_signatures_of_values():
    lists = pl.DataFrame({"v": LISTS})
    signed = lists.select(pl.col("v").list.agg(sketch.minhash(pl.element(), k=64, seed=1))).to_series()
    assert found_pairs(LISTS[:300], signed[300:]) == found_pairs(signed[:300], signed[300:]) != {}


def test_short_empty_and_null_texts():
    docs = pl.DataFrame({"text": ["cat", "dog", "cat"]})
    assert docs.filter(sketch.cluster("text").is_first_distinct())["text"].to_list() == ["cat", "dog"]
    texts = ["ok", "no", "hi!", "", "", None, None, " ", "\u3000", " ok\n"]
    for values in (texts, pl.Series(texts).sketch.text_minhash()):
        assert found_pairs(values) == {(0, 9): 1}
        assert pl.Series(values).sketch.cluster().to_list() == [*range(9), 0]
    assert found_pairs([[], [], None, [None], [None], [1, None], [1, 1]]) == {(5, 6): 1}


def test_chinese_with_chars_and_by_default():
    texts = ["北码头周一关闭以便工人更换栏杆上的灯", "今日例汤配黑麦面包", "北码头周二关闭以便工人更换栏杆上的灯"]
    assert found_pairs(texts, chars=2, threshold=0.7) == {(0, 2): 15 / 19}
    assert found_pairs(texts, threshold=0.1) == {(0, 2): 9 / 19}


def test_a_chain_is_one_cluster():
    lists = [list(range(start, start + 100)) for start in (10, 500, 0, 5)]
    assert set(found_pairs(lists, threshold=0.85)) == {(0, 3), (2, 3)}
    assert pl.Series(lists).sketch.cluster(threshold=0.85).to_list() == [0, 1, 0, 0]


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_each_group_is_searched_by_itself(engine):
    docs = pl.DataFrame({"text": TEXTS}).with_row_index().with_columns(g=(pl.col("index") ** 2 % 7).replace(4, None))
    found = docs.lazy().with_columns(first=sketch.cluster("text").over("g")).collect(engine=engine)
    for _, group in found.group_by("g"):
        assert group["first"].to_list() == first_rows(found_pairs(group["text"]), len(group))
    kept = docs.lazy().filter(sketch.cluster("text").is_first_distinct().over("g")).collect(engine=engine)
    assert kept.equals(found.unique(["g", "first"], keep="first", maintain_order=True).drop("first"))


def test_groups_whose_keys_collide_stay_apart():
    """Each text has few enough keys, and so many groups, that some keys of 31 bits are equal in two of them."""
    docs = pl.select(g=pl.int_range(150_000), text=pl.lit("cat"))
    assert docs.select(sketch.cluster("text", threshold=1).over("g")).to_series().max() == 0


THREADS = """
import hashlib, sys
sys.path[:0] = {path!r}
import polars as pl, polars_sketch as sketch
from similar_rows import with_boilerplate
rows = pl.DataFrame({{"v": with_boilerplate(3000, 100, 8, 40)}}).with_row_index()
pairs = sketch.join_similar(rows, on="v").select("index", "index_right", "jaccard")
print(len(pairs), hashlib.sha256(repr((pairs.rows(), rows["v"].sketch.cluster().to_list())).encode()).hexdigest())
"""


@pytest.mark.slow
def test_threads_change_nothing():
    program = THREADS.format(path=sys.path)
    assert run_python("-c", program, POLARS_MAX_THREADS="1") == run_python("-c", program, POLARS_MAX_THREADS="7")
