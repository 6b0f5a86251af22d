"""The families of queries. A kind supports a family by inheriting from its class.

Every method receives validated sketches of its own kind. None of them is empty, unless the method or class says so.
Where a method compares or combines sketches, `output_headers` holds the header that each pair or group would have if
merged. Where it takes many values, `sketch_indices` gives for each value the index of the sketch to query.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from polars_sketch.core.jit import Flags, Floats, IntRows, Ints
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import MAX_WEIGHT, Tokens
from polars_sketch.kinds.contract import HeadersOut, Kind, Sketches

# An item is a VALUE token with two more columns. Its value occurred between COUNT and COUNT + SLACK times.
COUNT, SLACK = 3, 4
ITEM_COLUMNS = 5


class CountsDistinct(Kind):
    """A kind that estimates the number of distinct values."""

    @abstractmethod
    def estimate(self, sketches: Sketches) -> Floats:
        """Return each sketch's estimated distinct count."""

    @abstractmethod
    def bounds(self, sketches: Sketches, z: float) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of the distinct count, at `z` standard errors from the estimate."""


class MeasuresSimilarity(Kind):
    """A kind that estimates the Jaccard index of two sets."""

    @abstractmethod
    def jaccard_terms(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        """Return the numerator and denominator of the Jaccard index. The denominator is 0 if nothing was counted."""


class CountsOverlap(CountsDistinct, MeasuresSimilarity):
    """A kind that estimates how many distinct values two sets share."""

    @abstractmethod
    def overlap(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        """Return the distinct counts of each pair's intersection and union."""

    def jaccard_terms(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> tuple[Floats, Floats]:
        return self.overlap(output_headers, left, right)


class SetAlgebra(Kind):
    """A kind whose intersections and differences are sketches too. Its methods may receive empty sketches."""

    @abstractmethod
    def intersection(self, output_headers: HeadersOut, sketches: Sketches, group_offsets: Ints) -> Spans:
        """Return the intersection of each group of sketches. Every group has at least one sketch."""

    @abstractmethod
    def difference(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> Spans:
        """Return a sketch of the values that are in `left` and not in `right`, for each pair."""


class SelectedByKeys(SetAlgebra):
    """A kind that stores a summary with each key, as a Tuple sketch does.

    In a comparison or a set operation, a sketch of the keys-only kind (such as Theta) is treated as one of this kind.
    """

    keys_code: ClassVar[int]  # The code of the keys-only kind.


class Resizes(Kind):
    """A kind that supports `merge(lg_k=...)`."""

    def resize(self, output_headers: HeadersOut, sketches: Sketches, group_offsets: Ints, lg_k: int) -> None:
        """Set the size in each group's output header, given the `lg_k` that the user asked for."""
        output_headers["k"] = lg_k


class ConvertsToHll(Kind):
    """A kind that can be converted to `hll`."""

    @abstractmethod
    def to_hll(self, sketches: Sketches) -> Spans:
        """Return each sketch as a serialized `hll`. The sketches may be empty."""


class HasTotal(Kind):
    """A kind that stores a number with each key, and estimates the sum of the numbers."""

    @abstractmethod
    def total(self, sketches: Sketches) -> Floats: ...


class TestsMembership(Kind):
    """A kind that tests whether a value occurred."""

    @abstractmethod
    def contains(self, sketches: Sketches, sketch_indices: Ints, tokens: Tokens) -> Flags:
        """Return whether each token is in its sketch. The tokens have the form that the kind is built from."""


class FillsUp(CountsDistinct):
    """A filter whose false positive rate stays within the parameter `fpp` only up to its capacity."""

    @abstractmethod
    def false_positive_rates(self, sketches: Sketches) -> Floats:
        """Return each filter's false positive rate at its current load."""


class TestsThreshold(Kind):
    """A kind that tests whether the distinct count exceeds a threshold."""

    @abstractmethod
    def exceeds(self, sketches: Sketches) -> Flags: ...


class CountsByFrequency(Kind):
    """A kind that estimates how many distinct values are rare or frequent."""

    @abstractmethod
    def mice(self, sketches: Sketches, k: int) -> Floats:
        """Return how many distinct values occurred fewer than `k` times."""

    @abstractmethod
    def elephants(self, sketches: Sketches, k: int) -> Floats:
        """Return how many distinct values occurred at least `k` times."""


class HasMoments(Kind):
    """A kind that estimates the k-th frequency moment: the sum of each distinct value's count to the power k."""

    @abstractmethod
    def moment(self, sketches: Sketches, k: int) -> Floats: ...


class SizesJoins(Kind):
    """A kind that estimates the number of rows in the inner join of two columns."""

    @abstractmethod
    def join_size(self, output_headers: HeadersOut, left: Sketches, right: Sketches) -> Floats: ...


class LooksUpFrequency(Kind):
    """A kind that estimates how often a given value occurred."""

    @abstractmethod
    def frequency(self, sketches: Sketches, sketch_indices: Ints, values: IntRows) -> Floats:
        """Return how often the value of each VALUE token occurred in its sketch."""


class Items(NamedTuple):
    """The values that a batch of sketches holds, with their counts."""

    entries: IntRows  # One item for each row. The items point into the sketches' bytes.
    group_offsets: Ints  # The offsets of each sketch's entries.
    labels: Spans  # The name of each sketch's value type.


class ListsItems(Kind):
    """A kind that stores values, and can list them with their counts."""

    @abstractmethod
    def items(self, sketches: Sketches) -> Items: ...


class Spectrum(NamedTuple):
    """The singular values and right singular vectors (components) of a batch of sketches."""

    values: Floats  # The singular values of all sketches, concatenated.
    counts: Ints  # The number of singular values of each sketch.
    elements: Floats  # The components, one for each singular value, concatenated.
    dimensions: Ints  # The length of each sketch's components.


class HasSpectrum(Kind):
    """A kind that approximates the singular value decomposition of a matrix."""

    @abstractmethod
    def spectrum(self, sketches: Sketches) -> Spectrum: ...


class CountsRows(Kind):
    """A kind that knows exactly how many rows it summarises."""

    max_rows: ClassVar[int] = MAX_WEIGHT

    def n_rows(self, sketches: Sketches) -> Ints:
        return sketches.headers["weight"]


class MeansAndSquares(NamedTuple):
    """The mean of each sketch's values, and the sum of their squared deviations from that mean."""

    means: Floats
    squares: Floats


class HasMeanAndVariance(CountsRows):
    """A kind that knows the mean and the variance of its values."""

    @abstractmethod
    def means_and_squares(self, sketches: Sketches) -> MeansAndSquares: ...


class HasQuantiles(CountsRows):
    """A kind that estimates quantiles and ranks. Values are ORDINAL tokens of the sketch's item type."""

    @abstractmethod
    def item_types(self, sketches: Sketches) -> Ints:
        """Return each sketch's item type (see `core/value_types.py`), with the NARROW flag for items of 4 bytes."""

    @abstractmethod
    def quantiles(self, sketches: Sketches, sketch_indices: Ints, fractions: Floats) -> Ints:
        """Return, for each fraction, the smallest value with at least that fraction of the rows at or below it."""

    def quantile_table(self, sketches: Sketches, fractions: list[float]) -> IntRows:
        """Return a table of quantiles, with a row for each sketch and a column for each fraction."""
        sketch_indices = np.arange(len(sketches)).repeat(len(fractions))
        tiled_fractions = np.tile(np.array(fractions, np.float64), len(sketches))
        return self.quantiles(sketches, sketch_indices, tiled_fractions).reshape(len(sketches), len(fractions))

    @abstractmethod
    def cdf(self, sketches: Sketches, sketch_indices: Ints, values: Ints) -> Floats:
        """Return, for each value, the fraction of the rows at or below it."""


class HasBuckets(Kind):
    """A histogram that can list its buckets."""

    @abstractmethod
    def buckets(self, sketches: Sketches) -> tuple[Ints, IntRows]:
        """Return the number of buckets of each sketch, and a row for each bucket.

        A row holds the float bits of the lower edge, the float bits of the upper edge, and the count.
        """

    @abstractmethod
    def relative_errors(self, sketches: Sketches) -> Floats:
        """Return the maximum relative error of a quantile, at each sketch's current bucket width."""


class Distances(NamedTuple):
    """Estimated distances between pairs of distributions, with their bounds."""

    value: Floats
    lower: Floats
    upper: Floats


class ComparesDistributions(Kind):
    """A kind that measures how two distributions differ.

    `right[i]` is compared with `left[sketch_indices[i]]`. The two may differ in size, and in kind if both kinds have
    the same `family`.
    """

    family: ClassVar[str]

    @abstractmethod
    def distance(self, left: Sketches, sketch_indices: Ints, right: Sketches) -> Distances:
        """Return the distance between the distributions of each pair."""

    @abstractmethod
    def psi(self, left: Sketches, sketch_indices: Ints, right: Sketches, bins: int) -> Floats:
        """Return the population stability index of each pair, over `bins` bins that are taken from `left`."""


class HoldsSketches(Kind):
    """A kind whose bytes contain sketches of other kinds. The inner sketches are validated after `check` has run."""

    @abstractmethod
    def inner_sketches(self, sketches: Sketches) -> list[Spans]:
        """Return a column of serialized sketches for each inner sketch."""

    @abstractmethod
    def check_inner_sketches(self, sketches: Sketches, inner_sketches: list[Sketches]) -> None:
        """Set `fault` for each sketch that has an inner sketch that is invalid or has the wrong kind or parameters."""
