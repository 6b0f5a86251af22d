"""Signatures beside docs/formats.md, written out again in plain Python, and their error beside theory."""

import math
import re
import struct

import mmh3
import numpy as np
import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import ask, ask_pair, build, column, merged, resealed

import polars_sketch as sketch

GOLDEN, MASK = 0x9E3779B97F4A7C15, 2**64 - 1
SPACES = "\t\n\v\f\r \x85\xa0\u1680" + "".join(map(chr, range(0x2000, 0x200B))) + "\u2028\u2029\u202f\u205f\u3000"


def mix(x, i):
    x = (x + (i + 1) * GOLDEN) & MASK
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        x = (x ^ x >> 33) * factor & MASK
    return x ^ x >> 33


def slots_of(hashes, k):
    least = [math.inf] * k
    for i in range(2 * k):
        for x in (h * (mix(0, i) | 1) & MASK for h in hashes):
            slot = (x >> 32) * k >> 32 if i < k else i - k
            least[slot] = min(least[slot], i << 48 | x % 2**48 | 1)
    cuts = [max(value.bit_length() - 24, 0) for value in least]
    return struct.pack(f"<{k}f", *((value >> cut << cut) / 2**48 for value, cut in zip(least, cuts, strict=True)))


def body_of(hashes, k):
    return struct.pack(f"<{len(hashes)}q", *sorted(hashes)) if len(hashes) <= k // 2 else slots_of(hashes, k)


def shingle_hashes(text, words=None, chars=None, seed=9001):
    parts, found = [], set()
    for word in (word.encode() for word in re.findall(f"[^{SPACES}]+", text)) if words else ():
        parts.append(mix(seed, 0))
        for at in range(0, len(word), 8):
            parts[-1] = mix(parts[-1] ^ int.from_bytes(word[at : at + 8], "little"), len(word))
    if chars:
        parts = [mix(mix(seed, 0) ^ int.from_bytes(character.encode(), "big"), 0) for character in text]
    length = min(words or chars, len(parts))
    for start in range(len(parts) - length + bool(parts)):
        p = sum(part * GOLDEN**power for power, part in enumerate(reversed(parts[start : start + length]))) & MASK
        found.add((p ^ p >> 32) >> 1)
    return found


@pytest.mark.parametrize(("k", "n"), [(1, 1), (2, 1), (2, 2), (7, 4), (50, 25), (50, 26), (128, 65), (128, 600)])
def test_the_bytes_are_as_the_manual_says(k, n):
    hashes = {mmh3.hash64(struct.pack("<q", value), 5, signed=False)[0] >> 1 for value in range(n)}
    stored = build(sketch.minhash, [*range(n), None, 0], k=k, seed=5)
    assert stored[32:] == body_of(hashes, k)


# Beside all white space: its neighbours, what only Python takes for it, and characters of each size.
@given(
    text=st.text(
        SPACES + "\0\x08\x0e\x1c!\x84\xa1\xe9\u167f\u180e\u200b\u2027\u3001漢😀" + "abcdefgh" * 5, max_size=150
    ),
    padding=st.integers(0, 70),
    size=st.integers(1, 6),
    unit=st.sampled_from(["words", "chars"]),
    k=st.sampled_from([8, 1000]),
)
@example(text="eight888 nine99999 sixteen_sixteen_ x", padding=0, size=2, unit="words", k=1000)
def test_the_shingles_are_as_the_manual_says(text, padding, size, unit, k):
    text = "a" * padding + text
    stored = build(sketch.text_minhash, [text], k=k, seed=2**32 - 1, **{unit: size})
    assert stored[32:] == body_of(shingle_hashes(text, seed=2**32 - 1, **{unit: size}), k)


def test_every_character_parts_words_only_if_unicode_calls_it_white_space():
    characters = pl.Series("c", [chr(code) for code in range(0x11000) if not 0xD800 <= code < 0xE000]).to_frame()
    signed = characters.with_columns(s=sketch.text_minhash("a" + pl.col("c") + "b", words=1))
    parting = signed.filter(pl.col("s").bin.size() == 32 + 16)["c"]
    assert "".join(parting) == "".join(characters.filter(pl.col("c").str.contains(r"\p{White_Space}"))["c"]) == SPACES


def test_white_space_at_every_place_in_a_block_and_at_the_end():
    texts = ["a" * size + space + end for size in range(1, 131) for space in " \xa0\u3000" for end in ("", "b")]
    found = pl.Series(texts).sketch.text_minhash(words=1)
    assert [result[32:] for result in found] == [body_of(shingle_hashes(text, words=1), 128) for text in texts]


