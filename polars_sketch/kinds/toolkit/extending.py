"""Building and merging, which are both a kind's `extend`."""

import numpy as np

from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import Spans
from polars_sketch.core.tokens import Tokens
from polars_sketch.kinds.contract import HeadersOut, Kind, Sketches


def built(kind: Kind, output_headers: HeadersOut, tokens: Tokens, groups: Ints) -> Spans:
    """One finished sketch from each group of tokens."""
    return kind.sealed(
        output_headers, kind.extend(output_headers, Sketches.none(), np.zeros_like(groups), tokens, groups)
    )


def merged(kind: Kind, output_headers: HeadersOut, sketches: Sketches, groups: Ints) -> Spans:
    """One finished sketch from each group of sketches, none of which is empty."""
    return kind.sealed(
        output_headers, kind.extend(output_headers, sketches, groups, Tokens.none(kind.token), np.zeros_like(groups))
    )


def followed_by(parts: Spans, groups: Ints, last_parts: Spans) -> tuple[Spans, Ints]:
    """Each group with one more part at its end, and the groups' new offsets."""
    order = np.insert(np.arange(len(parts)), groups[1:], len(parts) + np.arange(len(last_parts)))
    return Spans.concat([parts, last_parts])[order], groups + np.arange(len(groups))
