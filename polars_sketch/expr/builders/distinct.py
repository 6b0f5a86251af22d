"""Builders of sketches that count distinct values."""

from typing import Literal

from polars_sketch.core.errors import SketchError
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.expr.options import config, second_input
from polars_sketch.expr.shapes import builder
from polars_sketch.expr.typed import Column, Columns, SketchExpr
from polars_sketch.stream.planning.arguments import to_expression


def hll(*columns: Columns, lg_k: int = 12) -> SketchExpr:
    """Aggregate values into a HyperLogLog sketch: the default choice for distinct counts.

    Nulls are skipped. The bytes are Apache DataSketches' HLL, which Spark reads.

    Parameters
    ----------
    *columns
        Names, expressions or selectors, each giving one `Binary` sketch. With no columns, every column except the keys
        is sketched. A `pl.struct` counts combinations.
    lg_k
        From 4 to 21. The sketch grows to about 2^lg_k / 2 bytes, with a relative standard error
        of 1.04 / sqrt(2^lg_k). The default gives 2 KB and 1.6%, and is exact up to 384 values.

    Examples
    --------
    >>> events = pl.DataFrame({"day": [1, 1, 2, 2], "user": ["ann", "bo", "bo", "cy"]})
    >>> daily = events.group_by("day").agg(sketch.hll("user"))
    >>> daily.select(sketch.merge("user").sketch.estimate()).item()
    3.0
    """
    return builder(columns, config("hll", lg_k))


def theta(*columns: Columns, lg_k: int = 12, seed: int = DEFAULT_SEED) -> SketchExpr:
    """Aggregate values into a Theta sketch: distinct counts with intersection and difference.

    Nulls are skipped. The bytes are Apache DataSketches' compact Theta, which Spark reads.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    lg_k
        From 4 to 26. The sketch keeps 2^lg_k hashes of 8 bytes and is exact up to that many
        values; then its error is 1 / sqrt(2^lg_k - 1). The default gives 32 KB and 1.6%.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine, and Spark reads only the
        default. The bytes hold just a 16-bit hash of the seed, so `info` gives null for any other seed.

    Examples
    --------
    >>> visits = pl.DataFrame({"web": [1, 2, 3], "app": [2, 3, 4]}).select(sketch.theta())
    >>> visits.select(sketch.intersection("web", "app").sketch.estimate()).item()
    2.0
    """
    return builder(columns, config("theta", lg_k, seed=seed))


def compact_count(*columns: Columns, lg_k: int = 11) -> SketchExpr:
    """Aggregate values into the smallest distinct counter: half of `hll`'s bytes for the same error.

    It is slower to merge than `hll`, and only this library reads it; `to_hll` converts it at any time.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    lg_k
        From 4 to 21. The sketch grows to about 0.6 * 2^lg_k bytes, with a relative standard error of
        0.65 / sqrt(2^lg_k). The default gives 1.3 KB and 1.4%, and is exact up to 192 values.

    Examples
    --------
    >>> users = pl.DataFrame({"user": range(100_000)}).select(sketch.compact_count("user"))
    >>> len(users.item()) < 1400, round(users.select(sketch.estimate("user")).item(), -4)
    (True, 100000.0)
    """
    return builder(columns, config("compact_count", lg_k))


def tuple_sketch(
    key: Columns, value: Column, *, mode: Literal["sum", "min", "max"] = "sum", lg_k: int = 12
) -> SketchExpr:
    """Aggregate keys into a Theta sketch that keeps a number with each, for `total` after any set operation.

    A row with a null key or value is skipped. The bytes are Apache DataSketches' Tuple sketch with doubles, which
    Spark reads. With fractions, the last digits of a sum depend on the order of the rows.

    Parameters
    ----------
    key
        The values to count: a name, an expression or a selector.
    value
        A column of numbers, which are kept as `Float64`.
    mode
        How the numbers of one key combine, here and in every later merge and intersection.
    lg_k
        From 4 to 26. The sketch keeps 2^lg_k keys of 17 bytes each, and has the same error as `theta`.

    Examples
    --------
    >>> orders = pl.DataFrame({"user": ["ann", "bo", "ann"], "spent": [5, 1, 2]})
    >>> spent = orders.select(sketch.tuple_sketch("user", "spent"))
    >>> spent.select(users=sketch.estimate("user"), spent=sketch.total("user")).row(0)
    (2.0, 8.0)
    """
    from polars_sketch.kinds.distinct.tuple_sketch import MODES  # Not at the top, where `hll` would import it too.

    if mode not in ("sum", "min", "max"):
        raise SketchError(f"mode must be 'sum', 'min' or 'max', got {mode!r}")
    return builder((key,), config("tuple_sketch", lg_k, MODES.index(mode)), second_input("value", to_expression(value)))


