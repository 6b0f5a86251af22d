"""The builder of signatures, which tell how alike two sets are."""

from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.expr.options import config
from polars_sketch.expr.shapes import builder
from polars_sketch.expr.typed import Columns, SketchExpr


def minhash(*columns: Columns, k: int = 128, seed: int = DEFAULT_SEED) -> SketchExpr:
    """Aggregate values into a MinHash signature, which measures how similar their set is to another.

    `jaccard`, `join_similar`, `cluster` and `bands` take signatures. For a signature of each text, use `text_minhash`.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    k
        From 1 to 16,384. The signature grows to 4 k bytes, and a Jaccard index J has an error of at most
        sqrt(J (1 - J) / k): 0.044 for the default. Between sets of up to k / 2 values it is exact.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.

    Examples
    --------
    >>> visits = pl.DataFrame({"web": [1, 2, 3], "app": [2, 3, 4]}).select(sketch.minhash())
    >>> visits.select(sketch.jaccard("web", "app")).item()
    0.5
    """
    return builder(columns, config("minhash", k, seed=seed))
