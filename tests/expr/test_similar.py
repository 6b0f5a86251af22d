"""The shape of the results of `join_similar` and `cluster`, and what they refuse."""

import inspect
import pickle

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_sketch as sketch

DOCS = pl.DataFrame({"id": [7, 8, 9, 10], "text": ["cat", "dog", "cat", "cat"]})
SIGNED = DOCS.with_columns(sketch.text_minhash("text"))
LISTS = DOCS.with_columns(pl.col("text").str.split(""))
OF_VALUES = LISTS.with_columns(pl.col("text").list.agg(sketch.minhash(pl.element())))


def test_the_columns_and_the_order_of_a_join():
    pairs = sketch.join_similar(DOCS, on="text")
    assert pairs.schema == {
        "id": pl.Int64,
        "text": pl.String,
        "id_right": pl.Int64,
        "text_right": pl.String,
        "jaccard": pl.Float64,
    }
    assert pairs.select("id", "id_right", "jaccard").rows() == [(7, 9, 1), (7, 10, 1), (9, 10, 1)]
    other = pl.DataFrame({"body": ["dog", "CAT"], "id": ["a", "b"], "jaccard": 0})
    pairs = DOCS.sketch.join_similar(other, on="text", right_on=pl.col("body").str.to_lowercase(), suffix="_2")
    assert pairs.columns == ["id", "text", "body", "id_2", "jaccard_2", "jaccard"]
    assert pairs.select("id", "id_2").rows() == [(7, "b"), (8, "a"), (9, "b"), (10, "b")]


def test_names_that_look_like_patterns_or_like_ours():
    frame = pl.DataFrame(dict.fromkeys(("*", "^a.*$", "", "row", "left", "first"), DOCS["text"]))
    pairs = sketch.join_similar(frame, on="row")
    assert pairs.columns == [*frame.columns, *(name + "_right" for name in frame.columns), "jaccard"]
    assert pairs.height == 3


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_a_join_is_lazy_if_its_frame_is(engine):
    for other in (None, DOCS, DOCS.lazy()):
        eager, lazy = sketch.join_similar(DOCS, other, on="text"), DOCS.lazy().sketch.join_similar(other, on="text")
        assert lazy.collect_schema() == eager.schema
        assert_frame_equal(lazy.collect(engine=engine), eager)
        some = lazy.filter(pl.col("id") > 7).select("id_right").head(1).collect(engine=engine)
        assert_frame_equal(some, eager.filter(pl.col("id") > 7).select("id_right").head(1))
    failing = pl.LazyFrame({"text": [b"no signature"]}).sketch.join_similar(on="text")
    with pytest.raises(sketch.SketchError, match="not a valid sketch"):
        failing.collect(engine=engine)


def test_semi_and_anti_joins_return_left_rows_once_and_in_order():
    frame = pl.DataFrame({"text": ["dog", "cat", None, "bird", "", "cat", "dog"]}).with_row_index()
    # An inner join would refuse the first two names. The others look like patterns.
    frame = frame.with_columns(pl.col("index").alias(name) for name in ("jaccard", "index_right", "*", "^a.*$"))
    other = pl.DataFrame({"body": ["CAT", None, "", "cat", "Bird"]}).with_row_index()
    for how, rows in [("semi", [1, 3, 5]), ("anti", [0, 2, 4, 6])]:
        result = frame.sketch.join_similar(other, on="text", right_on=pl.col("body").str.to_lowercase(), how=how)
        assert (result.schema, result.rows()) == (frame.schema, [frame.row(row) for row in rows])


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
@pytest.mark.parametrize(("how", "ids"), [("semi", [7, 9, 10]), ("anti", [8])])
def test_semi_and_anti_joins_are_lazy_if_their_frame_is_and_read_only_the_key(how, ids, engine):
    expected = DOCS.filter(pl.col("id").is_in(ids))
    with_failing_column = DOCS.head(1).lazy().with_columns(number=pl.col("text").cast(pl.Int64))
    for other in (DOCS.head(1), with_failing_column):
        assert_frame_equal(sketch.join_similar(DOCS, other, on="text", how=how), expected)
        lazy = DOCS.lazy().sketch.join_similar(other, on="text", how=how)
        assert lazy.collect_schema() == DOCS.schema
        assert_frame_equal(lazy.collect(engine=engine), expected)


