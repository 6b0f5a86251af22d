"""One row for each kind of sketch. The contract suites run over all of them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import polars as pl
import pytest
from support import slow_if

import polars_sketch as sketch
from polars_sketch.kinds.interfaces import ListsItems
from polars_sketch.kinds.registry import BY_NAME


@dataclass(frozen=True)
class Case:
    """What the tests are to expect of a kind. The flags pick the tests that it gets."""

    name: str
    small: dict  # Options so small that a few hundred values outgrow the exact form.
    large: dict | None  # What to change in those for a larger sketch, if it has sizes.
    # "any order" and "row order" merges give the one-pass bytes, "lossy" ones a valid sketch, and "refused" an error.
    merge: str = "any order"
    shrinks: bool = False  # Whether different sizes merge down to the smallest.
    seeded: bool = True  # Whether its builder takes a seed that our own header records.
    query: Callable = sketch.estimate  # A query that it answers, with a Float64.
    vectors: bool = False  # Whether its values are arrays of numbers.
    any_dtype: bool = True  # Whether it takes values of every dtype.
    checksum: bool = True  # Whether its format lets it notice any damage.
    weighted: bool = False  # Whether its builder takes `weight`.
    required: dict = field(default_factory=dict)  # A usual value for each option that has no default.
    lg_k_range: tuple[int, int] = (4, 21)  # As its docstring gives it, if it has that option.

    def __post_init__(self):
        assert self.merge in ("any order", "row order", "lossy", "refused"), f"{self.name} has an unknown way to merge"

    @property
    def builder(self):
        if self.name == "tuple_sketch":
            return lambda *keys, **options: sketch.tuple_sketch(keys or pl.all(), pl.lit(3), **options)
        return getattr(sketch, self.name)

    def expr(self, *columns, **options):
        return self.builder(*columns, **{**self.small, **options})

    def values(self, numbers):
        """A column for this kind with one value for each number, and a null for None."""
        series = pl.Series("v", numbers, dtype=pl.Int64)
        if not self.vectors:
            return series
        vector = pl.concat_arr([(pl.col("v") * factor).sin() for factor in range(1, 7)])
        return series.to_frame().select(pl.when(pl.col("v").is_not_null()).then(vector)).to_series()

    def of(self, numbers, **options):
        return self.values(numbers).to_frame().select(self.expr("v", **options)).item()

    def events(self, rows=3000, seed=0):
        """Groups "g" from a few rows to most of them, a sorted "t", and values "v" with repeats and nulls."""
        random = np.random.default_rng(seed)
        numbers = pl.Series(random.integers(0, rows // 3, rows)).scatter(np.arange(0, rows, 17), None)
        groups = np.minimum(random.geometric(0.6, rows), 8)
        return pl.DataFrame({"g": groups, "t": np.arange(rows) * 10 // rows, "v": self.values(numbers)})


def second_moment(column):
    return sketch.moment(column, 2)


def frequency_of_one(column):
    return sketch.frequency(column, 1)


def total_upper_bound(column):
    return sketch.items(column, pl.Int64).list.eval(pl.element().struct.field("upper").cast(pl.Float64)).list.sum()


def nuclear_norm(column):
    return sketch.singular_values(column).list.sum()


def median_and_rows(column):
    return sketch.quantile(column, 0.5).abs().fill_null(0) + sketch.n_rows(column)


def mean_std_and_rows(column):
    return sketch.mean(column).fill_null(0) + sketch.std(column).fill_null(0) + sketch.n_rows(column)


def similarity_to_a_thousand(column):
    return sketch.jaccard(column, pl.lit(CASE_OF["minhash"].of(range(1000))))


def has_one(column):
    return sketch.contains(column, 1).cast(pl.Float64)


OTHER_SYSTEM = {"seeded": False, "any_dtype": False, "checksum": False}
QUANTILES = {"seeded": False, "query": median_and_rows, "any_dtype": False, "weighted": True}
THETA = {"shrinks": True, "seeded": False, "checksum": False, "lg_k_range": (4, 26)}  # Its seeds have their own tests.
CASES = [
    Case("hll", {"lg_k": 8}, {"lg_k": 11}, shrinks=True, seeded=False, checksum=False),
    Case("theta", {"lg_k": 5}, {"lg_k": 8}, **THETA),
    Case("pcsa", {"lg_k": 6}, {"lg_k": 9}, shrinks=True),
    Case("loglog", {"lg_k": 7}, {"lg_k": 10}, shrinks=True),
    Case("mincount", {"lg_k": 5}, {"lg_k": 8}),
    Case("linear_count", {"bits": 2001}, {"bits": 4096}),
    Case("threshold", {"t": 200, "trials": 250}, {"trials": 512}, required={"t": 1000}),
    Case("recordinality", {"k": 16}, {"k": 64}, merge="row order"),
    Case("exact", {}, None, weighted=True),
    Case("distinct_sample", {"k": 24}, {"k": 100}, shrinks=True, weighted=True),
    Case("adaptive_sample", {"k": 24}, {"k": 100}, shrinks=True, weighted=True),
    Case("affirmative_sample", {"k": 10}, {"k": 30}, merge="lossy", shrinks=True, weighted=True),
    Case("frequent_items", {"k": 50}, {"k": 100}, merge="lossy", query=total_upper_bound, weighted=True),
    Case("ams", {"variables": 40}, {"variables": 64}, merge="refused", query=second_moment),
    Case("count_sketch", {"width": 100, "depth": 4}, {"width": 256}, query=second_moment, weighted=True),
    Case("count_min", {"width": 100, "depth": 3}, {"depth": 5}, query=frequency_of_one, weighted=True),
    Case(
        "frequent_directions",
        {"rank": 3},
        {"rank": 5},
        merge="lossy",
        seeded=False,
        query=nuclear_norm,
        vectors=True,
        any_dtype=False,
    ),
    Case("exp_histogram", {"scale": 4, "max_buckets": 64}, {"scale": 6, "max_buckets": 300}, shrinks=True, **QUANTILES),
    Case("kll", {"k": 8}, {"k": 40}, merge="lossy", shrinks=True, checksum=False, **QUANTILES),
    Case("compact_count", {"lg_k": 8}, {"lg_k": 11}, shrinks=True, seeded=False),
    Case("tuple_sketch", {"lg_k": 5}, {"lg_k": 8}, **THETA),
    Case(
        "bloom",
        {"capacity": 100, "fpp": 0.05},
        {"capacity": 3000},
        shrinks=True,
        seeded=False,
        query=has_one,
        required={"capacity": 10**6},
    ),
    Case("bigquery_hll", {"lg_k": 10}, {"lg_k": 13}, shrinks=True, lg_k_range=(10, 24), **OTHER_SYSTEM),
    Case("postgres_hll", {"lg_k": 8, "register_bits": 5}, {"lg_k": 10}, lg_k_range=(4, 17), **OTHER_SYSTEM),
    Case("trino_hll", {"lg_k": 8}, {"lg_k": 11}, shrinks=True, lg_k_range=(4, 16), **OTHER_SYSTEM),
    Case("redis_hll", {}, None, **OTHER_SYSTEM),
    Case("minhash", {"k": 50}, {"k": 128}, query=similarity_to_a_thousand),
    Case("stats", {}, {}, merge="lossy", seeded=False, query=mean_std_and_rows, any_dtype=False, weighted=True),
]

CASE_OF = {case.name: case for case in CASES}
KEEP_VALUES = [name for name, kind in BY_NAME.items() if isinstance(kind, ListsItems)]


def for_kinds(where=lambda case: True):
    return pytest.mark.parametrize("case", [case for case in CASES if where(case)], ids=lambda case: case.name)


# Between them, these kinds cover the main forms of token, every way to merge, and both our own and others' formats.
REPRESENTATIVE = {"hll", "theta", "recordinality", "frequent_items", "count_min", "exp_histogram", "kll", "ams"}


def slow_unless_representative(where=lambda case: True):
    """Like `for_kinds`, but only a few representative kinds run by default. The others are marked as slow."""
    cases = [slow_if(case.name not in REPRESENTATIVE, case, id=case.name) for case in CASES if where(case)]
    return pytest.mark.parametrize("case", cases)


every_kind = for_kinds()
mergeable_kinds = for_kinds(lambda case: case.merge != "refused")
exactly_merging_kinds = slow_unless_representative(lambda case: case.merge in ("any order", "row order"))
distinct_counters = for_kinds(lambda case: case.query is sketch.estimate)

# Queries on a column "s", to put to any kind.
QUERIES = {
    name: getattr(sketch, name)("s", *arguments)
    for name, *arguments in [
        *((name,) for name in ("estimate", "bounds", "info", "exceeds", "singular_values", "components")),
        *((name,) for name in ("summary", "n_rows", "buckets", "total", "to_hll", "intersect_all", "bands")),
        ("mean",),
        *((name, 0) for name in ("var", "std")),
        ("quantile", [0, 0.3, 1]),
        ("cdf", 2),
        ("from_kll", pl.Int64),
        *((name, 2) for name in ("mice", "elephants", "moment", "frequency", "contains")),
        *((name, "s") for name in ("intersection", "difference", "overlap", "jaccard", "join_size")),
        *((name, "s") for name in ("distance", "psi")),
    ]
}
