"""Builders of samples of distinct values."""

from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.expr.options import config, fraction, second_input
from polars_sketch.expr.shapes import builder
from polars_sketch.expr.typed import Column, Columns, SketchExpr
from polars_sketch.kinds.frequency.affirmative_sample import alpha_bits


def distinct_sample(
    *columns: Columns, k: int = 1024, seed: int = DEFAULT_SEED, weight: Column | None = None
) -> SketchExpr:
    """Aggregate a uniform sample of `k` distinct values, each with its exact count.

    A rare value is as likely to be in it as a common one. Read it with `items`, `mice`,
    `elephants`, `estimate` and `bounds`.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    k
        From 2 to 2^24. The distinct count has an error of 1 / sqrt(k - 1).
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> users = pl.DataFrame({"user": range(5000)}).select(sketch.distinct_sample("user", k=100))
    >>> users.select(sketch.items("user", pl.Int64).list.len()).item()
    100
    """
    return builder(columns, config("distinct_sample", k, seed=seed), second_input("weight", weight))


def adaptive_sample(
    *columns: Columns, k: int = 1024, seed: int = DEFAULT_SEED, weight: Column | None = None
) -> SketchExpr:
    """Aggregate a sample of about k/2 to `k` distinct values. Its sampling rate is a power of two.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    k
        From 2 to 2^24. The distinct count has an error of about 1.20 / sqrt(k).
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> words = pl.DataFrame({"word": ["to", "be", "or", "not", "to", "be"]})
    >>> words.select(sketch.adaptive_sample("word").sketch.mice(2)).item()
    2.0
    """
    return builder(columns, config("adaptive_sample", k, seed=seed), second_input("weight", weight))


def affirmative_sample(
    *columns: Columns, k: int = 100, alpha: float | None = None, seed: int = DEFAULT_SEED, weight: Column | None = None
) -> SketchExpr:
    """Aggregate a sample like `distinct_sample` that grows with the number n of distinct values.

    Its size depends on the order of the rows. A merge keeps what passes the stricter input's
    threshold: a valid sample, but not the one that a single pass gives.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    k
        From 2 to 2^24. The sample holds about k (ln(n/k) + 1) values.
    alpha
        Between 0 and 1. If given, the sample holds about k (n/k)^alpha values.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> users = pl.DataFrame({"user": range(10_000)}).select(sketch.affirmative_sample("user", alpha=0.5))
    >>> 800 < users.select(sketch.items("user", pl.Int64).list.len()).item() < 1200
    True
    """
    bits = 0 if alpha is None else alpha_bits(fraction("alpha", alpha))
    return builder(columns, config("affirmative_sample", k, bits, seed=seed), second_input("weight", weight))