@pytest.mark.parametrize("docs", [DOCS, LISTS, SIGNED], ids=["text", "lists", "signatures"])
def test_semi_and_anti_joins_of_no_rows_and_only_nulls(docs):
    for blank in (docs.clear(), docs.clear(2), docs.with_columns(text=None)):
        for left, right in [(docs, blank), (docs, blank.lazy()), (blank, docs), (blank, blank)]:
            assert_frame_equal(sketch.join_similar(left, right, on="text", how="semi"), left.clear())
            assert_frame_equal(sketch.join_similar(left, right, on="text", how="anti"), left)


@pytest.mark.parametrize(
    ("other", "how", "cause"),
    [
        (DOCS, "left", "how must be 'inner', 'semi' or 'anti', got 'left'"),
        (None, None, "how must be 'inner', 'semi' or 'anti', got None"),
        (None, "semi", "how='semi' needs another frame.* use .*sketch.cluster"),
        (None, "anti", "how='anti' needs another frame.* use .*sketch.cluster"),
    ],
)
def test_a_bad_how_fails_at_once(other, how, cause):
    with pytest.raises(sketch.SketchError, match=cause):
        DOCS.lazy().sketch.join_similar(other, on="text", how=how)


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_cluster_sees_all_rows_whatever_follows_it(engine):
    first = pickle.loads(pickle.dumps(sketch.cluster("text")))
    docs = pl.concat([DOCS.lazy().head(2), DOCS.lazy().tail(2)]).with_columns(first=first)
    assert docs.collect_schema()["first"] == pl.get_index_type()
    assert docs.filter(pl.col("id") > 7).collect(engine=engine)["first"].to_list() == [1, 0, 0]
    assert docs.tail(1).collect(engine=engine)["first"].to_list() == [0]


def test_the_method_of_a_frame_has_the_arguments_of_the_function():
    function, method = (
        list(inspect.signature(join).parameters.values()) for join in (sketch.join_similar, DOCS.sketch.join_similar)
    )
    assert method == function[1:]
    assert DOCS.sketch.join_similar(on="text", chars=1, threshold=0.1).height == 3


@pytest.mark.parametrize("docs", [DOCS, LISTS, SIGNED], ids=["text", "lists", "signatures"])
def test_no_rows_one_row_and_only_nulls(docs):
    for few in (docs.clear(), docs.head(1), docs.clear(2), docs.with_columns(text=None)):
        assert few.select(sketch.cluster("text")).to_series().to_list() == list(range(len(few)))
        assert few.with_columns(sketch.cluster("text").over(pl.lit(1))).height == len(few)
        assert sketch.join_similar(few, on="text").shape == (0, 5)
        if few.height != 1:
            assert (
                sketch.join_similar(docs, few, on="text").height
                == 0
                == sketch.join_similar(few, docs, on="text").height
            )
            assert sketch.join_similar(OF_VALUES if docs is LISTS else SIGNED, few, on="text").height == 0


@pytest.mark.parametrize(
    "values",
    [
        DOCS["text"].cast(pl.Categorical),
        DOCS["text"].cast(pl.Enum(["dog", "cat"])),
        LISTS["text"].list.to_array(3),
        LISTS["text"].cast(pl.List(pl.Categorical)),
        pl.Series([[{"a": 1}], [{"a": 2}], [{"a": 1}], [{"a": 1}, {"a": 1}]]),
        DOCS["text"].sketch.shingles(2),
        pl.Series([[[1, 2]], [[2, 1]], [[1, 2]], [[1, 2]]]),
    ],
    ids=lambda values: str(values.dtype),
)
def test_other_dtypes_that_are_text_or_lists(values):
    assert values.sketch.cluster().to_list() == [0, 1, 0, 0]
    assert sketch.join_similar(values.to_frame("v"), on="v").height == 3


def test_elements_are_equal_across_related_dtypes():
    assert sketch.join_similar(pl.DataFrame({"v": [[1, 2]]}), pl.DataFrame({"v": [[2.0, 1.0]]}), on="v").height == 1


