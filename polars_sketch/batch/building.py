"""Building sketches of any kind from groups of tokens."""

import numpy as np

from polars_sketch.batch import compatibility, merging
from polars_sketch.batch.reading import reopen
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import NULL, Spans, offsets_of
from polars_sketch.core.threads import TASK_ROWS, cut_groups, rows_in, run_all, weighted_slices
from polars_sketch.core.tokens import NULL_AS_ZERO, Tokens
from polars_sketch.kinds.contract import SketchConfig, select_headers
from polars_sketch.kinds.toolkit.extending import built

# In cutting groups into equal tasks, a group itself counts as so many rows.
GROUP_COST = 8
# A longer group is built in parts on several threads, if its kind merges cheaply and exactly.
_PART_ROWS = 4 * TASK_ROWS


def build(config: SketchConfig, tokens: Tokens, groups: Ints) -> Spans:
    """One sketch from each group."""

    def build_some(some: slice) -> Spans:
        rows, own_groups = rows_in(groups, some)
        return built(config.kind, config.output_headers(len(own_groups) - 1, tokens), tokens[rows], own_groups)

    if len(groups) == 1:
        return Spans.nulls(0)
    if config.kind.builds_in_parts and np.diff(groups).max() > _PART_ROWS:
        parts, part_groups = cut_groups(groups, _PART_ROWS)
        return merging.merge(build(config, tokens, parts), part_groups)
    cost = groups + GROUP_COST * np.arange(len(groups))
    return Spans.concat(run_all(build_some, weighted_slices(cost, TASK_ROWS)))


def extend(config: SketchConfig, input_sketches: Spans, tokens: Tokens, groups: Ints) -> Spans:
    """Each group's sketch as if its tokens had followed those of its prior, which is sound or null."""
    fresh = input_sketches.sizes == NULL
    if fresh.all():
        return build(config, tokens, groups)
    changed = fresh | (groups[1:] > groups[:-1])
    if not changed.any():
        return input_sketches
    started, output_headers = reopen(config.kind, input_sketches[changed]), config.output_headers(changed.sum(), tokens)
    headers, is_stored = started.headers, ~fresh[changed]
    # Any value folds a larger stored sketch down to the builder's size. A null must not, as nulls are skipped.
    # Kernels pass over nulls anyway, so the tokens are searched for them only if some sketch has another size.
    may_fold = is_stored & ((headers["k"] != output_headers["k"]) | (headers["extra"] != output_headers["extra"]))
    if config.token in NULL_AS_ZERO and may_fold.any() and not (is_value := tokens.words() != 0).all():
        return extend(config, input_sketches, tokens[np.flatnonzero(is_value)], offsets_of(is_value)[groups])
    filled, own_groups = is_stored & ~headers["empty"], np.append(groups[:-1][changed], groups[-1])
    compatibility.go_on_from(output_headers, select_headers(headers, filled), np.flatnonzero(filled))
    extended = config.kind.extend(output_headers, started[filled], offsets_of(filled), tokens, own_groups)
    return input_sketches.replace(changed, config.kind.sealed(output_headers, extended))
