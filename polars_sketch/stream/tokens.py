"""Turning a builder's input columns into tokens and sketches. Streams, expressions and profiles all use this."""

import polars as pl

from polars_sketch.batch import building
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.tokenize import tokenize
from polars_sketch.columns.weights import with_numbers, with_weights
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import Spans, offsets_of
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import SketchConfig


def tokens_for(
    config: SketchConfig, values: ColumnView, second_input: ColumnView | None, *, parallel: bool = False
) -> Tokens:
    """Return the tokens of `values`, combined with the builder's second input, such as weights, if there is one."""
    tokens = tokenize(values, config.token, config.seed, parallel=parallel)
    if config.token is Token.PAIR:
        return with_numbers(tokens, (values if second_input is None else second_input).series())
    return tokens if second_input is None else with_weights(tokens, second_input.series())


def build_from_values(
    config: SketchConfig,
    values: pl.Series,
    group_offsets: Ints,
    second_input: ColumnView | None = None,
    *,
    parallel: bool = False,
) -> Spans:
    """Build one sketch for each group. Group i has the values from `group_offsets[i]` up to `group_offsets[i + 1]`."""
    tokens = tokens_for(config, ColumnView(values), second_input, parallel=parallel)
    return building.build(
        config, tokens, group_offsets if tokens.present is None else offsets_of(tokens.present)[group_offsets]
    )


def unpaired_error() -> SketchError:
    """Return the error for a builder whose two inputs are filtered differently."""
    return SketchError(
        "a builder's two inputs must have the same rows; apply the same filter to both, or use "
        "pl.when(condition).then(values) in its place, as builders skip nulls"
    )
