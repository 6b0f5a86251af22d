"""Building and merging, both expressed as a call of a kind's `extend`."""

import numpy as np

from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import HeadersOut, Kind, Sketches


def build_from_tokens(kind: Kind, output_headers: HeadersOut, tokens: Tokens, group_offsets: Ints) -> Spans:
    """Build a serialized sketch from each group of tokens."""
    return kind.write_stored_headers(
        output_headers,
        kind.extend(output_headers, Sketches.none(), np.zeros_like(group_offsets), tokens, group_offsets),
    )


def merged(kind: Kind, output_headers: HeadersOut, sketches: Sketches, group_offsets: Ints) -> Spans:
    """Merge each group of sketches into one serialized sketch. No input sketch may be empty."""
    return kind.write_stored_headers(
        output_headers,
        kind.extend(output_headers, sketches, group_offsets, Tokens.none(kind.token), np.zeros_like(group_offsets)),
    )


def append_to_groups(spans: Spans, group_offsets: Ints, last_spans: Spans) -> tuple[Spans, Ints]:
    """Append `last_spans[i]` to group i of `spans`. Return the combined spans and their group offsets."""
    order = np.insert(np.arange(len(spans)), group_offsets[1:], len(spans) + np.arange(len(last_spans)))
    return Spans.concat([spans, last_spans])[order], group_offsets + np.arange(len(group_offsets))
