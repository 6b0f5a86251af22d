"""Distinct counts against theory, over seeded trials."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest
from cases import CASE_OF, for_kinds, slow_unless_representative
from support import ask, slow_if, trials

import polars_sketch as sketch
from polars_sketch.kinds.interfaces import CountsDistinct
from polars_sketch.kinds.registry import BY_NAME

pytestmark = pytest.mark.newest_polars


@dataclass(frozen=True)
class Measured:
    bias: float
    error: float
    coverage: float
    half_width: float


def measure(builder, n, number=None, **options):
    """All relative to n."""
    stored = trials(builder, n, number or min(max(20_000_000 // n, 1000), 3000), **options)
    found = stored.select(sketch.estimate("s"), sketch.bounds("s").struct.unnest())
    estimate, lower, upper = (series.to_numpy() / n for series in found)
    assert (lower <= estimate).all()
    assert (estimate <= upper).all()
    return Measured(
        bias=(estimate - 1).mean(),
        error=math.sqrt(((estimate - 1) ** 2).mean()),
        coverage=((lower <= 1) & (upper >= 1)).mean(),
        half_width=np.median(upper - lower) / 2,
    )


def around(switch):
    return [switch - 1, switch, switch + 1, switch + 2, switch + switch // 8]


HLL_AND_THETA = [
    *[("hll", 12, n) for n in [1, 2, 7, 8, 100, *around(384), 1000, 4000, 10_000, 20_000, 100_000, 10**6]],
    *[("hll", 8, n) for n in [*around(24), 100, 300, 700, 1500, 20_000]],
    *[("hll", 4, n) for n in [*around(7), 20, 50, 1000]],
    *[("theta", 12, n) for n in [1, 2, 100, *around(4096), 10_000, 100_000, 10**6]],
    *[("theta", 5, n) for n in [*around(32), 64, 1000]],
]


@pytest.mark.parametrize(("name", "lg_k", "n"), [slow_if(n > 10_000, name, lg_k, n) for name, lg_k, n in HLL_AND_THETA])
def test_hll_and_theta(name, lg_k, n):
    theory = 1.04 / math.sqrt(2**lg_k) if name == "hll" else 1 / math.sqrt(2**lg_k - 1)
    found = measure(getattr(sketch, name), n, lg_k=lg_k)
    assert abs(found.bias) < theory / 4
    assert found.error < 1.15 * theory
    assert found.coverage >= 0.93
    # Not needlessly wide, give or take the one value that a count cannot split.
    assert found.half_width <= 1.25 * 1.96 * found.error + 1 / n
    if n > 20 * 2**lg_k:
        assert found.error > 0.85 * theory


def test_a_large_sparse_hll_allows_for_shared_coupons():
    found = measure(sketch.hll, 150_000, 100, lg_k=21)
    theory = math.sqrt(1 / (6 * 2**26))
    assert abs(found.bias) < theory / 4
    assert found.error < 1.15 * theory


def recordinality_error(n, k):
    variance = (k + 1) ** 2 * np.prod(1 + (2 + 1 / k) / np.arange(k + 1, n + 1)) - (n + 1) ** 2
    return math.sqrt(variance) / n


def linear_error(n, bits):
    return math.sqrt(bits * (math.expm1(n / bits) - n / bits)) / n


# Options, the largest n tested, and the formula's relative standard error there.
CLASSICS = [
    *[("pcsa", {"lg_k": lg_k}, 300 << lg_k, 0.78 / 2 ** (lg_k / 2)) for lg_k in (4, 8)],
    *[("loglog", {"lg_k": lg_k}, 100 << lg_k, 1.30 / 2 ** (lg_k / 2)) for lg_k in (4, 9)],
    *[("mincount", {"lg_k": lg_k}, 100 << lg_k, 1 / math.sqrt(2**lg_k - 2)) for lg_k in (4, 8)],
    ("pcsa", {}, 200_000, 0.78 / 32),
    ("loglog", {}, 200_000, 1.30 / 64),
    ("mincount", {}, 100_000, 1 / math.sqrt(1022)),
    ("linear_count", {"bits": 1000}, 3000, linear_error(3000, 1000)),
    ("linear_count", {}, 200_000, linear_error(200_000, 65536)),
    ("recordinality", {"k": 16}, 3193, recordinality_error(3193, 16)),
    ("recordinality", {}, 50_000, recordinality_error(50_000, 256)),
]
classics = pytest.mark.parametrize(
    ("name", "options", "large", "theory"),
    [
        slow_if(large > 5000, name, options, large, theory, id=f"{name}-{options}")
        for name, options, large, theory in CLASSICS
    ],
)


@classics
def test_classics_follow_their_formula(name, options, large, theory):
    found = measure(getattr(sketch, name), large, **options)
    assert abs(found.bias) < theory / 4
    assert found.error == pytest.approx(theory, rel=0.15)
    assert found.coverage >= 0.93


@classics
def test_classics_hold_from_one_value_upward(name, options, large, theory):
    # Just past each power of two, where the forms change, and half-way between.
    counts = {n for power in range(17) for n in (2**power, 2**power + 1, 3 << power) if n < large // 2}
    for n in sorted(counts):
        found = measure(getattr(sketch, name), n, 1000 if n > 3000 else 2000, **options)
        assert found.error <= (1.5 * theory if n > 8 else 0), n
        assert found.coverage >= 0.93, n


kinds_with_bounds = for_kinds(lambda case: isinstance(BY_NAME[case.name], CountsDistinct))
# Coverage can equal the confidence only where an estimate moves in steps far below its error, and an HLL is well
# filled. These kinds need other options than their case's large ones for that.
FINE_OPTIONS = {"threshold": {"t": 4000, "trials": 4096}, "adaptive_sample": {"k": 1024}, "bigquery_hll": {"lg_k": 10}}


class Trials:
    """Independent sketches of `n` distinct values each."""

    def __init__(self, name, n, number, **options):
        def on_scattered_values(column, **options):
            # Redis' hash is less than random on runs of numbers, where its error is up to 15% above theory.
            return CASE_OF[name].builder(column * 0x5851F42D4C957F2D, **options)

        self.n, self.stored = n, trials(on_scattered_values, n, number, **options)
        self.estimates = self.stored.select(sketch.estimate("s")).to_series().to_numpy()

    def bounds(self, confidence):
        lower, upper = self.stored.select(sketch.bounds("s", confidence).struct.unnest()).to_numpy().T
        assert ((lower >= 0) & (lower <= self.estimates) & (self.estimates <= upper)).all(), (self.n, confidence)
        return lower, upper

    def excess_coverage(self, confidence, lower, upper):
        """How much more often than promised these bounds hold the count, in standard errors."""
        covered = ((lower <= self.n) & (self.n <= upper)).mean()
        return (covered - confidence) / math.sqrt(confidence * (1 - confidence) / len(lower))

    def assert_covered(self):
        for confidence in (0.8, 0.95, 0.99):
            assert self.excess_coverage(confidence, *self.bounds(confidence)) > -4, (self.n, confidence)

    def assert_no_wider_than_needed(self):
        """An estimate that moves in steps must be covered more often than promised, at some counts.

        But without a tenth of their width and one step on each side, the bounds must cover no more than that.
        """
        gaps = np.diff(np.unique(self.estimates[np.isfinite(self.estimates)]))
        step = max(np.median(gaps), 1) if len(gaps) else 1
        lower, upper = (0.1 * self.estimates + 0.9 * bound for bound in self.bounds(0.8))
        assert self.excess_coverage(0.8, lower + step, upper - step) < 4, self.n

    def assert_covered_as_promised(self):
        for confidence in (0.5, 0.8, 0.95, 0.99):
            assert abs(self.excess_coverage(confidence, *self.bounds(confidence))) < 4, (self.n, confidence)


def first_inexact_count(case):
    """Where the bounds first differ. Until then they must be the count itself."""
    lists = pl.DataFrame({"n": range(1, 200)}).with_columns(s=pl.int_ranges("n").list.agg(case.expr(pl.element())))
    found = lists.select("n", sketch.bounds("s", 0.99).struct.unnest())
    first = found.filter(pl.col("lower") < pl.col("upper"))["n"].min() or 200
    assert first > 1, "a distinct counter must start exact, with both bounds equal to its count"
    assert all(n == lower == upper for n, lower, upper in found.head(first - 1).rows())
    assert (first == 200) == (case.name == "exact")
    return first


@slow_unless_representative(lambda case: isinstance(BY_NAME[case.name], CountsDistinct))
def test_bounds_cover_from_the_end_of_exact_counting(case):
    first = first_inexact_count(case)
    if case.name == "exact":
        return
    for n in sorted({first - 1, first, first + 1, first + 3, first + first // 2, 40, 70, 130, 260, 460}):
        found = Trials(case.name, n, 4000 if n < 200 else 2000, **case.small)
        found.assert_covered()
        if case.name != "pcsa":  # At a few values a bitmap, it states up to 1.7 times its error.
            found.assert_no_wider_than_needed()


@pytest.mark.slow
@kinds_with_bounds
def test_bounds_of_a_large_count_cover_as_often_as_promised(case):
    if case.name == "exact":
        assert ask(sketch.bounds, case.of(range(8000))) == {"lower": 8000, "upper": 8000}
        return
    options = FINE_OPTIONS.get(case.name) or {**case.small, **(case.large or {})}
    Trials(case.name, 8000, 1500, **options).assert_covered_as_promised()


@pytest.mark.slow
@for_kinds(lambda case: isinstance(BY_NAME[case.name], CountsDistinct) and case.name != "exact")
def test_bounds_at_the_default_size_cover_as_often_as_promised(case):
    options = {"threshold": {"t": 100_000, "trials": 4096}, "bloom": {"capacity": 100_000}}.get(case.name, {})
    Trials(case.name, 100_000, 1500, **options).assert_covered_as_promised()


@pytest.mark.parametrize("t", [100, 200, 250])
def test_bounds_of_a_threshold_whose_last_draw_is_short(t):
    for n in (12, 25, t // 2):
        found = Trials("threshold", n, 4000, t=t)
        found.assert_covered()
        found.assert_no_wider_than_needed()


@pytest.mark.parametrize("load", [2, 2.55, 3])
def test_postgres_bounds_cover_where_its_estimate_is_biased(load):
    found = Trials("postgres_hll", int(load * 2048), 1500)
    found.assert_covered()
    found.assert_no_wider_than_needed()


@pytest.mark.parametrize("register_bits", [1, 2])
@pytest.mark.parametrize("load", [1, 3, 10])
def test_postgres_bounds_cover_as_narrow_registers_fill_up(register_bits, load):
    scale = 128 * 2 ** (2**register_bits - 2)  # A share exp(-n / scale) of the registers is not yet full.
    found = Trials("postgres_hll", load * scale, 1000, lg_k=7, register_bits=register_bits)
    found.assert_covered()
    if load == 10:  # All are full, which happens once in 40 times at this count.
        least = scale * math.log(128 / math.log(40))
        assert 0.9 * least < np.median(found.bounds(0.95)[0]) <= least
    elif load == 1:
        found.assert_no_wider_than_needed()