def pcsa(*columns: Columns, lg_k: int = 10, seed: int = DEFAULT_SEED) -> SketchExpr:
    """Aggregate values into a Probabilistic Counting sketch (Flajolet and Martin), for distinct counts.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    lg_k
        From 4 to 21. The sketch grows to 4 * 2^lg_k bytes, with an error of 0.78 / sqrt(2^lg_k).
        The default gives 4 KB and 2.4%.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed merge.

    Examples
    --------
    >>> pl.DataFrame({"user": [1, 2, 2]}).select(sketch.pcsa("user").sketch.estimate()).item()
    2.0
    """
    return builder(columns, config("pcsa", lg_k, seed=seed))


def loglog(*columns: Columns, lg_k: int = 12, seed: int = DEFAULT_SEED) -> SketchExpr:
    """Aggregate values into a LogLog sketch (Durand and Flajolet), for distinct counts.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    lg_k
        From 4 to 21. The sketch grows to 2^lg_k bytes, with an error of 1.30 / sqrt(2^lg_k).
        The default gives 4 KB and 2.0%.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.

    Examples
    --------
    >>> pl.DataFrame({"user": [1, 2, 2]}).select(sketch.loglog("user").sketch.estimate()).item()
    2.0
    """
    return builder(columns, config("loglog", lg_k, seed=seed))


def mincount(*columns: Columns, lg_k: int = 10, seed: int = DEFAULT_SEED) -> SketchExpr:
    """Aggregate values into a MinCount sketch (Lumbroso), for distinct counts and similarity.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    lg_k
        From 4 to 21. The sketch grows to 8 * 2^lg_k bytes, with an error of 1 / sqrt(2^lg_k - 2).
        The default gives 8 KB and 3.1%.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.

    Examples
    --------
    >>> visits = pl.DataFrame({"web": [1, 2, 3], "app": [2, 3, 4]}).select(sketch.mincount())
    >>> visits.select(sketch.jaccard("web", "app")).item()
    0.5
    """
    return builder(columns, config("mincount", lg_k, seed=seed))


def linear_count(*columns: Columns, bits: int = 65536, seed: int = DEFAULT_SEED) -> SketchExpr:
    """Aggregate values into a bitmap, for distinct counts whose range is known.

    The bitmap is full from about `bits * ln(bits)` values on. Its estimate and upper bound are
    then infinite.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    bits
        From 8 to 2^30. The default takes 8 KB, with an error below 0.6% up to 200,000 values.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.

    Examples
    --------
    >>> users = pl.DataFrame({"user": range(10_000)})
    >>> users.select(sketch.linear_count("user", bits=64).sketch.estimate()).item()
    inf
    """
    return builder(columns, config("linear_count", bits, seed=seed))


def recordinality(*columns: Columns, k: int = 256, seed: int = DEFAULT_SEED) -> SketchExpr:
    """Aggregate values into a Recordinality sketch, which counts distinct values by their k-records.

    The bytes depend on the order of the rows. Sketches that are merged in row order give the same bytes as a single
    pass.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    k
        From 1 to 2^22. For n values the sketch takes about 8 k (ln(n/k) + 1) bytes, with an error
        of about sqrt((ln(n/k) - 1) / k). It is exact below k values.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.

    Examples
    --------
    >>> pl.DataFrame({"user": [1, 2, 2]}).select(sketch.recordinality("user").sketch.estimate()).item()
    2.0
    """
    return builder(columns, config("recordinality", k, seed=seed))


def threshold(*columns: Columns, t: int, trials: int = 256, seed: int = DEFAULT_SEED) -> SketchExpr:
    """Aggregate values into a test of whether clearly more than `t` are distinct, read by `exceeds`.

    Its `estimate` is rough, and only useful from about t / 10 to 4 t values.

    Parameters
    ----------
    *columns
        Names, expressions or selectors. Each gives one sketch. By default, all columns except the keys.
    t
        From 1 to 2^48.
    trials
        From 1 to 65536, one bit each. The default is right over 99% of the time for at most t
        values and for at least 2 t; in between, either answer may come.
    seed
        The seed of the hash, from 0 to 2^32 - 1. Only sketches with the same seed combine.

    Examples
    --------
    >>> users = pl.DataFrame({"user": range(5000)})
    >>> users.select(sketch.threshold("user", t=1000).sketch.exceeds()).item()
    True
    """
    return builder(columns, config("threshold", trials, t, seed=seed))