@pytest.mark.parametrize(
    ("threshold", "bands", "width"), [(0.5, 42, 3), (0.7, 32, 4), (0.8, 21, 6), (0.9, 12, 10), (1, 1, 128)]
)
@pytest.mark.parametrize("n", [1, 3, 7, 64, 65])
def test_the_keys_of_bands_are_as_the_manual_says(threshold, bands, width, n):
    text = " ".join(map(str, range(n)))
    slots = slots_of(shingle_hashes(text, words=1), 128)
    parts = (slots[4 * width * band : 4 * width * (band + 1)] for band in range(bands))
    expected = [band << 49 | mmh3.hash64(part, band, signed=False)[0] >> 15 for band, part in enumerate(parts)]
    signed = column([build(sketch.text_minhash, [text], words=1), None, build(sketch.text_minhash, [" "], words=1)])
    keys = signed.select(sketch.bands("s", threshold=threshold)).to_series()
    assert (keys.dtype, keys.to_list()) == (pl.List(pl.UInt64), [expected, None, []])


PINNED_TEXT = "Ferries leave the  south pier\u3000every twenty minutes, uninterruptedly, until 午夜 😀"
PINNED_SIGNATURES = [
    (
        {"words": 9, "k": 8},
        "504c534b011b0000a025839e4000000008000000292300000900000000000000"
        "f0acf1d7909a0f0bd353725ad8db1c68f95b20725f288c74a5a03838f3cbf279",
        [
            0x16FDF4019DC34,
            0x3FF692B796034,
            0x55A0B2A274421,
            0x683614E04B30A,
            0x9C7A088ACAAE0,
            0xA536B289A6CCE,
            0xD9A4861746B03,
            0xFC7E9C26F3A3D,
        ],
    ),
    (
        {"chars": 3, "k": 8},
        "504c534b011b0100823a2312400000000800000029230000fdffffffffffffff"
        "5874673d8345b13e7c78423d2eab393e85bf193df94e5b3cfa41153b36dd073e",
        [
            0x1DB8A688BB0BB,
            0x3C08779A31BE2,
            0x5D173C31213CB,
            0x64CABF8902923,
            0x82421A0E97CDA,
            0xA50757F99B918,
            0xCE4A1963BCDE8,
            0xFF86AB24080E7,
        ],
    ),
]


@pytest.mark.parametrize(("options", "stored", "keys"), PINNED_SIGNATURES, ids=["words", "chars"])
def test_stored_signatures_of_texts_and_their_keys(options, stored, keys):
    """Users store these. Never edit them."""
    stored = bytes.fromhex(stored)
    assert build(sketch.text_minhash, [PINNED_TEXT], **options) == stored
    assert ask(sketch.bands, stored) == keys
    assert options.items() <= ask(sketch.info, stored).items()
    assert sketch.join_similar(pl.DataFrame({"s": [PINNED_TEXT]}), column([stored]), on="s")["jaccard"].item() == 1


def estimates(shared, only_left, only_right, k, count):
    """The Jaccard indexes of `count` pairs of sets, none of which shares a value with another pair."""
    size = shared + only_left + only_right
    start = pl.int_range(count, dtype=pl.Int64) * size
    sides = {"a": pl.int_ranges(start, start + only_left + shared), "b": pl.int_ranges(start + only_left, start + size)}
    signed = pl.select(**sides).select(pl.all().list.agg(sketch.minhash(pl.element(), k=k)))
    return signed.select(sketch.jaccard("a", "b")).to_series().to_numpy()


def assert_as_in_theory(found, jaccard, k):
    """Both to four standard errors. The variance of a squared error is at most that of a binomial's."""
    variance, count = jaccard * (1 - jaccard) / k, len(found)
    assert abs(found.mean() - jaccard) < 4 * math.sqrt(variance / count)
    assert np.mean((found - jaccard) ** 2) < variance * (1 + 4 * math.sqrt((2 + 1 / (k * k * variance)) / count))


@pytest.mark.parametrize(
    ("shared", "only_left", "only_right", "k"),
    [(2, 1, 1, 4), (1, 2, 2, 1), (3, 0, 97, 128), (60, 0, 15, 128), (80, 10, 10, 128), (500, 900, 100, 100)],
)
def test_jaccard_is_unbiased_and_within_its_error(shared, only_left, only_right, k):
    found = estimates(shared, only_left, only_right, k, 3000)
    assert found.std() > 0
    assert_as_in_theory(found, shared / (shared + only_left + only_right), k)


def test_small_sets_are_exact():
    assert set(estimates(2, 1, 1, 128, 100)) == {0.5}
    assert set(estimates(63, 1, 1, 128, 100)) == {63 / 65}


@pytest.mark.parametrize("options", [{"words": 2}, {"chars": 9}])
def test_shingles_of_few_words_are_as_good_as_random(options):
    """All pairs of a few words are the worst for a polynomial hash, as the sums of many of them are equal."""
    texts = [" ".join(f"w{a:02} w{b:02}" for a in firsts for b in range(30)) for firsts in (range(8), range(3, 11))]
    left, right = (shingle_hashes(text, **options) for text in texts)
    signed = pl.DataFrame({"s": texts}).select(
        sketch.text_minhash("s", seed=seed, **options).alias(str(seed)) for seed in range(1000)
    )
    found = signed.transpose().select(sketch.jaccard("column_0", "column_1")).to_series().to_numpy()
    assert_as_in_theory(found, len(left & right) / len(left | right), 128)


