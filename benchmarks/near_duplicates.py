"""Clusters from raw text, beside rensa, fastsketchlsh and datasketch; and how `cluster` scales.

    python benchmarks/near_duplicates.py [FILE.parquet [COLUMN]]

With a file it compares on those texts only. Their column is "text" by default.
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import datasketch
import FastSketchLSH
import numpy as np
import polars as pl
import rensa
import texts
from common import in_new_process, ms, publish, race

import polars_sketch as sketch

COMPARED_TEXTS = 20_000
THRESHOLD, K, WORDS = 0.8, 128, 5
BANDS, WIDTH = 21, 6  # Ours at that threshold, so that all have the same recall.
LOG_LINES = "Log lines of three templates, with `chars=3, threshold=0.5`"
PREFIXED_LOG_LINES, PREFIX = "The same, with 40 shared characters", "[http-worker] com.example.shop.Checkout "
# Other texts use the defaults.
OPTIONS = {name: {"chars": 3, "threshold": 0.5} for name in (LOG_LINES, PREFIXED_LOG_LINES)}

PEAK_PROGRAM = r"""
import json, re, sys, polars as pl, polars_sketch as sketch
def resident(field): return 1024 * int(re.search(field + r":\s*(\d+)", open("/proc/self/status").read())[1])
docs = pl.read_ipc(open(sys.argv[1], "rb"))
query = sketch.cluster("text", **json.loads(sys.argv[2])).is_first_distinct()
docs.head(99).filter(query)  # This loads the code.
docs["text"].hash()  # And this the texts, in case the file is mapped.
open("/proc/self/clear_refs", "w").write("5")
before = resident("VmRSS")
docs.filter(query)
print(resident("VmHWM") - before)
"""


def shingled(column: pl.Series) -> list[list[str]]:
    """What the peers leave to Python. This is the fastest way that we found."""
    split = (text.split() for text in column.to_list())
    return [
        list(map(" ".join, zip(*(words[at:] for at in range(WORDS)), strict=False))) or [" ".join(words)]
        for words in split
    ]


def rensa_flags(column: pl.Series) -> np.ndarray:
    matrix = rensa.RMinHash.digest_matrix_from_token_sets(shingled(column), BANDS * WIDTH, 1)
    return np.array(rensa.RMinHashLSH(THRESHOLD, BANDS * WIDTH, BANDS).query_duplicate_flags_matrix_one_shot(matrix))


def fastsketchlsh_flags(column: pl.Series) -> np.ndarray:
    slots = FastSketchLSH.FastSimilaritySketch(K).batch(shingled(column))[:, : BANDS * WIDTH].copy()
    return FastSketchLSH.LSH(BANDS * WIDTH, BANDS).insert_and_query_duplicates(slots).astype(bool)


def datasketch_flags(column: pl.Series) -> np.ndarray:
    signatures = datasketch.MinHash.bulk(
        ([shingle.encode() for shingle in shingles] for shingles in shingled(column)), num_perm=K
    )
    index = datasketch.MinHashLSH(num_perm=K, params=(BANDS, WIDTH))
    with index.insertion_session() as inserter:
        for row, signature in enumerate(signatures):
            inserter.insert(row, signature, check_duplication=False)
    return np.array([len(index.query(signature)) > 1 for signature in signatures])


def our_flags(column: pl.Series) -> np.ndarray:
    return column.to_frame().select(sketch.cluster("text", threshold=THRESHOLD).is_duplicated()).to_series().to_numpy()


def compare_searches(column: pl.Series) -> list[list[str]]:
    """The peers only flag the rows that share a band with another. They check no pair, and form no clusters."""
    # At a far lower threshold the bands miss none of these pairs, and `jaccard` is exact.
    pairs = column.to_frame().with_row_index().sketch.join_similar(on="text", threshold=0.5)
    pairs = pairs.filter(pl.col("jaccard") >= THRESHOLD)
    has_twin = np.isin(np.arange(len(column)), np.concatenate([pairs["index"], pairs["index_right"]]))
    rivals = {
        "`cluster`": our_flags,
        "rensa": rensa_flags,
        "fastsketchlsh": fastsketchlsh_flags,
        "datasketch": datasketch_flags,
    }
    times, rows = race((partial(rival, column) for rival in rivals.values()), rounds=3, repeats=1), []
    for (name, rival), time in zip(rivals.items(), times, strict=True):
        flagged = rival(column)
        shares = f"{flagged[has_twin].mean():.1%}", f"{1 - has_twin[flagged].mean():.1%}"
        rows.append([name, ms(time) if rival is our_flags else f"{ms(time)} ({time / times[0]:.0f})", *shares])
    return rows


def bytes_a_row(column: pl.Series, options: dict[str, Any]) -> float:
    """The peak memory of dropping near-duplicates beyond that of the texts, in a new process (Linux)."""
    with tempfile.TemporaryDirectory() as folder:
        column.to_frame().write_ipc(path := Path(folder) / "texts.arrow")
        return int(in_new_process(PEAK_PROGRAM, path, json.dumps(options))) / len(column)


def signed_boilerplate(count: int) -> pl.Series:
    return texts.with_boilerplate(count, fewest=30, most=30).sketch.text_minhash()


def scaling() -> list[list[str]]:
    corpora = {
        "Ordinary": (texts.ordinary, 1_000_000),
        "One word apart in a template": (texts.one_word_apart, 100_000),
        "Boilerplate, pairs from 0.5 to 0.9": (partial(texts.with_boilerplate, fewest=7, most=63), 100_000),
        "Four edits anywhere in a template": (partial(texts.scattered_edits, edits=4), 50_000),
        "Signatures of boilerplate, pairs near 0.7": (signed_boilerplate, 30_000),
        LOG_LINES: (texts.log_lines, 500_000),
        PREFIXED_LOG_LINES: (partial(texts.log_lines, prefix=PREFIX), 100_000),
    }
    rows = []
    for name, (make, count) in corpora.items():
        large, options = make(count), OPTIONS.get(name, {})
        searches = [partial(column.sketch.cluster, **options) for column in (make(count // 10), large)]
        small_time, time = race(searches, rounds=2, repeats=1)
        kept = large.sketch.cluster(**options).n_unique()
        figures = ms(time), f"{time / small_time:.1f}", f"{bytes_a_row(large, options):.0f}"
        rows.append([name, f"{count:,}", f"{kept:,}", *figures])
    return rows


def main(path: str | None = None, name: str = "text") -> None:
    if path is None:
        column = texts.ordinary(COMPARED_TEXTS)
    else:
        column = pl.read_parquet(path, columns=[name]).to_series().alias("text")
        column = column.filter(column.str.strip_chars() != "")  # To the peers, empty texts are equal.
    publish("clusters", ["Search", "Time", "Rows found", "Rows wrongly flagged"], compare_searches(column))
    if path is None:
        header = ["Texts", "Rows", "Clusters", "Time", "Over a tenth", "Bytes a row"]
        publish("crowds", header, scaling())


if __name__ == "__main__":
    main(*sys.argv[1:])
