"""Building sketches of any kind from groups of tokens."""

import numpy as np

from polars_sketch.batch import compatibility, merging
from polars_sketch.batch.reading import reopen
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import NULL, Spans, offsets_of
from polars_sketch.core.threads import TASK_ROWS, rows_in, run_all, split_long_groups, weighted_slices
from polars_sketch.core.tokens import NULL_AS_ZERO, Tokens
from polars_sketch.kinds.contract import SketchConfig, select_headers
from polars_sketch.kinds.toolkit.extending import build_from_tokens

# The fixed cost of a group, in rows, for splitting groups into tasks of equal cost.
GROUP_COST = 8
# A group with more rows is built in segments on several threads, if its kind merges cheaply and exactly.
_SEGMENT_ROWS = 4 * TASK_ROWS


def build(config: SketchConfig, tokens: Tokens, group_offsets: Ints) -> Spans:
    """Build one sketch from each group of tokens."""

    def build_task(task_groups: slice) -> Spans:
        rows, task_offsets = rows_in(group_offsets, task_groups)
        return build_from_tokens(
            config.kind, config.output_headers(len(task_offsets) - 1, tokens), tokens[rows], task_offsets
        )

    if len(group_offsets) == 1:
        return Spans.nulls(0)
    if config.kind.builds_in_segments and np.diff(group_offsets).max() > _SEGMENT_ROWS:
        segment_offsets, segments_by_group = split_long_groups(group_offsets, _SEGMENT_ROWS)
        return merging.merge(build(config, tokens, segment_offsets), segments_by_group)
    cost = group_offsets + GROUP_COST * np.arange(len(group_offsets))
    return Spans.concat(run_all(build_task, weighted_slices(cost, TASK_ROWS)))


def extend(config: SketchConfig, input_sketches: Spans, tokens: Tokens, group_offsets: Ints) -> Spans:
    """Add each group's tokens to its input sketch, and return the new sketches.

    An input sketch must be valid or null.
    """
    is_new = input_sketches.sizes == NULL
    if is_new.all():
        return build(config, tokens, group_offsets)
    is_changed = is_new | (group_offsets[1:] > group_offsets[:-1])
    if not is_changed.any():
        return input_sketches
    reopened = reopen(config.kind, input_sketches[is_changed])
    output_headers = config.output_headers(is_changed.sum(), tokens)
    headers, is_stored = reopened.headers, ~is_new[is_changed]
    # Adding any value downsizes a larger input sketch to the builder's size. Adding a null must not, because nulls are
    # skipped. Kernels skip nulls anyway, so null tokens are filtered out here only if some sketch has another size.
    may_downsize = is_stored & ((headers["k"] != output_headers["k"]) | (headers["extra"] != output_headers["extra"]))
    if config.token in NULL_AS_ZERO and may_downsize.any() and not (is_value := tokens.words() != 0).all():
        return extend(config, input_sketches, tokens[np.flatnonzero(is_value)], offsets_of(is_value)[group_offsets])
    is_nonempty = is_stored & ~headers["empty"]
    changed_offsets = np.append(group_offsets[:-1][is_changed], group_offsets[-1])
    compatibility.adopt_input_headers(output_headers, select_headers(headers, is_nonempty), np.flatnonzero(is_nonempty))
    extended = config.kind.extend(
        output_headers, reopened[is_nonempty], offsets_of(is_nonempty), tokens, changed_offsets
    )
    return input_sketches.replace(is_changed, config.kind.write_stored_headers(output_headers, extended))