@pytest.mark.slow
@pytest.mark.newest_polars
def test_sets_of_30_million_values():
    values, found, apart = pl.select(v=pl.int_range(10_000_000, dtype=pl.Int64)), [], []
    for seed in range(40):
        parts = values.select(sketch.minhash(pl.col("v") + at * 10**7, seed=seed).alias(str(at)) for at in range(4))
        parts = parts.row(0)
        found.append(ask_pair(sketch.jaccard, merged(parts[:3]), merged(parts[1:])))
        apart.append(ask_pair(sketch.jaccard, merged(parts[:2]), merged(parts[2:])))
    assert_as_in_theory(np.array(found), 0.5, 128)
    assert not any(apart)


def test_empty_signatures_and_nulls():
    texts = pl.DataFrame({"a": ["", " \n", "ok", "ok", None], "b": ["", "ok", "no", " ok ", "ok"]})
    signed = texts.select(sketch.text_minhash(pl.all()))
    assert signed.select(sketch.jaccard("a", "b")).to_series().to_list() == [1, 0, 0, 1, None]


def test_signatures_of_texts_merge_and_say_what_they_are():
    halves = pl.Series([" ".join(map(str, numbers)) for numbers in (range(70), range(68, 99))])
    whole = build(sketch.text_minhash, [" ".join(map(str, range(99)))], words=3)
    assert merged(halves.sketch.text_minhash(words=3)) == whole
    assert ask(sketch.summary, whole) == "minhash(k=128, words=3), 544 bytes"
    for stored, options in [(build(sketch.text_minhash, ["a"]), (5, None)), (build(sketch.minhash, [1]), (None, None))]:
        assert (ask(sketch.info, stored)["words"], ask(sketch.info, stored)["chars"]) == options


@pytest.mark.parametrize("options", [{"words": 4}, {"chars": 5}, {"k": 64}, {"seed": 1}, None])
def test_signatures_of_other_options_do_not_compare(options):
    other = build(sketch.text_minhash, ["a"], **options) if options else build(sketch.minhash, ["a"])
    pair = column([build(sketch.text_minhash, ["a"]), other])
    for query in (
        sketch.jaccard("s", pl.col("s").reverse()),
        sketch.merge("s"),
        sketch.cluster("s"),
        sketch.bands("s"),
    ):
        with pytest.raises(sketch.SketchError, match=r"combine minhash\(k=128, words=5, seed=9001\) with minhash\("):
            pair.select(query)


@pytest.mark.parametrize("value", [0.0, 2.0**-49, 16.0, -1.0, math.inf, math.nan])
def test_a_slot_that_no_round_gives_is_damage(value):
    """With such a slot, a merge would go on for ever."""
    stored = build(sketch.minhash, range(99), k=8)
    assert ask(sketch.is_valid, resealed(stored[:-4] + struct.pack("<f", 15.99)))
    assert not ask(sketch.is_valid, resealed(stored[:-4] + struct.pack("<f", value)))


def test_every_way_to_hold_text_gives_the_same_signatures():
    texts = pl.Series("t", ["a b c", None, "", "a long text that lies outside its view " * 9] * 500)
    expected = texts.sketch.text_minhash()
    for dtype in (pl.Categorical, pl.Enum(texts.unique().drop_nulls())):
        assert texts.cast(dtype).sketch.text_minhash().equals(expected)
    assert pl.concat([texts[:7], texts[7:]])[3:].sketch.text_minhash().equals(expected[3:])
    assert pl.Series([None]).sketch.text_minhash().to_list() == [None]
    assert texts.clear().sketch.text_minhash().dtype == pl.Binary


def test_signatures_stream_from_file_to_file(tmp_path, monkeypatch):
    from polars_sketch.expr.similar import expressions

    texts = pl.select(text=pl.format("text number {}", pl.int_range(400_000)))
    texts.write_parquet(tmp_path / "texts.parquet", row_group_size=20_000)
    batches, sign = [], expressions.text_signatures
    monkeypatch.setattr(
        expressions,
        "text_signatures",
        lambda texts_in_batch, *rest: batches.append(len(texts_in_batch)) or sign(texts_in_batch, *rest),
    )
    pl.scan_parquet(tmp_path / "texts.parquet").select(sketch.text_minhash("text")).sink_parquet(tmp_path / "signed")
    assert max(batches) <= len(texts) / 2
    assert pl.read_parquet(tmp_path / "signed").equals(texts.select(sketch.text_minhash("text")))
