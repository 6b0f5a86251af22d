"""Builders of sketches that know how often values occur."""

from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.expr.options import config, second_input
from polars_sketch.expr.shapes import builder
from polars_sketch.expr.typed import Column, Columns, SketchExpr


def ams(*columns: Columns, variables: int = 1024, seed: int = DEFAULT_SEED) -> SketchExpr:
    """Aggregate a sample of positions (Alon, Matias and Szegedy), for any frequency `moment`.

    The bytes depend on the order of the rows, and two such sketches do not merge. An `Accumulator` can resume from a
    stored sketch.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    variables
        From 1 to 2^24, at 16 bytes each. The error falls as 1 / sqrt(variables), and it is exact
        up to that many rows.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine. It also draws the positions.

    Examples
    --------
    >>> letters = pl.DataFrame({"letter": list("abcbdacdabdcaab")})
    >>> letters.select(sketch.ams("letter").sketch.moment(5)).item()
    4635.0
    """
    return builder(columns, config("ams", variables, seed=seed))


def count_sketch(
    *columns: Columns, width: int = 4096, depth: int = 5, seed: int = DEFAULT_SEED, weight: Column | None = None
) -> SketchExpr:
    """Aggregate values into a count sketch, for `moment(2)`, `join_size` and `frequency`.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    width
        From 1 to 2^22. The second moment has an error of at most about sqrt(2 / width).
    depth
        From 1 to 32; each result is the median of this many estimates. The width * depth counters take 1 to 8 bytes
        each, and the sketch is exact up to a sixteenth as many distinct values.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> letters = pl.DataFrame({"letter": list("abcbdacdabdcaab")})
    >>> letters.select(sketch.count_sketch("letter").sketch.moment(2)).item()
    59.0
    """
    return builder(columns, config("count_sketch", width, depth, seed=seed), second_input("weight", weight))


def count_min(
    *columns: Columns, width: int = 4096, depth: int = 5, seed: int = DEFAULT_SEED, weight: Column | None = None
) -> SketchExpr:
    """Aggregate values into a count-min sketch, for a `frequency` that is never too low.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    width
        From 1 to 2^22. Among N rows, a frequency is too high by at most e N / width, with probability 1 - e^-depth.
    depth
        From 1 to 32. The width * depth counters take 1 to 8 bytes each, and the sketch is exact up to a sixteenth as
        many distinct values.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> letters = pl.DataFrame({"letter": list("abcbdacdabdcaab")})
    >>> letters.select(sketch.count_min("letter").sketch.frequency("a")).item()
    5.0
    """
    return builder(columns, config("count_min", width, depth, seed=seed), second_input("weight", weight))


def frequent_items(
    *columns: Columns, k: int = 1024, seed: int = DEFAULT_SEED, weight: Column | None = None
) -> SketchExpr:
    """Aggregate values into a sketch of the most frequent values, with at most `k` counters.

    `k` is the capacity, and must be far above the number of top values that you want. For the top ten, use
    `approx_top_k`, or the default `k` and `items(limit=10)`. The counts that `items` lists have hard bounds (Misra and
    Gries).

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    k
        From 1 to 2^24. Among N rows, every value that occurs more than N / (k + 1) times is
        listed, and its bounds are at most that far apart, after any merges too.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> letters = pl.DataFrame({"letter": list("abcbdacdabdcaab")})
    >>> letters.select(sketch.frequent_items("letter").sketch.items().list.first()).item()
    {'value': 'a', 'count': 5, 'lower': 5, 'upper': 5}
    """
    return builder(columns, config("frequent_items", k, seed=seed), second_input("weight", weight))


def exact(*columns: Columns, seed: int = DEFAULT_SEED, weight: Column | None = None) -> SketchExpr:
    """Aggregate every distinct value with its count, to answer the other kinds' queries exactly.

    Each distinct value takes its own size plus about 4 bytes.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine. It decides only the order in
        which values are stored.
    weight
        A column of whole numbers from 0: each row counts that many times. A null skips the row.

    Examples
    --------
    >>> counts = pl.DataFrame({"n": [1, 34, 2, 2, 2, 3]}).select(sketch.exact("n"))
    >>> counts.select(distinct=sketch.estimate("n"), twos=sketch.frequency("n", 2)).row(0)
    (4.0, 3.0)
    """
    return builder(columns, config("exact", 0, seed=seed), second_input("weight", weight))
