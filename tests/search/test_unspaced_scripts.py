"""Text in scripts without spaces: its words in a search, and the warning where signatures cannot have those words."""

import warnings

import numpy as np
import polars as pl
import pytest
from similar_rows import UNSPACED, edited_texts, first_rows, found_pairs, set_of, true_pairs, words_of

import polars_sketch as sketch
from polars_sketch.expr.similar import inputs
from polars_sketch.search.set_summaries import summarize_sets

CHINESE = "".join(chr(0x4E00 + 7 * at) for at in range(400))
DOCS = pl.DataFrame({"text": [CHINESE, CHINESE[::-1], CHINESE[:-1] + "好"]})
ENGINES = ["in-memory", "streaming"]


def shingle_counts(texts):
    """The number of distinct shingles that a search by default finds in each text."""
    sets = inputs.sets_in([pl.Series(texts)], inputs.NOT_GIVEN, "cluster")
    return summarize_sets(sets, np.zeros(len(sets), np.int64), 1.0, lambda: None).summary_arrays.sizes


def warnings_of(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(warning.message) for warning in caught if warning.category is sketch.SketchWarning]


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(DOCS["text"])], ids=["str", "cat", "enum"])
@pytest.mark.parametrize("engine", ENGINES)
def test_chinese_texts_that_differ_in_the_last_character_are_a_pair(dtype, engine):
    docs = DOCS.cast(dtype).with_row_index("row")
    for frame in (docs, docs.lazy()):
        for joined in (frame.sketch.join_similar(on="text"), frame.head(1).sketch.join_similar(docs[1:], on="text")):
            pairs = joined.lazy().select("row", "row_right", "jaccard").collect(engine=engine)
            assert pairs.rows() == [(0, 2, 395 / 397)]
    assert docs.lazy().select(sketch.cluster("text")).collect(engine=engine)["text"].to_list() == [0, 1, 0]
    sites = pl.concat([docs.with_columns(site=site) for site in (1, 2)]).lazy()
    assert sites.select(sketch.cluster("text").over("site")).collect(engine=engine)["text"].to_list() == [0, 1, 0] * 2


def test_an_explicit_number_of_words_splits_at_white_space_only():
    assert found_pairs(DOCS["text"], words=5, threshold=0.1) == {}
    assert DOCS["text"].sketch.cluster(words=5).to_list() == [0, 1, 2]


def test_every_character_is_a_word_only_if_its_script_has_no_spaces():
    characters = pl.Series([chr(code) for code in range(0x110000) if not 0xD800 <= code < 0xE000])
    characters = characters.filter(characters.str.contains(r"[^\p{Unassigned}\p{Private_Use}\p{White_Space}]"))
    # Seven words make three shingles, and five make one.
    counts = shingle_counts("a b c d e" + characters + "f")
    expected = np.where(characters.str.contains(f"[{UNSPACED}]"), 3, 1)
    assert [f"{ord(character):X}" for character in characters.filter(counts != expected)] == []
    assert 100_000 < (counts == 3).sum() < len(counts) - 40_000


def test_a_character_at_every_place_in_a_block_and_at_the_end():
    texts = [
        "a" * size + middle + end
        for size in range(131)
        for middle in ("漢", "ก", "𠀀", "ក字", "한", "漢\u3000", "\u3000漢")
        for end in ("", "b", " b", "。")
    ]
    texts = ["1 2 3 4 5 " + text for text in texts]
    spaced = [" ".join(words) for words in map(words_of, texts)]
    found = found_pairs(texts, spaced, threshold=1)
    assert all((row, row) in found for row in range(len(texts)))
    assert shingle_counts(texts).tolist() == [len(text.split()) - 4 for text in spaced]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("我用iPhone15拍了3张照片", "我 用 iPhone15 拍 了 3 张 照 片"),
        ("他说：“好。”OK，Go！", "他 说 ：“ 好 。”OK，Go！"),  # noqa: RUF001
        ("サーバーAはｶﾞｽ", "サ ー バ ー A は ｶ ﾞ ｽ"),
        ("か\u3099x葛\U000e0100y字\ufe00e\u0301", "か \u3099 x 葛 \U000e0100 y 字 \ufe00e\u0301"),
        ("ที่นี่฿100", "ท ี ่ น ี ่ ฿100"),
        ("한국어와漢字", "한국어와 漢 字"),
        ("a漢" * 40 + "a", "a 漢 " * 40 + "a"),  # As many words as so many bytes can hold.
    ],
)
def test_the_words_of_mixed_text(text, words):
    assert words_of(text) == words.split()
    assert found_pairs([text], [words], threshold=1) == {(0, 0): 1}
    assert shingle_counts([f"1 2 3 4 {text}"]).item() == len(set_of(f"1 2 3 4 {words}", words=5))


