"""Rows to search, and the exact answers by brute force."""

import numpy as np
import polars as pl

import polars_sketch as sketch

_SCRIPTS = (
    "Han Hiragana Katakana Bopomofo Thai Lao Khmer Myanmar Tibetan Yi Tai_Le New_Tai_Lue Tai_Tham Tai_Viet Ahom "
    "Balinese Javanese Buginese Tangut Nushu Khitan_Small_Script"
)
# Unicode gives these no script, but they are used with kana or Han alone.
_MARKS = r"\u3006\u302a-\u302d\u3031-\u3035\u303c\u3099-\u309c\u30fc\uff70\uff9e\uff9f\U000e0100-\U000e01ef"
# For a character class of Polars' regular expressions. Two tone marks of Bopomofo are left out.
UNSPACED = "".join(rf"\p{{Script={name}}}" for name in _SCRIPTS.split()) + _MARKS + r"--\u02ea\u02eb"


def words_of(text):
    """The words of a search by default: each character of a script without spaces, and the runs of all others."""
    if text.isascii():
        return text.split()
    return pl.Series([text]).str.extract_all(rf"[{UNSPACED}]|[^\s[{UNSPACED}]]+").item().to_list()


def set_of(value, words=None, chars=None):
    if not isinstance(value, str):
        return set(value or ()) - {None}
    parts, length = (list(value), chars) if chars else (value.split(), words) if words else (words_of(value), 5)
    return {tuple(parts[at : at + length]) for at in range(max(len(parts) - length + 1, bool(parts)))}


def true_pairs(values, threshold, **options):
    """The Jaccard index of each pair of rows that reaches the threshold, with the earlier row first."""
    sets, numbers = [set_of(value, **options) for value in values], {}
    rows = [[numbers.setdefault(token, len(numbers)) for token in shingles] for shingles in sets]
    has = np.zeros((len(sets), len(numbers)), np.float32)
    for row, row_tokens in enumerate(rows):
        has[row, row_tokens] = 1
    shared, sizes = (has @ has.T).astype(np.float64), has.sum(axis=1, dtype=np.float64)
    shares = np.triu(shared / np.maximum(sizes[:, None] + sizes - shared, 1), 1)
    return {(int(a), int(b)): shares[a, b] for a, b in zip(*np.nonzero(shares >= threshold), strict=True)}


def found_pairs(values, others=None, **options):
    frames = [pl.DataFrame({"v": side}).with_row_index("row") for side in (values, others) if side is not None]
    rows = sketch.join_similar(*frames, on="v", **options).select("row", "row_right", "jaccard").rows()
    pairs = {(left, right): jaccard for left, right, jaccard in rows}
    assert sorted(pairs) == [row[:2] for row in rows], "each pair must come once, and in order"
    return pairs


def matched_rows(values, others, **options):
    """The left rows of a semi join. The anti join must have all the other rows."""
    left, right = pl.DataFrame({"v": values}).with_row_index("row"), pl.DataFrame({"v": others})
    semi, anti = (
        sketch.join_similar(left, right, on="v", how=how, **options)["row"].to_list() for how in ("semi", "anti")
    )
    assert anti == sorted(set(range(len(values))) - set(semi))
    return semi


def first_rows(pairs, count):
    """For each row, the first that the pairs connect it to."""
    firsts, (left, right) = np.arange(count), np.array(list(pairs), np.int64).reshape(-1, 2).T
    while (firsts[left] != firsts[right]).any():
        np.minimum.at(firsts, left, firsts[right])
        np.minimum.at(firsts, right, firsts[left])
    return firsts.tolist()


def edited_texts(count=600, seed=0, longest=120):
    """Families of texts that are edits of each other, among equal, short, empty and null ones."""
    random, texts = np.random.default_rng(seed), []
    for _ in range(count):
        words = [f"w{n}" for n in random.integers(0, 300, random.integers(1, longest))]
        if texts and random.random() < 0.8:
            words = list(texts[random.integers(len(texts))])
            for _ in range(random.integers(0, 3)):
                at = random.integers(len(words) + 1)
                words[at : at + random.integers(0, 3)] = [f"w{n}" for n in random.integers(0, 300, random.integers(3))]
        texts.append(words)
    texts = [" ".join(words) for words in texts] + [None, "", " ", "ok", "no", "hi!", "ok", None, ""]
    return [texts[at] for at in random.permutation(len(texts))]


def with_boilerplate(count, boilerplate, fewest, most, seed=0):
    """Lists that have all of some tokens, and from `fewest` to `most` others. Some are edits of an earlier one."""
    random, token_lists = np.random.default_rng(seed), []
    for _ in range(count):
        tokens = random.integers(boilerplate, boilerplate + 5000, random.integers(fewest, most + 1)).tolist()
        if token_lists and random.random() < 0.3:
            kept = token_lists[random.integers(len(token_lists))][: random.integers(most + 1)]
            tokens[: len(kept)] = kept
        token_lists.append(tokens)
    return [[*range(boilerplate), *tokens] for tokens in token_lists]
