"""The profile state of one column: its counts and moments, its dtype and its sketches. See docs/formats.md."""

import numpy as np

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import IntRows, Ints
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.spans import NULL, Spans
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.core.value_types import REAL
from polars_sketch.kinds.contract import HeadersOut, SketchConfig, Sketches
from polars_sketch.kinds.distinct.hll.kind import Hll
from polars_sketch.kinds.distinct.tuple_sketch import MODES, TupleSketch
from polars_sketch.kinds.frequency.exact import Exact
from polars_sketch.kinds.frequency.frequent_items import FrequentItems
from polars_sketch.kinds.interfaces import HoldsSketches
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.quantile.kll import serialization
from polars_sketch.kinds.quantile.kll.kind import Kll
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, bodies_of, versions_of
from polars_sketch.kinds.toolkit.pairs import interleaving_order

EXACT_UP_TO = 1024
DISTINCT = SketchConfig(Hll(), Token.COUPON, 14)
TOP = SketchConfig(FrequentItems(), Token.VALUE, EXACT_UP_TO)
RANKS = SketchConfig(Kll(), Token.ORDINAL, EXACT_UP_TO)
EXTREMES = SketchConfig(Exact(), Token.VALUE, 0)
SAMPLE = SketchConfig(TupleSketch(), Token.PAIR, 10, MODES.index("sum"))
_REQUIRED_CONFIGS = DISTINCT, TOP, RANKS, EXTREMES

# A body begins with a prefix of 64-bit words: these `STATISTICS_COUNT` statistics, and then the size of each section.
# The sections follow: first the dtype, and then the required sketches. Any bytes after them are the sample, which
# format 1 does not have.
VALUES, NULLS, NANS, MEAN, MEAN_ROUNDING_ERROR, SQUARES, STATISTICS_COUNT = range(7)
_SECTIONS = 1 + len(_REQUIRED_CONFIGS)
_PREFIX_SIZE = 8 * (STATISTICS_COUNT + _SECTIONS)
_CANNOT_MERGE_MESSAGE = "the state of a profile merges only with the rest of its row: use sketch.merge_profiles"


class ProfileState(EnvelopedKind, HoldsSketches):
    """The `state` column of a profile. It has no builder, and is a kind so that it is validated like any sketch."""

    name = "profile"
    code = 28
    version = 2
    token = Token.VALUE
    size = Parameter("k", EXACT_UP_TO, EXACT_UP_TO)
    seeded = False

    def read_stored_headers(self, sketches: Sketches) -> None:
        super().read_stored_headers(sketches)
        headers = sketches.headers
        headers["fault"][(headers["fault"] == faults.VALID) & (sketches.spans.sizes < HEADER_SIZE + _PREFIX_SIZE)] = (
            faults.TRUNCATED
        )

    def check(self, sketches: Sketches) -> None:
        prefix, section_bytes = _read_prefixes(sketches.spans), sketches.spans.sizes - HEADER_SIZE - _PREFIX_SIZE
        counts, sizes = prefix[:, :MEAN], prefix[:, STATISTICS_COUNT:]
        is_valid = ((sizes >= 0) & (sizes <= section_bytes[:, None])).all(axis=1)
        sample_sizes = section_bytes - sizes.sum(axis=1)
        is_valid &= (sample_sizes == 0) | ((sample_sizes > 0) & (versions_of(sketches.spans) > 1))
        is_valid &= ((counts >= 0) & (counts <= Kll.max_rows)).all(axis=1) & (prefix[:, NANS] <= prefix[:, VALUES])
        is_valid &= ~(prefix[:, SQUARES].view(np.float64) < 0) & ~sketches.headers["dense"]
        sketches.headers["fault"][~is_valid] = faults.BAD_LAYOUT

    def inner_sketches(self, sketches: Sketches) -> list[Spans]:
        return unpack_states(sketches.spans)[1][1:]

    def check_inner_sketches(self, sketches: Sketches, inner_sketches: list[Sketches]) -> None:
        prefix, is_valid = _read_prefixes(sketches.spans), np.ones(len(sketches), np.bool_)
        for config, inner in zip((*_REQUIRED_CONFIGS, SAMPLE), inner_sketches, strict=True):
            headers = inner.headers
            fits = (headers["fault"] == faults.VALID) & (headers["kind"] == config.kind.code)
            fits &= (headers["k"] == config.k) & (headers["seed"] == DEFAULT_SEED)
            if config is SAMPLE:
                fits = (inner.spans.sizes == NULL) | (fits & (headers["extra"] == SAMPLE.extra))
            is_valid &= fits
        _, top, ranks, *_ = (inner.headers for inner in inner_sketches)
        is_valid &= top["empty"] | (top["weight"] == prefix[:, VALUES])
        is_valid &= ranks["empty"] | (ranks["weight"] == prefix[:, VALUES] - prefix[:, NANS])
        is_valid &= (ranks["extra"] <= REAL) & ~ranks["dense"]  # KLL items must be 8-byte integers or floats.
        sketches.headers["fault"][~is_valid] = faults.BAD_CONTENT

    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        raise SketchError(_CANNOT_MERGE_MESSAGE)


def unpack_states(states: Spans) -> tuple[IntRows, list[Spans]]:
    """Split profile states that have passed `check` into their statistics, and their sections and sample."""
    prefix = _read_prefixes(states)
    sizes = prefix[:, STATISTICS_COUNT:].T.copy()
    starts = states.addresses + HEADER_SIZE + _PREFIX_SIZE + sizes.cumsum(axis=0) - sizes
    sections = [Spans(*section, states.owners) for section in zip(starts, sizes, strict=True)]
    sample_starts = starts[-1] + sizes[-1]
    samples = Spans(sample_starts, states.addresses + states.sizes - sample_starts, states.owners)
    return prefix[:, :STATISTICS_COUNT], [*sections, samples.null_unless(samples.sizes > 0)]


def pack_states(numbers: IntRows, sections: list[Spans]) -> Spans:
    """Serialize profile states from what `unpack_states` returns."""
    count, kind = len(numbers), ProfileState()
    prefix_words = np.column_stack(
        [np.zeros((count, HEADER_SIZE // 8), np.int64), numbers, *(section.sizes for section in sections[:_SECTIONS])]
    )
    prefixes = Spans.cut(np.ascontiguousarray(prefix_words), np.arange(count + 1) * (HEADER_SIZE + _PREFIX_SIZE))
    order, group_offsets = interleaving_order(1 + len(sections), count)
    data, offsets = Spans.concat([prefixes, *sections])[order].packed()
    return kind.write_stored_headers(
        SketchConfig(kind, kind.token, EXACT_UP_TO).output_headers(count), Spans.cut(data, offsets[group_offsets])
    )


def item_types(ranks: Spans) -> Ints:
    """Return the item type of validated KLL sketches from their type byte: WHOLE, REAL, or 0 for an empty sketch."""
    type_bytes = Spans(
        ranks.addresses + serialization.ITEM_TYPE_AT, np.ones(len(ranks), np.int64), ranks.owners
    ).packed()[0]
    return (type_bytes.astype(np.int64) & ~serialization.HAS_ITEM_TYPE) * (ranks.sizes > serialization.ITEM_TYPE_AT + 1)


def _read_prefixes(states: Spans) -> IntRows:
    """Return the words of each profile state's prefix, as one row."""
    prefixes = Spans(bodies_of(states).addresses, np.full(len(states), _PREFIX_SIZE), states.owners)
    return prefixes.packed()[0].view(np.int64).reshape(len(states), STATISTICS_COUNT + _SECTIONS)
