"""The families of queries. A kind answers a family by inheriting from its class.

Every method gets validated sketches of its own kind, none of them empty unless it says so. `output_headers`
holds the header that each pair of sketches would have if merged.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from polars_sketch.core.jit import Flags, Floats, IntRows, Ints
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import MAX_WEIGHT, Tokens
from polars_sketch.kinds.contract import HeadersOut, Kind, Sketches

# An item is a VALUE token with two more columns: the value occurred at least COUNT times, and at most SLACK more.
COUNT, SLACK = 3, 4
ITEM_COLUMNS = 5


class CountsDistinct(Kind):
    @abstractmethod
    def estimate(self, sketches: Sketches) -> Floats: ...

    @abstractmethod
    def bounds(self, sketches: Sketches, z: float) -> tuple[Floats, Floats]:
        """The lower and the upper bounds, `z` standard errors from the estimate."""


class MeasuresSimilarity(Kind):
    @abstractmethod
    def jaccard_terms(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        """The Jaccard index as a numerator and a denominator. The latter is 0 where nothing was counted."""


class CountsOverlap(CountsDistinct, MeasuresSimilarity):
    @abstractmethod
    def overlap(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        """How many distinct values are on both sides, and how many on either."""

    def jaccard_terms(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        return self.overlap(output_headers, left, right)


class SetAlgebra(Kind):
    """Any of the sketches may be empty."""

    @abstractmethod
    def intersection(self, output_headers: HeadersOut, sketches: Sketches, group_offsets: Ints) -> Spans:
        """One sketch from each group, which has at least one."""

    @abstractmethod
    def difference(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> Spans: ...


class SelectedByKeys(SetAlgebra):
    """A kind that keeps something beside each key. In a comparison or a set operation, plain keys count as its own."""

    keys_code: ClassVar[int]  # The code of the kind that has only the keys.


class Resizes(Kind):
    """A kind that takes `merge(lg_k=...)`."""

    def resize(self, output_headers: HeadersOut, sketches: Sketches, group_offsets: Ints, lg_k: int) -> None:
        """Set the size of the merge of each group of sketches."""
        output_headers["k"] = lg_k


class ConvertsToHll(Kind):
    @abstractmethod
    def to_hll(self, sketches: Sketches) -> Spans:
        """The `hll` image of each sketch, which may be empty."""


class HasTotal(Kind):
    @abstractmethod
    def total(self, sketches: Sketches) -> Floats: ...


class TestsMembership(Kind):
    @abstractmethod
    def contains(self, sketches: Sketches, sketch_indices: Ints, tokens: Tokens) -> Flags:
        """For each token, of the kind's own form, whether the sketch that `sketch_indices` names has it."""


class FillsUp(CountsDistinct):
    """A kind with the parameter `fpp`, which holds only up to its capacity."""

    @abstractmethod
    def false_positive_rates(self, sketches: Sketches) -> Floats:
        """As full as each is now."""


class TestsThreshold(Kind):
    @abstractmethod
    def exceeds(self, sketches: Sketches) -> Flags: ...


class CountsByFrequency(Kind):
    @abstractmethod
    def mice(self, sketches: Sketches, k: int) -> Floats:
        """How many distinct values occurred fewer than `k` times."""

    @abstractmethod
    def elephants(self, sketches: Sketches, k: int) -> Floats:
        """How many occurred `k` times or more."""


class HasMoments(Kind):
    @abstractmethod
    def moment(self, sketches: Sketches, k: int) -> Floats: ...


class SizesJoins(Kind):
    @abstractmethod
    def join_size(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> Floats: ...


class LooksUpFrequency(Kind):
    @abstractmethod
    def frequency(self, sketches: Sketches, sketch_indices: Ints, values: IntRows) -> Floats:
        """For each VALUE token, how often it occurred in the sketch that `sketch_indices` names."""


class Items(NamedTuple):
    entries: IntRows  # They point into the sketches' bytes.
    group_offsets: Ints  # Each sketch's offsets among the entries.
    labels: Spans  # The name of each sketch's type of value.


class ListsItems(Kind):
    @abstractmethod
    def items(self, sketches: Sketches) -> Items: ...


class Spectrum(NamedTuple):
    values: Floats  # The singular values of all sketches, end to end.
    counts: Ints  # How many each sketch has.
    elements: Floats  # One component for each singular value, end to end.
    dimensions: Ints  # The length of each sketch's components.


class HasSpectrum(Kind):
    @abstractmethod
    def spectrum(self, sketches: Sketches) -> Spectrum: ...


class CountsRows(Kind):
    max_rows: ClassVar[int] = MAX_WEIGHT

    def n_rows(self, sketches: Sketches) -> Ints:
        return sketches.headers["weight"]


class HasQuantiles(CountsRows):
    """`sketch_indices` names the sketch that each question is put to. Values are ORDINAL tokens of the sketch's item type."""

    @abstractmethod
    def item_types(self, sketches: Sketches) -> Ints:
        """With NARROW for items of 4 bytes."""

    @abstractmethod
    def quantiles(self, sketches: Sketches, sketch_indices: Ints, fractions: Floats) -> Ints:
        """The least values with at least these shares of the rows at or below them."""

    def quantile_table(self, sketches: Sketches, fractions: list[float]) -> IntRows:
        """A row for each sketch, with its quantile for each share."""
        sketch_indices = np.arange(len(sketches)).repeat(len(fractions))
        tiled_fractions = np.tile(np.array(fractions, np.float64), len(sketches))
        return self.quantiles(sketches, sketch_indices, tiled_fractions).reshape(len(sketches), len(fractions))

    @abstractmethod
    def cdf(self, sketches: Sketches, sketch_indices: Ints, values: Ints) -> Floats:
        """The shares of the rows at or below these values."""


class HasBuckets(Kind):
    @abstractmethod
    def buckets(self, sketches: Sketches) -> tuple[Ints, IntRows]:
        """How many each sketch has, and for each the bits of its lower and upper edge, and its count."""

    @abstractmethod
    def relative_errors(self, sketches: Sketches) -> Floats:
        """How far a quantile can be from the true value, as the buckets are now."""


class Distances(NamedTuple):
    value: Floats
    lower: Floats
    upper: Floats


class ComparesDistributions(Kind):
    """`sketch_indices` names the sketch on the left for each on the right.

    Those may have another size, and be of any kind that has the same `family`.
    """

    family: ClassVar[str]

    @abstractmethod
    def distance(self, left: Sketches, sketch_indices: Ints, right: Sketches) -> Distances: ...

    @abstractmethod
    def psi(self, left: Sketches, sketch_indices: Ints, right: Sketches, bins: int) -> Floats: ...


class HoldsSketches(Kind):
    """A kind whose bytes have sketches of other kinds in them. Those are validated after its own `check`."""

    @abstractmethod
    def inner_sketches(self, sketches: Sketches) -> list[Spans]: ...

    @abstractmethod
    def check_inner_sketches(self, sketches: Sketches, inner_sketches: list[Sketches]) -> None:
        """Set the `fault` of those whose parts are not sound, or not what they must be."""