@pytest.mark.parametrize("threshold", [0.3, 0.8])
def test_pairs_of_mixed_texts_are_exact_and_nearly_all_found(threshold):
    pieces = [*"漢字𠀀かカｶーㄅก่ລកမཀꀀᥐ한é😀、。 \n\u3000\u0301", "abc", "42", "हिन्दी"]
    texts = [
        text and "".join(pieces[sum(map(ord, word)) * len(word) % len(pieces)] for word in text.split())
        for text in edited_texts(400)
    ]
    true, found = true_pairs(texts, threshold), found_pairs(texts, threshold=threshold)
    assert found.items() <= true.items()
    assert len(found) >= 0.99 * len(true) > 100
    assert pl.Series(texts).sketch.cluster(threshold=threshold).to_list() == first_rows(found, len(texts))


def test_other_scripts_have_the_same_pairs_as_with_five_words():
    letters = str.maketrans("w0123456789", "한é😀、฿हაệሀж・")
    texts = [text and text.translate(letters) for text in edited_texts(300)]
    assert found_pairs(texts, threshold=0.5) == found_pairs(texts, threshold=0.5, words=5) != {}


SIGNING = {
    "select": lambda signature: DOCS.select(signature),
    "categorical": lambda signature: DOCS.cast(pl.Categorical).select(signature),
    "lazy": lambda signature: DOCS.lazy().select(signature).collect(engine="in-memory"),
    "streaming": lambda signature: DOCS.lazy().select(signature).collect(engine="streaming"),
    "group_by": lambda signature: sketch.group_by(DOCS).agg(sketch.merge(signature)),
    "lazy group_by": lambda signature: sketch.group_by(DOCS.lazy()).agg(sketch.merge(signature)).collect(),
}


@pytest.mark.parametrize("name", SIGNING)
def test_the_default_of_text_minhash_warns_and_keeps_its_bytes(name):
    sign = SIGNING[name]
    with pytest.warns(sketch.SketchWarning, match="has text in a script without spaces.* chars=5"):
        by_default = sign(sketch.text_minhash("text"))
    with warnings.catch_warnings(action="error", category=sketch.SketchWarning):
        assert sign(sketch.text_minhash("text", words=5)).equals(by_default)
        assert not sign(sketch.text_minhash("text", chars=5)).equals(by_default)
        with pytest.raises(sketch.SketchWarning):
            sign(sketch.text_minhash("text"))


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("The sign 水 means water", False),
        ("東京大学 and 京都大学 and 大阪大学", False),
        ("東京大学\u3000京都大学", False),
        ("대한민국의수도는서울이다", False),
        ("今天天气好", True),
        ("He wrote สวัสดี and left", True),
        ("第1章、第2节、完", True),
    ],
)
def test_the_warning_needs_five_such_characters_in_one_word(text, warns):
    for padding in range(0, 70, 3):
        texts = pl.Series([None, "", "plain", "a" * padding + text])
        assert len(warnings_of(texts.sketch.text_minhash)) == warns


def test_the_warning_looks_across_blocks_and_at_every_row():
    assert warnings_of(pl.Series(["一二三" + "a" * 200 + "四五"]).sketch.text_minhash)
    assert not warnings_of(pl.Series(["一二三" + "a" * 100 + " " + "a" * 100 + "四五"]).sketch.text_minhash)
    assert len(warnings_of(pl.Series(["plain"] * 20_000 + [CHINESE]).sketch.text_minhash)) == 1


def test_text_against_signatures_keeps_their_shingles_and_warns():
    signatures = DOCS["text"].sketch.text_minhash(words=5)
    equal_rows = {(row, row): 1 for row in range(3)}
    for sides in [(DOCS["text"], signatures), (signatures, DOCS["text"])]:
        with pytest.warns(sketch.SketchWarning, match=r"'v' has text in a script without spaces.* chars=5"):
            assert found_pairs(*sides) == equal_rows
    with warnings.catch_warnings(action="error", category=sketch.SketchWarning):
        assert found_pairs(DOCS["text"], signatures, words=5) == equal_rows
        assert found_pairs(DOCS["text"], DOCS["text"].sketch.text_minhash(words=2)) == equal_rows
        assert (0, 2) in found_pairs(DOCS["text"], DOCS["text"].sketch.text_minhash(chars=5))
