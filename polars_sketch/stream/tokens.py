"""What a builder takes from its input columns, on every path."""

import polars as pl

from polars_sketch.batch import building
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.tokenize import tokenize
from polars_sketch.columns.weights import with_numbers, with_weights
from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Ints
from polars_sketch.core.spans import Spans, offsets_of
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.contract import Recipe


def tokens_for(recipe: Recipe, values: ColumnView, companion: ColumnView | None, *, parallel: bool = False) -> Tokens:
    tokens = tokenize(values, recipe.token, recipe.seed, parallel=parallel)
    if recipe.token is Token.PAIR:
        return with_numbers(tokens, (values if companion is None else companion).series())
    return tokens if companion is None else with_weights(tokens, companion.series())


def built_from(
    recipe: Recipe, values: pl.Series, groups: Ints, companion: ColumnView | None = None, *, parallel: bool = False
) -> Spans:
    """One sketch from each group of values."""
    tokens = tokens_for(recipe, ColumnView(values), companion, parallel=parallel)
    return building.build(recipe, tokens, groups if tokens.present is None else offsets_of(tokens.present)[groups])


def unpaired_error() -> SketchError:
    return SketchError(
        "a builder's two inputs must have the same rows; apply the same filter to both, or use "
        "pl.when(condition).then(values) in its place, as builders skip nulls"
    )
