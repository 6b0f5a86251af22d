"""Many rows in one bucket: the same pairs, for work that grows with the rows. Work is counted, never timed."""

import sys

import numpy as np
import polars as pl
import pytest
from similar_rows import edited_texts, first_rows, found_pairs, matched_rows, true_pairs, with_boilerplate
from support import run_python

import polars_sketch as sketch
from polars_sketch.search import candidates, checking, clusters, scheduling


def as_signatures(lists, k):
    return pl.Series(lists).to_frame("v").select(pl.col("v").list.agg(sketch.minhash(pl.element(), k=k))).to_series()


def repeated_words(lists):
    return [" ".join(map(str, tokens + tokens[-3:])) for tokens in lists]


CROWDS = {
    "lists": (lambda: with_boilerplate(700, 60, 3, 30), {}),
    "tiny lists": (lambda: with_boilerplate(700, 4, 0, 3), {"threshold": 2 / 3}),
    # A row with 45 tokens of its own just pairs with the bare boilerplate, and 0.55 * 100 is a little over 55.
    "at the bounds": (lambda: with_boilerplate(700, 55, 0, 50), {"threshold": 0.55}),
    "texts": (lambda: repeated_words(with_boilerplate(700, 60, 3, 40)), {"words": 2, "threshold": 0.7}),
    "few words": (lambda: edited_texts(), {"chars": 3, "threshold": 0.5}),
    "dense signatures": (lambda: as_signatures(with_boilerplate(700, 100, 10, 60), 128), {}),
    "sparse and dense signatures": (lambda: as_signatures(with_boilerplate(700, 40, 2, 22), 100), {}),
}


@pytest.mark.parametrize("name", CROWDS)
def test_rare_tokens_change_no_pair(name, monkeypatch):
    values, options = CROWDS[name][0](), CROWDS[name][1]
    switches, switch = [], scheduling.with_rare_tokens
    monkeypatch.setattr(scheduling, "with_rare_tokens", lambda *arguments: switches.append(1) or switch(*arguments))
    monkeypatch.setattr(scheduling, "_FIRST_REINDEX", -np.inf)  # Times the negative ratio below, that is never.

    def results(waste_limit):
        monkeypatch.setattr(scheduling, "_MAX_WASTE_RATIO", waste_limit)
        cluster_ids = pl.Series(values).sketch.cluster(**options).to_list()
        return found_pairs(values, **options), found_pairs(values[:300], values[300:], **options), cluster_ids

    by_bands = results(np.inf)
    assert not switches
    assert results(-1) == by_bands
    assert len(switches) == 3
    assert by_bands[2] == first_rows(by_bands[0], len(values))
    if "signatures" not in name:
        true = true_pairs(values, **{"threshold": 0.8, **options})
        assert by_bands[0].items() <= true.items()
        assert len(by_bands[0]) >= 0.99 * len(true) > 100


@pytest.mark.parametrize("name", CROWDS)
def test_a_semi_join_has_the_left_rows_of_the_inner_join(name, monkeypatch):
    values, options = CROWDS[name][0](), CROWDS[name][1]
    left, right = values[:400], values[400:]
    expected = sorted({row for row, _ in found_pairs(left, right, **options)})
    monkeypatch.setattr(scheduling, "_STEP_WORK", 1 << 12)
    # The index of rare tokens is used never, from partway through the search, or from the start.
    for waste_limit in (np.inf, 0.1, -1):
        monkeypatch.setattr(scheduling, "_MAX_WASTE_RATIO", waste_limit)
        assert matched_rows(left, right, **options) == expected
    if "signatures" not in name:
        true = {row for row, other in true_pairs(values, **{"threshold": 0.8, **options}) if row < 400 <= other}
        assert set(expected) <= true
        assert len(expected) >= 0.99 * len(true) > 50


def test_a_semi_join_builds_the_index_of_rare_tokens_only_once(monkeypatch):
    switches, switch = [], scheduling.with_rare_tokens
    monkeypatch.setattr(scheduling, "with_rare_tokens", lambda *arguments: switches.append(1) or switch(*arguments))
    monkeypatch.setattr(scheduling, "_STEP_WORK", 1)
    monkeypatch.setattr(scheduling, "_MAX_WASTE_RATIO", 0)
    rows = boilerplate(1000, 14, 14).to_series().to_frame("v")
    assert sketch.join_similar(rows[::2], rows[1::2], on="v", how="semi").is_empty()
    assert len(switches) == 1


