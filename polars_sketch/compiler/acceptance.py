"""Checks a new library before it goes into a wheel: `python -m polars_sketch.compiler.acceptance LEVEL`."""

import hashlib
import sys

import polars as pl

import polars_sketch as sketch
from polars_sketch.compiler.all_kernels import all_kernels
from polars_sketch.core import native
from polars_sketch.core.library import open_library

# Together, these builders use every hash function and vector operation. Each is paired with its expected `_digest`.
_PINNED = [
    (sketch.hll("number", lg_k=8), "43994a8459f58eda"),
    (sketch.hll("text", lg_k=8), "2c992798c4b87ebc"),
    (sketch.theta("text", lg_k=5), "a4a01cfc638af9f8"),
    (sketch.compact_count("number", lg_k=8), "41b69692da5ce629"),
    (sketch.exact("text"), "38919a33f253b17b"),
    (sketch.exp_histogram("number"), "8ca23dcedc76ac50"),
    (sketch.bloom("text", capacity=500), "01d947c835641ca6"),
    (sketch.bigquery_hll("text", lg_k=10), "e62c2e10f67da57d"),
    (sketch.redis_hll("number"), "50253309a3aec450"),
    (sketch.merge(sketch.text_minhash("text", words=2)), "e7cf05705af28d18"),
]


def _digest(builder: pl.Expr) -> str:
    """Build sketches for three groups, merge them, and return the start of the SHA-256 of all four."""
    number = pl.int_range(3000, dtype=pl.Int64)
    rows = pl.select(key=number % 3, number=number * number, text=pl.format("a value {}", number * number))
    stored = sketch.group_by(rows, "key").agg(stored=builder)
    return hashlib.sha256(b"".join([*stored["stored"], stored.select(sketch.merge("stored")).item()])).hexdigest()[:16]


def main(level: str) -> None:
    if isinstance(library := open_library(), str):
        sys.exit(f"The new package is unusable: {library}")
    if not library.matches_all_source():
        sys.exit("The source has changed during the build")
    symbols = library.symbols
    if missing_kernels := [name for name in all_kernels() if not hasattr(symbols, native.symbol_of(name, level))]:
        sys.exit(f"The new library lacks {', '.join(missing_kernels)}")
    if not native.library_in_use() or native.level() != level:
        sys.exit(f"The new library is not the one in use at level {level}")
    if wrong_rows := [row for row, (builder, pinned) in enumerate(_PINNED) if _digest(builder) != pinned]:
        sys.exit(f"At level {level} the new library gives other bytes than are pinned in {__file__}, rows {wrong_rows}")


if __name__ == "__main__":
    main(sys.argv[1])
