"""`pl.col(...).sketch`: every function as a method."""

from collections.abc import Sequence
from typing import Any, Literal

import polars as pl

import polars_sketch as sketch
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.expr.method_help import with_help_of_functions
from polars_sketch.expr.typed import Column, Columns, SketchExpr


@pl.api.register_expr_namespace("sketch")
@with_help_of_functions
class ExprNamespace:
    """The functions of `polars_sketch` as methods. This expression takes the place of a function's first argument."""

    def __init__(self, expr: pl.Expr) -> None:
        self._expr = expr

    def hll(self, *, lg_k: int = 12) -> SketchExpr:
        """Aggregate values into a HyperLogLog sketch: the default choice for distinct counts."""
        return sketch.hll(self._expr, lg_k=lg_k)

    def theta(self, *, lg_k: int = 12, seed: int = DEFAULT_SEED) -> SketchExpr:
        """Aggregate values into a Theta sketch: distinct counts with intersection and difference."""
        return sketch.theta(self._expr, lg_k=lg_k, seed=seed)

    def compact_count(self, *, lg_k: int = 11) -> SketchExpr:
        """Aggregate values into the smallest distinct counter: half of `hll`'s bytes for the same error."""
        return sketch.compact_count(self._expr, lg_k=lg_k)

    def tuple_sketch(self, value: Column, *, mode: Literal["sum", "min", "max"] = "sum", lg_k: int = 12) -> SketchExpr:
        """Aggregate keys into a Theta sketch that keeps a number with each, for `total` after any set operation."""
        return sketch.tuple_sketch(self._expr, value, mode=mode, lg_k=lg_k)

    def pcsa(self, *, lg_k: int = 10, seed: int = DEFAULT_SEED) -> SketchExpr:
        """Aggregate values into a Probabilistic Counting sketch (Flajolet and Martin), for distinct counts."""
        return sketch.pcsa(self._expr, lg_k=lg_k, seed=seed)

    def loglog(self, *, lg_k: int = 12, seed: int = DEFAULT_SEED) -> SketchExpr:
        """Aggregate values into a LogLog sketch (Durand and Flajolet), for distinct counts."""
        return sketch.loglog(self._expr, lg_k=lg_k, seed=seed)

    def mincount(self, *, lg_k: int = 10, seed: int = DEFAULT_SEED) -> SketchExpr:
        """Aggregate values into a MinCount sketch (Lumbroso), for distinct counts and similarity."""
        return sketch.mincount(self._expr, lg_k=lg_k, seed=seed)

    def minhash(self, *, k: int = 128, seed: int = DEFAULT_SEED) -> SketchExpr:
        """Aggregate values into a MinHash signature, which measures how similar their set is to another."""
        return sketch.minhash(self._expr, k=k, seed=seed)

    def linear_count(self, *, bits: int = 65536, seed: int = DEFAULT_SEED) -> SketchExpr:
        """Aggregate values into a bitmap, for distinct counts whose range is known."""
        return sketch.linear_count(self._expr, bits=bits, seed=seed)

    def recordinality(self, *, k: int = 256, seed: int = DEFAULT_SEED) -> SketchExpr:
        """Aggregate values into a Recordinality sketch, which counts distinct values by their k-records."""
        return sketch.recordinality(self._expr, k=k, seed=seed)

    def threshold(self, *, t: int, trials: int = 256, seed: int = DEFAULT_SEED) -> SketchExpr:
        """Aggregate values into a test of whether clearly more than `t` are distinct, read by `exceeds`."""
        return sketch.threshold(self._expr, t=t, trials=trials, seed=seed)

    def ams(self, *, variables: int = 1024, seed: int = DEFAULT_SEED) -> SketchExpr:
        """Aggregate a sample of positions (Alon, Matias and Szegedy), for any frequency `moment`."""
        return sketch.ams(self._expr, variables=variables, seed=seed)

    def count_sketch(
        self, *, width: int = 4096, depth: int = 5, seed: int = DEFAULT_SEED, weight: Column | None = None
    ) -> SketchExpr:
        """Aggregate values into a count sketch, for `moment(2)`, `join_size` and `frequency`."""
        return sketch.count_sketch(self._expr, width=width, depth=depth, seed=seed, weight=weight)

    def count_min(
        self, *, width: int = 4096, depth: int = 5, seed: int = DEFAULT_SEED, weight: Column | None = None
    ) -> SketchExpr:
        """Aggregate values into a count-min sketch, for a `frequency` that is never too low."""
        return sketch.count_min(self._expr, width=width, depth=depth, seed=seed, weight=weight)

    def frequent_items(self, *, k: int = 1024, seed: int = DEFAULT_SEED, weight: Column | None = None) -> SketchExpr:
        """Aggregate values into a sketch of the most frequent values, with at most `k` counters."""
        return sketch.frequent_items(self._expr, k=k, seed=seed, weight=weight)

    def exact(self, *, seed: int = DEFAULT_SEED, weight: Column | None = None) -> SketchExpr:
        """Aggregate every distinct value with its count, to answer the other kinds' queries exactly."""
        return sketch.exact(self._expr, seed=seed, weight=weight)

    def frequent_directions(self, *, rank: int = 16) -> SketchExpr:
        """Aggregate the rows of an `Array` column into a low-rank sketch (Liberty's Frequent Directions)."""
        return sketch.frequent_directions(self._expr, rank=rank)

    def bloom(self, *, capacity: int, fpp: float = 0.01) -> SketchExpr:
        """Aggregate values into a Bloom filter, for `contains`, which never misses a value that is in it."""
        return sketch.bloom(self._expr, capacity=capacity, fpp=fpp)

    def approx_n_unique(self, *, lg_k: int = 12) -> SketchExpr:
        """Count distinct values with `hll` in one step, as `UInt64`."""
        return sketch.approx_n_unique(self._expr, lg_k=lg_k)

    def approx_quantile(
        self, q: float | Sequence[float], *, scale: int = 6, weight: Column | None = None
    ) -> SketchExpr:
        """Estimate quantiles of numbers or durations with `exp_histogram` and `quantile` in one step."""
        return sketch.approx_quantile(self._expr, q, scale=scale, weight=weight)

    def approx_median(self, *, scale: int = 6, weight: Column | None = None) -> SketchExpr:
        """Estimate the median of numbers or durations in one step, as `approx_quantile` does for a `q` of 0.5."""
        return sketch.approx_median(self._expr, scale=scale, weight=weight)

    def approx_top_k(self, *, k: int = 10, capacity: int | None = None, weight: Column | None = None) -> SketchExpr:
        """Find the `k` most frequent values in one step, and list them as `items` does, in the column's own dtype."""
        return sketch.approx_top_k(self._expr, k=k, capacity=capacity, weight=weight)

    def bigquery_hll(self, *, lg_k: int = 15) -> SketchExpr:
        """Aggregate integers, text or bytes as BigQuery's `HLL_COUNT.INIT` does."""
        return sketch.bigquery_hll(self._expr, lg_k=lg_k)

    def postgres_hll(self, *, lg_k: int = 11, register_bits: int = 5, int_size: int = 8) -> SketchExpr:
        """Aggregate values as `hll_add_agg` of PostgreSQL's `hll` extension does, with its default limits."""
        return sketch.postgres_hll(self._expr, lg_k=lg_k, register_bits=register_bits, int_size=int_size)

    def trino_hll(self, *, lg_k: int = 12) -> SketchExpr:
        """Aggregate integers, floats, text or bytes as `approx_set` of Trino, Presto and Athena does."""
        return sketch.trino_hll(self._expr, lg_k=lg_k)

    def redis_hll(self) -> SketchExpr:
        """Aggregate text, bytes or integers as Redis' `PFADD` does: 12 KB at most, with an error of 0.81%."""
        return sketch.redis_hll(self._expr)

    def exp_histogram(self, *, scale: int = 6, max_buckets: int = 2048, weight: Column | None = None) -> SketchExpr:
        """Aggregate numbers or durations into an exponential histogram: the default choice for quantiles."""
        return sketch.exp_histogram(self._expr, scale=scale, max_buckets=max_buckets, weight=weight)

    def kll(self, *, k: int = 200, weight: Column | None = None) -> SketchExpr:
        """Aggregate numbers, dates or times into a KLL sketch, whose quantiles are values that occurred."""
        return sketch.kll(self._expr, k=k, weight=weight)

    def stats(self, *, weight: Column | None = None) -> SketchExpr:
        """Aggregate numbers or durations into a mergeable sketch, for their `mean`, `var` and `std`."""
        return sketch.stats(self._expr, weight=weight)

    def distinct_sample(self, *, k: int = 1024, seed: int = DEFAULT_SEED, weight: Column | None = None) -> SketchExpr:
        """Aggregate a uniform sample of `k` distinct values, each with its exact count."""
        return sketch.distinct_sample(self._expr, k=k, seed=seed, weight=weight)

    def adaptive_sample(self, *, k: int = 1024, seed: int = DEFAULT_SEED, weight: Column | None = None) -> SketchExpr:
        """Aggregate a sample of about k/2 to `k` distinct values. Its sampling rate is a power of two."""
        return sketch.adaptive_sample(self._expr, k=k, seed=seed, weight=weight)

    def affirmative_sample(
        self, *, k: int = 100, alpha: float | None = None, seed: int = DEFAULT_SEED, weight: Column | None = None
    ) -> SketchExpr:
        """Aggregate a sample like `distinct_sample` that grows with the number n of distinct values."""
        return sketch.affirmative_sample(self._expr, k=k, alpha=alpha, seed=seed, weight=weight)

    def estimate(self) -> SketchExpr:
        """The number of distinct values, as `Float64`: a whole number while the sketch is exact."""
        return sketch.estimate(self._expr)

    def bounds(self, confidence: float = 0.95) -> SketchExpr:
        """A confidence interval around `estimate`, as `Struct{lower, upper}`. A null gives null."""
        return sketch.bounds(self._expr, confidence)

    def total(self) -> SketchExpr:
        """The sum of a `tuple_sketch`'s numbers over all distinct keys, as `Float64`. A null gives null."""
        return sketch.total(self._expr)

    def exceeds(self) -> SketchExpr:
        """Whether a `threshold` sketch saw clearly more than its t distinct values, as `Boolean`. A null gives null."""
        return sketch.exceeds(self._expr)

    def overlap(self, other: Columns) -> SketchExpr:
        """The number of distinct values in both sketches, as `Float64`. A null gives null."""
        return sketch.overlap(self._expr, other)

    def jaccard(self, other: Columns) -> SketchExpr:
        """The `overlap` as a share of the union, as `Float64`. Two empty sketches give 1. A null gives null."""
        return sketch.jaccard(self._expr, other)

    def frequency(self, value: Any) -> SketchExpr:
        """How often `value` occurred, as `Float64`. A null sketch or a null value gives null."""
        return sketch.frequency(self._expr, value)

    def items(self, dtype: Any = pl.String, *, limit: int | None = None) -> SketchExpr:
        """The kept values as `List(Struct{value, count, lower, upper})`, most frequent first. A null gives null."""
        return sketch.items(self._expr, dtype, limit=limit)

    def mice(self, k: int) -> SketchExpr:
        """How many distinct values occurred fewer than `k` times, as `Float64`. For the samples and `exact`."""
        return sketch.mice(self._expr, k)

    def elephants(self, k: int) -> SketchExpr:
        """How many distinct values occurred `k` times or more, as `Float64`. For the samples and `exact`."""
        return sketch.elephants(self._expr, k)

    def moment(self, k: int) -> SketchExpr:
        """The sum over the distinct values of their frequency to the power `k`, as `Float64`."""
        return sketch.moment(self._expr, k)

    def join_size(self, other: Columns) -> SketchExpr:
        """How many rows the inner join of two sketched columns has, as `Float64`. A null gives null."""
        return sketch.join_size(self._expr, other)

    def info(self) -> SketchExpr:
        """The kind and parameters of each sketch, as a struct. A null gives null."""
        return sketch.info(self._expr)

    def summary(self) -> SketchExpr:
        """One line about each sketch for people to read, as `String`. Never raises; a null gives null."""
        return sketch.summary(self._expr)

    def n_rows(self) -> SketchExpr:
        """How many rows each sketch has counted, or their total weight, as `UInt64`. A null gives null."""
        return sketch.n_rows(self._expr)

    def is_valid(self) -> SketchExpr:
        """Whether each value is a sketch that the queries accept. Never raises; a null gives null."""
        return sketch.is_valid(self._expr)

    def singular_values(self) -> SketchExpr:
        """The sketch's singular values as `List(Float64)`, largest first. A null gives null."""
        return sketch.singular_values(self._expr)

    def components(self) -> SketchExpr:
        """The unit vector of each singular value, as `List(List(Float64))`. A null gives null."""
        return sketch.components(self._expr)

    def contains(self, value: Any) -> SketchExpr:
        """Whether `value` occurred, as `Boolean`. A null sketch or a null value gives null."""
        return sketch.contains(self._expr, value)

    def merge(self, *, lg_k: int | None = None) -> SketchExpr:
        """Aggregate sketches into one sketch of all their values."""
        return sketch.merge(self._expr, lg_k=lg_k)

    def cum_merge(self) -> SketchExpr:
        """The running merge: each row merged with all the rows before it. Works with `over`."""
        return sketch.cum_merge(self._expr)

    def union(self, other: Columns, *more: Columns) -> SketchExpr:
        """Merge columns of sketches, row by row. Nulls are skipped, and a row of only nulls gives null."""
        return sketch.union(self._expr, other, *more)

    def intersection(self, other: Columns, *more: Columns) -> SketchExpr:
        """The sketch of the values in all of these Theta or Tuple sketches, row by row. A null gives null."""
        return sketch.intersection(self._expr, other, *more)

    def intersect_all(self) -> SketchExpr:
        """Aggregate Theta or Tuple sketches into a sketch of the values that are in all of them."""
        return sketch.intersect_all(self._expr)

    def to_hll(self) -> SketchExpr:
        """Convert `compact_count` sketches to the bytes that `hll` builds from the same values and `lg_k`."""
        return sketch.to_hll(self._expr)

    def difference(self, other: Columns) -> SketchExpr:
        """The sketch of the values in `column` and not in `other`, row by row. A null gives null."""
        return sketch.difference(self._expr, other)

    def quantile(self, q: float | Sequence[float] | pl.Expr, *, dtype: Any = pl.Float64) -> SketchExpr:
        """The smallest value that has at least the fraction `q` of the rows at or below it. Nothing is interpolated."""
        return sketch.quantile(self._expr, q, dtype=dtype)

    def cdf(self, value: Any) -> SketchExpr:
        """The share of the rows at or below `value`, a literal or an expression, as `Float64`."""
        return sketch.cdf(self._expr, value)

    def mean(self) -> SketchExpr:
        """Return the mean of the values in each `stats` sketch, as `Float64`. A null or an empty sketch gives null."""
        return sketch.mean(self._expr)

    def var(self, ddof: int = 1) -> SketchExpr:
        """Return the variance of the values in each `stats` sketch, as `Float64`."""
        return sketch.var(self._expr, ddof)

    def std(self, ddof: int = 1) -> SketchExpr:
        """Return the standard deviation of the values in each `stats` sketch, as `Float64`."""
        return sketch.std(self._expr, ddof)

    def distance(self, other: Columns) -> SketchExpr:
        """How far apart two distributions are, from 0 to 1, as `Struct{value, lower, upper}`."""
        return sketch.distance(self._expr, other)

    def psi(self, other: Columns, *, bins: int = 10) -> SketchExpr:
        """The population stability index of `other` against `column`, as `Float64`. It is always finite."""
        return sketch.psi(self._expr, other, bins=bins)

    def buckets(self) -> SketchExpr:
        """The buckets of an `exp_histogram` that hold values, ascending, as `List(Struct{lower, upper, count})`."""
        return sketch.buckets(self._expr)

    def from_kll(self, dtype: Any) -> SketchExpr:
        """Import another system's KLL sketches: validate them, and mark them with the type of their items."""
        return sketch.from_kll(self._expr, dtype)

    def shingles(self, k: int) -> SketchExpr:
        """List the shingles of each row: all runs of `k` characters of a text, or of `k` elements of a list."""
        return sketch.shingles(self._expr, k)

    def text_minhash(
        self, *, words: int | None = None, chars: int | None = None, k: int = 128, seed: int = DEFAULT_SEED
    ) -> SketchExpr:
        """The `minhash` signature of each text's shingles, row by row."""
        return sketch.text_minhash(self._expr, words=words, chars=chars, k=k, seed=seed)

    def cluster(self, *, threshold: float = 0.8, words: int | None = None, chars: int | None = None) -> SketchExpr:
        """For each row, the index of the first row that a chain of similar pairs connects it to."""
        return sketch.cluster(self._expr, threshold=threshold, words=words, chars=chars)

    def bands(self, *, threshold: float = 0.8) -> SketchExpr:
        """The keys of each `minhash` signature's bands, as `List(UInt64)`, for a join in any engine."""
        return sketch.bands(self._expr, threshold=threshold)