def test_a_semi_join_of_text_with_signatures():
    texts = edited_texts(300)
    signatures = pl.Series(texts).sketch.text_minhash(k=64)
    for left, right in [(texts[:200], signatures[200:]), (signatures[:200], texts[200:])]:
        expected = sorted({row for row, _ in found_pairs(left, right)})
        assert matched_rows(left, right) == expected != []


@pytest.fixture
def spent(monkeypatch):
    """The work of each step of `cluster`, or of a semi or anti join."""
    spent, run_all = [], scheduling.run_all

    def counting(step, checkers):
        run_all(step, checkers)
        spent.extend(checker.counters[checking.WORK_DONE] for checker in checkers)

    monkeypatch.setattr(scheduling, "run_all", counting)
    monkeypatch.setattr(scheduling, "_STEP_WORK", 1 << 16)
    return spent


def template(count):
    return pl.select(
        pl.format(f"{' '.join(map(str, range(80)))} x{{}} {' '.join(map(str, range(80, 160)))}", pl.int_range(count))
    )


def boilerplate(count, fewest, most):
    row = pl.int_range(count, dtype=pl.Int64)
    unshared_tokens = pl.int_ranges(1000 * row + 1000, 1000 * row + 1000 + fewest + row * 7919 % (most - fewest + 1))
    return pl.select(unshared_tokens.list.concat(pl.lit(list(range(100)))))