@pytest.mark.parametrize("values", [[1, 2], [0.5], [True], [{"a": "x"}], pl.Series([object()], dtype=pl.Object)])
def test_other_dtypes_are_refused(values):
    frame = pl.DataFrame({"v": values})
    with pytest.raises(sketch.SketchError, match="join_similar takes text, lists or minhash signatures, but 'v' is"):
        sketch.join_similar(frame.lazy(), on="v")
    with pytest.raises(sketch.SketchError, match="text_minhash takes text, but 'v' is"):
        frame.select(sketch.text_minhash("v"))
    if frame["v"].dtype != pl.Object:  # Polars refuses that itself.
        with pytest.raises(sketch.SketchError, match="cluster takes text, lists or minhash signatures, but 'v' is"):
            frame.select(sketch.cluster("v"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"words": 2, "chars": 3}, "words or chars, not both"),
        *(
            ({name: bad}, f"{name} must be a whole number from 1 to 256")
            for name in ("words", "chars")
            for bad in (0, -1, 257, 2.0, True)
        ),
        *(
            ({"threshold": bad}, "above 0 and at most 1")
            for bad in (0, -0.5, 1.01, 80, float("nan"), "0.8", None, True)
        ),
    ],
)
def test_a_bad_option_fails_at_once(options, cause):
    row_wise = sketch.bands if "threshold" in options else sketch.text_minhash
    for call in (sketch.cluster, row_wise, lambda on, **options: sketch.join_similar(DOCS.lazy(), on=on, **options)):
        with pytest.raises(sketch.SketchError, match=cause):
            call("text", **options)


def test_a_threshold_too_low_for_the_bands():
    small, large = (DOCS.with_columns(sketch.text_minhash("text", k=k)) for k in (4, 1024))
    for frame, threshold, least in [(DOCS, 0.035, 0.036), (LISTS, 0.01, 0.036), (small, 0.68, 0.684)]:
        with pytest.raises(sketch.SketchError, match=f"too low: .* only \\d+% of the pairs .* at least {least}"):
            sketch.join_similar(frame, on="text", threshold=threshold)
        assert sketch.join_similar(frame, on="text", threshold=least).height == 3
    with pytest.raises(sketch.SketchError, match="too low"):
        small.select(sketch.bands("text", threshold=0.5))
    assert large.select(sketch.cluster("text", threshold=0.01)).to_series().to_list() == [0, 1, 0, 0]


@pytest.mark.parametrize(
    ("frame", "other", "options", "cause"),
    [
        (DOCS, LISTS, {}, "cannot compare text with lists"),
        (LISTS, None, {"words": 2}, "words and chars apply to text"),
        (DOCS, OF_VALUES, {}, "signatures of plain values"),
        (SIGNED, LISTS, {}, "signatures of texts"),
        (SIGNED, OF_VALUES, {}, "their parameters must be equal"),
        (DOCS, SIGNED, {"chars": 5}, r"got chars=5, but the signatures are minhash\(k=128, words=5"),
        (DOCS.select(sketch.hll("text")), None, {}, "hll sketches cannot answer join_similar"),
        (DOCS, None, {"right_on": "text"}, "right_on names a column of the other frame"),
        (DOCS.with_columns(jaccard=1), None, {}, "has a column 'jaccard'"),
        (DOCS.with_columns(id_right=1), None, {}, "two columns 'id_right'"),
        (DOCS, None, {"suffix": ""}, "two columns"),
        (DOCS, None, {"suffix": None}, "suffix must be a str"),
        (DOCS, None, {"on": pl.all()}, "compares one column"),
        (DOCS, None, {"on": pl.col("text").unique()}, "a value for each of 4 rows"),
        (DOCS, DOCS.lazy(), {"on": "text", "right_on": pl.lit("q"), "how": "anti"}, "a value for each of 4 rows"),
        (DOCS, DOCS["text"], {}, "takes a Polars DataFrame or LazyFrame, got Series"),
        (DOCS[[0] * 100_000], None, {}, "4,999,950,000 rows, as up to 100,000 rows are equal; .* sketch.cluster"),
    ],
)
def test_joins_that_are_refused(frame, other, options, cause):
    with pytest.raises(sketch.SketchError, match=cause):
        sketch.join_similar(frame, other, **{"on": "text", **options})


@pytest.mark.parametrize("docs", [DOCS, SIGNED, LISTS])
def test_a_computed_key_of_a_semi_join_takes_one_scan(docs):
    scans = []
    other = docs.head(1).lazy().map_batches(lambda batch: scans.append(batch) or batch)
    key = pl.when(pl.col("id") > 0).then("text")
    assert sketch.join_similar(docs, other, on=key, how="semi")["id"].to_list() == [7, 9, 10]
    assert len(scans) == 1
    assert_frame_equal(sketch.join_similar(docs, docs.clear().lazy(), on=key, how="anti"), docs)


def test_in_flat_memory_signatures_merge_and_cluster_is_refused():
    merged = sketch.merge(sketch.text_minhash("text"))
    assert_frame_equal(sketch.group_by(DOCS.lazy()).agg(merged).collect(), DOCS.select(merged))
    with pytest.raises(sketch.SketchError):
        sketch.group_by(DOCS, "id").agg(sketch.cluster("text").max())
