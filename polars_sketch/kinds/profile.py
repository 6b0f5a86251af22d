"""The `state` of a table's profile: some numbers, a dtype and four sketches of one column. See docs/formats.md."""

import numpy as np

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import IntRows, Ints
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.core.value_types import REAL
from polars_sketch.kinds.contract import HeadersOut, SketchConfig, Sketches
from polars_sketch.kinds.distinct.hll.kind import Hll
from polars_sketch.kinds.frequency.exact import Exact
from polars_sketch.kinds.frequency.frequent_items import FrequentItems
from polars_sketch.kinds.interfaces import HoldsSketches
from polars_sketch.kinds.parameters import Parameter
from polars_sketch.kinds.quantile.kll import serialization
from polars_sketch.kinds.quantile.kll.kind import Kll
from polars_sketch.kinds.toolkit import faults
from polars_sketch.kinds.toolkit.envelope import HEADER_SIZE, EnvelopedKind, bodies_of
from polars_sketch.kinds.toolkit.pairs import row_wise

EXACT_UP_TO = 1024
DISTINCT = SketchConfig(Hll(), Token.COUPON, 14)
TOP = SketchConfig(FrequentItems(), Token.VALUE, EXACT_UP_TO)
RANKS = SketchConfig(Kll(), Token.ORDINAL, EXACT_UP_TO)
EXTREMES = SketchConfig(Exact(), Token.VALUE, 0)
_RECIPES = DISTINCT, TOP, RANKS, EXTREMES

# A body begins with these words, and with one for the size of each of its parts: the dtype, and then the sketches.
VALUES, NULLS, NANS, MEAN, REST_OF_MEAN, SQUARES, NUMBERS = range(7)
_PARTS = 1 + len(_RECIPES)
_HEAD_SIZE = 8 * (NUMBERS + _PARTS)
_ONLY_AS_A_TABLE = "the state of a profile merges only with the rest of its row: use sketch.merge_profiles"


class ProfileState(EnvelopedKind, HoldsSketches):
    name = "profile"
    code = 28
    token = Token.VALUE
    size = Parameter("k", EXACT_UP_TO, EXACT_UP_TO)
    seeded = False

    def open(self, sketches: Sketches) -> None:
        super().open(sketches)
        headers = sketches.headers
        headers["fault"][(headers["fault"] == faults.SOUND) & (sketches.spans.sizes < HEADER_SIZE + _HEAD_SIZE)] = (
            faults.TRUNCATED
        )

    def check(self, sketches: Sketches) -> None:
        head, room = _heads(sketches.spans), sketches.spans.sizes - HEADER_SIZE - _HEAD_SIZE
        counts, sizes = head[:, :MEAN], head[:, NUMBERS:]
        sound = ((sizes >= 0) & (sizes <= room[:, None])).all(axis=1) & (sizes.sum(axis=1) == room)
        sound &= ((counts >= 0) & (counts <= Kll.max_rows)).all(axis=1) & (head[:, NANS] <= head[:, VALUES])
        sound &= ~(head[:, SQUARES].view(np.float64) < 0) & ~sketches.headers["dense"]
        sketches.headers["fault"][~sound] = faults.BAD_LAYOUT

    def parts(self, sketches: Sketches) -> list[Spans]:
        return unpacked(sketches.spans)[1][1:]

    def check_parts(self, sketches: Sketches, parts: list[Sketches]) -> None:
        head, sound = _heads(sketches.spans), np.ones(len(sketches), np.bool_)
        for config, part in zip(_RECIPES, parts, strict=True):
            own = part.headers
            sound &= (own["fault"] == faults.SOUND) & (own["kind"] == config.kind.code)
            sound &= (own["k"] == config.k) & (own["seed"] == DEFAULT_SEED)
        _, top, ranks, _ = (part.headers for part in parts)
        sound &= top["empty"] | (top["weight"] == head[:, VALUES])
        sound &= ranks["empty"] | (ranks["weight"] == head[:, VALUES] - head[:, NANS])
        sound &= (ranks["extra"] <= REAL) & ~ranks["dense"]  # Its items are whole numbers or floats, of 8 bytes.
        sketches.headers["fault"][~sound] = faults.BAD_CONTENT

    def extend(
        self, output_headers: HeadersOut, input_sketches: Sketches, input_offsets: Ints, tokens: Tokens, groups: Ints
    ) -> Spans:
        raise SketchError(_ONLY_AS_A_TABLE)


def unpacked(states: Spans) -> tuple[IntRows, list[Spans]]:
    """The numbers and the parts of states that have passed `check`."""
    head = _heads(states)
    sizes = head[:, NUMBERS:].T.copy()
    starts = states.addresses + HEADER_SIZE + _HEAD_SIZE + sizes.cumsum(axis=0) - sizes
    return head[:, :NUMBERS], [Spans(*part, states.owners) for part in zip(starts, sizes, strict=True)]


def packed(numbers: IntRows, parts: list[Spans]) -> Spans:
    """The inverse of `unpacked`."""
    count, kind = len(numbers), ProfileState()
    starts = np.column_stack([np.zeros((count, HEADER_SIZE // 8), np.int64), numbers, *(one.sizes for one in parts)])
    fronts = Spans.cut(np.ascontiguousarray(starts), np.arange(count + 1) * (HEADER_SIZE + _HEAD_SIZE))
    order, groups = row_wise(1 + _PARTS, count)
    data, offsets = Spans.concat([fronts, *parts])[order].packed()
    return kind.sealed(
        SketchConfig(kind, kind.token, EXACT_UP_TO).output_headers(count), Spans.cut(data, offsets[groups])
    )


def item_types(ranks: Spans) -> Ints:
    """WHOLE or REAL, and 0 for an empty sketch. They have been validated, so their marks tell."""
    marks = Spans(ranks.addresses + serialization.MARK_AT, np.ones(len(ranks), np.int64), ranks.owners).packed()[0]
    return (marks.astype(np.int64) & ~serialization.MARKED) * (ranks.sizes > serialization.MARK_AT + 1)


def _heads(states: Spans) -> IntRows:
    heads = Spans(bodies_of(states).addresses, np.full(len(states), _HEAD_SIZE), states.owners)
    return heads.packed()[0].view(np.int64).reshape(len(states), NUMBERS + _PARTS)