@pytest.mark.parametrize(
    ("make", "clusters_of_20_000"),
    [
        (lambda count: template(1)[[0] * count], 1),
        (template, 1),
        (lambda count: boilerplate(count, 14, 14), 20_000),
        (lambda count: boilerplate(count, 40, 40), 20_000),
        # A pair has at most 25 tokens beside the boilerplate, so all rows with up to 20 connect.
        (lambda count: boilerplate(count, 5, 44), 1 + 20_000 * 24 // 40),
        (lambda count: as_signatures(boilerplate(count, 60, 60).to_series(), 128).to_frame(), 20_000),
    ],
    ids=["equal", "template", "nearly pairs", "far from pairs", "some pairs", "signatures"],
)
def test_the_work_of_cluster_grows_with_the_rows(make, clusters_of_20_000, spent):
    assert make(20_000).to_series().sketch.cluster().n_unique() == clusters_of_20_000
    # To meet each other row just once would cost 10,000 a row.
    assert sum(spent) < 1500 * 20_000


def test_a_semi_join_has_no_limit_on_pairs():
    """The inner join would have 4e10 rows."""
    equal = pl.DataFrame({"v": ["cat"]})[np.zeros(200_000, np.int64)]
    assert sketch.join_similar(equal, equal, on="v", how="semi").height == 200_000


def variants(shared_tokens, fewest, most, *, number):
    """4,000 lists with the shared tokens, and from `fewest` to `most` that no list of any `number` shares."""
    row = pl.int_range(4000, dtype=pl.Int64)
    start = 1000 * (row + 4000 * number + 1)
    return pl.select(
        v=pl.int_ranges(start, start + fewest + row % (most - fewest + 1)).list.concat(list(shared_tokens))
    )


@pytest.mark.parametrize(
    ("left_crowds", "right_crowd", "matched", "max_work_per_row"),
    [
        ([(range(30), 1, 1)], (range(30), 2, 2), 4000, 200),
        ([(range(30), 2, 2)], (range(30), 1, 1), 4000, 200),
        ([(range(30), 1, 3)], (range(30), 1, 3), 4000, 200),
        ([(range(30), 1, 3)], (range(30, 60), 1, 3), 0, 1),
        ([(range(30), 4, 4)], (range(30), 4, 4), 0, 1500),
        # The second crowd has a Jaccard index of about 0.74 with the right rows.
        ([(range(300), 1, 6), (range(40, 340), 1, 6)], (range(300), 1, 6), 4000, 2000),
    ],
    ids=["left smaller", "right smaller", "mixed sizes", "similar within a side", "nearly pairs", "one crowd of two"],
)
def test_the_work_of_a_semi_join_grows_with_the_rows(left_crowds, right_crowd, matched, max_work_per_row, spent):
    left = pl.concat(variants(*crowd, number=number) for number, crowd in enumerate(left_crowds, 1))
    right = variants(*right_crowd, number=0)
    assert sketch.join_similar(left, right, on="v", how="semi").equals(left.head(matched))
    # To compare the summaries of all pairs between two crowds would cost over 5,000 a row.
    assert sum(spent) < max_work_per_row * (left.height + right.height)


def log_lines(count, templates, *, prefix="", seed=0):
    """Return lines with random numbers in them, and each line's template. A template has ten made-up words."""
    random = np.random.default_rng(seed)
    words = [np.random.default_rng(template).integers(97, 123, (10, 6)).tolist() for template in templates]
    texts = [" ".join(bytes(word).decode() for word in template_words) for template_words in words]
    chosen, numbers = random.integers(0, len(texts), count), random.integers(0, 10**6, (count, 3)).tolist()
    lines = [f"{prefix}{a} {texts[index]} id={b} took {c}" for index, (a, b, c) in zip(chosen, numbers, strict=True)]
    return pl.Series("v", lines), chosen


PREFIX = "2025-01-01 INFO [http-server] com.example.Gateway "


@pytest.mark.parametrize(
    ("templates", "options"),
    [
        (3, {"chars": 3, "threshold": 0.5}),
        (30, {"chars": 3, "threshold": 0.5}),
        (3, {"chars": 4, "threshold": 0.6}),
    ],
)
def test_the_work_for_log_lines_grows_with_the_rows(templates, options, spent):
    lines, chosen = log_lines(30_000, range(templates), prefix=PREFIX)
    assert lines.sketch.cluster(**options).to_list() == np.unique(chosen, return_index=True)[1][chosen].tolist()
    # To compare the summaries of all lines of different templates would cost 40,000 a row.
    assert sum(spent) < 4000 * len(lines)


def test_the_work_of_a_semi_join_of_log_lines_grows_with_the_rows(spent):
    left, chosen = log_lines(15_000, [0, 1, 2], prefix=PREFIX)
    right, _ = log_lines(15_000, [2, 3, 4], prefix=PREFIX, seed=1)
    matched = sketch.join_similar(left.to_frame(), right.to_frame(), on="v", how="semi", chars=3, threshold=0.5)
    assert matched["v"].equals(left.filter(chosen == 2))
    assert sum(spent) < 4000 * (len(left) + len(right))


@pytest.fixture
def blocks_only(monkeypatch):
    """Build the index of blocks after the first few rows, and leave all later pairs to it. Lists the builds.

    The first row must be null. Each row gets a very long range of only that row, in place of its real ranges.
    """
    builds, index_blocks, connect = [], clusters.index_blocks, clusters.connect_pairs_with_blocks

    def without_ranges(work_queue, checker, parents, blocks, probe):
        count, members = len(parents), np.zeros(1 << 20, np.uint32)
        lengths = np.full(count, len(members), np.uint32)
        useless = candidates.Candidates(members, np.arange(count + 1), np.zeros(count, np.int64), lengths)
        checker.counters[checking.BLOCK_CREDIT] = 1 << 60
        changes = {"candidates": useless, "skip_counts": np.zeros_like(members), "step_work": 1 << 40}
        connect(work_queue._replace(**changes), checker, parents, blocks, probe)

    monkeypatch.setattr(clusters, "index_blocks", lambda *arguments: builds.append(1) or index_blocks(*arguments))
    monkeypatch.setattr(clusters, "connect_pairs_with_blocks", without_ranges)
    monkeypatch.setattr(scheduling, "_STEP_WORK", 1 << 10)
    monkeypatch.setattr(scheduling, "_FIRST_REINDEX", 0)
    monkeypatch.setattr(clusters, "count_large_clusters", lambda roots: 2)
    return builds


BLOCK_CROWDS = {
    # With both forms, the blocks serve only one of them. The next test has that case.
    **{name: crowd for name, crowd in CROWDS.items() if name != "sparse and dense signatures"},
    # Few pairs hold each cluster together, and they lie in any block of any level.
    "log lines": (lambda: log_lines(2500, range(3), prefix=PREFIX)[0].to_list(), {"chars": 3, "threshold": 0.78}),
    "long lists": (lambda: with_boilerplate(700, 600, 30, 300), {}),
}


@pytest.mark.parametrize("name", BLOCK_CROWDS)
def test_blocks_change_no_cluster_and_no_match(name, blocks_only, monkeypatch):
    values, options = pl.Series(BLOCK_CROWDS[name][0]()).shift(1), BLOCK_CROWDS[name][1]
    pairs, half = found_pairs(values, **options), len(values) // 2
    monkeypatch.setattr(clusters, "connect_quickly", lambda *arguments: None)  # That would find most pairs first.
    assert values.sketch.cluster(**options).to_list() == first_rows(pairs, len(values))
    assert blocks_only
    expected = sorted({row for row, other in pairs if row < half <= other})
    assert matched_rows(values[:half], values[half:], **options) == expected


@pytest.mark.parametrize("most_unshared", [14, 40], ids=["mostly sparse", "mostly dense"])
def test_blocks_change_no_cluster_of_sparse_and_dense_signatures(most_unshared, monkeypatch):
    signatures = as_signatures(with_boilerplate(2000, 40, 2, most_unshared), 100)
    monkeypatch.setattr(scheduling, "_STEP_WORK", 1 << 10)
    monkeypatch.setattr(scheduling, "_FIRST_REINDEX", 0)
    monkeypatch.setattr(clusters, "count_large_clusters", lambda roots: 2)
    assert signatures.sketch.cluster().to_list() == first_rows(found_pairs(signatures), len(signatures))


def test_blocks_keep_groups_apart(blocks_only):
    lines = log_lines(3000, range(3), prefix=PREFIX)[0].shift(2).to_frame().with_columns(g=pl.int_range(3000) % 2)
    options = {"chars": 3, "threshold": 0.78}
    result = lines.with_columns(first=sketch.cluster("v", **options).over("g"))
    assert blocks_only
    for group in result.partition_by("g"):
        assert group["first"].to_list() == first_rows(found_pairs(group["v"].to_list(), **options), len(group))


def test_scattered_edits_are_told_apart_without_hashing_them_again(spent, monkeypatch):
    """All pairs are near 0.7, and few tokens are rare. So each pair is met, but must cost little."""
    monkeypatch.delattr(clusters, "index_blocks")  # Without clusters, building it would be wasted.
    lists = np.tile(np.arange(200), (1500, 1))
    edited = np.random.default_rng(0).random(lists.shape).argsort()[:, :19]
    np.put_along_axis(lists, edited, 200 + np.arange(edited.size).reshape(edited.shape), axis=1)
    assert pl.Series(lists).sketch.cluster().n_unique() == 1500
    assert sum(spent) < 10 * 1500**2 / 2


INTERRUPTED = """
import os, signal, sys, time
import numpy as np, polars as pl, polars_sketch as sketch
from polars_sketch.search import scheduling

# All sets share about half of very few tokens, so none is rare, and all pairs would have to be checked.
lists = np.random.default_rng(0).random((20_000, 200)).argsort()[:, :130]
rows, steps, run_all = pl.DataFrame({"v": lists, "g": 1}), [], scheduling.run_all

def counting(*arguments):
    steps.append(1)
    if len(steps) == 3:
        os.kill(os.getpid(), signal.SIGINT)
    elif len(steps) == 50:
        os._exit(1)
    return run_all(*arguments)

scheduling.run_all, first = counting, sketch.cluster("v", threshold=0.62)
for search in [
    lambda: rows.select(first),
    lambda: rows.select(first.over("g")),
    lambda: rows.lazy().select(first).collect(engine="streaming"),
    lambda: sketch.join_similar(rows, on="v", threshold=0.62),
    lambda: sketch.join_similar(rows.lazy(), on="v", threshold=0.62).collect(),
    lambda: sketch.join_similar(rows.lazy().head(10_000), rows[10_000:], on="v", how="anti", threshold=0.62).collect(),
]:
    steps.clear()
    try:
        try:
            search()
        finally:
            time.sleep(0.2)  # Polars may raise it a second time.
    except KeyboardInterrupt:
        print("stopped")
print(pl.Series(["cat", "dog", "cat"]).sketch.cluster().to_list() == [0, 1, 0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_stops_a_search_wherever_polars_runs_it():
    assert run_python("-c", INTERRUPTED, timeout=300).split() == ["stopped"] * 6 + ["True"]
