"""A join of more than 500 million pairs is refused early, and one within the limit never is."""

import numpy as np
import polars as pl
import pytest
from similar_rows import edited_texts, found_pairs, with_boilerplate

import polars_sketch as sketch
from polars_sketch.expr.similar import inputs
from polars_sketch.search import pair_sampling, pairs, result_size
from polars_sketch.search.candidates import band_candidates
from polars_sketch.search.set_summaries import summarize_sets

REFUSAL = r'the join would have .* rows.* at most 500,000,000 pairs.* use sketch\.cluster.* how="anti"'


def crowd(count, *, equal, number=0):
    """Texts of 30 words that are equal, or differ in the last. Those of different numbers have nothing in common."""
    start = " ".join(f"{number}.{word}" for word in range(29))
    return pl.select(v=pl.format(f"{start} {{}}", pl.int_range(count) * (not equal)))


FORMS = {
    "text": pl.col("v"),
    "lists": pl.col("v").str.split(" "),
    "sparse signatures": sketch.text_minhash("v"),
    "dense signatures": sketch.text_minhash("v", chars=9, k=64),
}


@pytest.fixture
def listed(monkeypatch):
    """The pairs that each step of a walk lists. A test fails at a million, long before it could fill the memory."""
    listed, list_pairs = [], pairs._list_pairs

    def counting(*arguments):
        assert sum(listed) < 1_000_000
        listed.append(list_pairs(*arguments))
        return listed[-1]

    monkeypatch.setattr(pairs, "_list_pairs", counting)
    return listed


@pytest.fixture
def no_result(monkeypatch):
    """Fail instead of building a result that was not refused."""
    monkeypatch.setattr("polars_sketch.expr.similar.join._with_equal_rows", lambda *_: pytest.fail("not refused"))


@pytest.mark.slow
@pytest.mark.usefixtures("no_result", "listed")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("equal", [True, False], ids=["equal", "similar"])
def test_a_crowd_of_50_000_rows_is_refused(equal, form):
    rows = crowd(50_000, equal=equal).select(FORMS[form])
    with pytest.raises(sketch.SketchError, match=REFUSAL):
        sketch.join_similar(rows, on="v")
    with pytest.raises(sketch.SketchError, match=REFUSAL):
        sketch.join_similar(rows.head(25_000).lazy(), rows.tail(25_000), on="v").collect()


@pytest.mark.usefixtures("no_result")
@pytest.mark.parametrize(
    ("crowds", "two_frames", "size"),
    [
        ([(50_000, True)], False, "at least 1,249,975,000 rows, as up to 50,000 rows are equal"),
        ([(31_624, True)], False, "at least 500,022,876 rows"),
        ([(32_000, False)], False, "about 51.,000,000 rows"),
        ([(20_000, True)] * 3, False, "at least 599,970,000 rows"),
        ([(20_000, False)] * 3, False, "about (59|60).,000,000 rows"),
        ([(28_000, True), (18_000, False)], False, "about 55.,000,000 rows"),
        ([(19_000, True), (15_000, False)], True, "about 5[789].,000,000 rows"),
    ],
)
def test_crowds_add_up_and_are_refused_before_any_pair_is_listed(crowds, two_frames, size, listed):
    rows = pl.concat(crowd(count, equal=equal, number=number) for number, (count, equal) in enumerate(crowds))
    with pytest.raises(sketch.SketchError, match=size):
        sketch.join_similar(rows, rows if two_frames else None, on="v")
    assert not listed


@pytest.mark.usefixtures("no_result")
def test_many_copies_of_a_few_similar_rows_are_refused(listed):
    rows = crowd(10, equal=False)[np.arange(31_624) % 10]
    with pytest.raises(sketch.SketchError, match="at least 500,022,876 rows"):
        sketch.join_similar(rows, on="v")
    assert sum(listed) == 45


def test_null_and_empty_rows_do_not_count():
    rows = pl.concat([pl.DataFrame({"v": [None, "", " "] * 40_000}), crowd(3, equal=True)])
    assert sketch.join_similar(rows, on="v").height == 3


def test_equal_rows_on_one_side_do_not_count():
    assert sketch.join_similar(crowd(50_000, equal=True), crowd(2, equal=False), on="v").height == 100_000


def with_copies(values):
    return [*values, *values[:40], *values[:5] * 10]


SMALL = {
    "equal": lambda: crowd(120, equal=True)["v"],
    "similar": lambda: crowd(120, equal=False)["v"],
    "edited texts": lambda: pl.Series(with_copies(edited_texts(200))),
    "boilerplate": lambda: pl.Series(with_copies(with_boilerplate(200, 60, 3, 30))),
    "signatures": lambda: pl.Series(with_copies(edited_texts(200))).sketch.text_minhash(k=32),
}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("two_frames", [False, True])
@pytest.mark.parametrize("sampling", [True, False])
def test_the_limit_is_exact(name, two_frames, sampling, monkeypatch):
    values = SMALL[name]()
    sides = (values[::2], values[1::2]) if two_frames else (values,)
    expected = found_pairs(*sides)
    if not sampling:
        monkeypatch.setattr(pairs, "estimate_pairs", lambda *_: None)
    monkeypatch.setattr(result_size, "MAX_PAIRS", len(expected))
    assert found_pairs(*sides) == expected
    monkeypatch.setattr(result_size, "MAX_PAIRS", len(expected) - 1)
    with pytest.raises(sketch.SketchError, match=f"at least {len(expected):,} rows"):
        found_pairs(*sides)


def test_pairs_are_counted_before_they_are_stored_only_near_the_limit(listed, monkeypatch):
    rows = crowd(200, equal=False)
    for limit, walks in [(19_900, 2), (40_000, 1)]:
        listed.clear()
        monkeypatch.setattr(result_size, "MAX_PAIRS", limit)
        assert sketch.join_similar(rows, on="v").height == 19_900
        assert sum(listed) == walks * 19_900


@pytest.mark.parametrize("name", ["similar", "edited texts", "boilerplate", "signatures"])
@pytest.mark.parametrize("two_frames", [False, True])
def test_the_estimate_is_unbiased(name, two_frames, monkeypatch):
    values = SMALL[name]()
    cut = len(values) // 2 if two_frames else len(values)
    true = len(found_pairs(values[:cut], values[cut:] if two_frames else None))
    sets, sides = inputs.sets_in([values], inputs.NOT_GIVEN, "test"), (np.arange(len(values)) >= cut).astype(np.int64)
    summaries = summarize_sets(sets, sides, 0.8, lambda: None, has_two_sides=two_frames)
    candidates, copies = band_candidates(summaries, lambda: None), result_size.count_duplicates(summaries)
    true -= result_size.PairCount(summaries, copies).total
    generators = iter([np.random.default_rng(seed) for seed in range(40)])
    monkeypatch.setattr(np.random, "default_rng", lambda _: next(generators))
    # So low a limit ends each trial after one round. A varying number of rounds would bias the mean.
    estimates = [pair_sampling.estimate_pairs(summaries, candidates, copies, 0, lambda: None).pairs for _ in range(40)]
    standard_error = np.std(estimates, ddof=1) / np.sqrt(40)
    assert abs(np.mean(estimates) - true) < 4 * standard_error < 0.1 * true
