"""Building sketches of any kind from groups of tokens."""

from collections.abc import Callable

import numpy as np

from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import Spans
from polars_sketch.core.threads import TASK_ROWS, rows_in, run_all, weighted_slices
from polars_sketch.core.tokens import Tokens
from polars_sketch.sketches import envelope
from polars_sketch.sketches.contract import Headers, Recipe

# What one group costs apart from its rows, for cutting groups into equal tasks.
GROUP_COST = 8


def build(recipe: Recipe, tokens: Tokens, groups: Ints) -> Spans:
    """One sketch from each group."""

    def build_some(some: slice) -> Spans:
        rows, own_groups = rows_in(groups, some)
        targets = recipe.targets(len(own_groups) - 1, tokens)
        return sealed(recipe.kind.build, targets, tokens[rows], own_groups)

    if len(groups) == 1:
        return Spans.nulls(0)
    cost = groups + GROUP_COST * np.arange(len(groups))
    return Spans.concat(run_all(build_some, weighted_slices(cost, TASK_ROWS)))


def sealed(write: Callable[..., Spans], targets: Headers, *arguments: object) -> Spans:
    """Call a kind's `build`, `merge` or `extend`. Our own kinds leave room for the header, written here."""
    spans = write(targets, *arguments)
    if targets[0]["kind"] >= envelope.FIRST_OWN_CODE:
        envelope.seal(spans.addresses, spans.sizes, targets)
    return spans
