"""The table of key figures on each column's card."""

import numpy as np
import polars as pl

from polars_sketch.columns.buffers import masked_series, scatter_rows
from polars_sketch.core.jit import Ints
from polars_sketch.core.value_types import REAL
from polars_sketch.kinds.profile import item_types
from polars_sketch.profiles.histograms import quantile_items
from polars_sketch.profiles.readable import distinct_counts
from polars_sketch.profiles.short_texts import count_text, format_floats, format_items, percent_text
from polars_sketch.profiles.states import ProfileStates

Figure = tuple[str, list[str]]  # A name, and its text for each side.


def figures_of(states: ProfileStates, sides: list[Ints]) -> list[list[Figure]]:
    """Return each card's figures. A side has the row of each card's state, or -1 where it lacks the column."""
    tables = [scatter_rows(_texts(states[rows[rows >= 0]]), rows >= 0).fill_null("").to_dicts() for rows in sides]
    return [
        [(name, [texts[name] for texts in card]) for name in card[0] if any(texts[name] for texts in card)]
        for card in zip(*tables, strict=True)
    ]


def _texts(states: ProfileStates) -> pl.DataFrame:
    distinct, rows, number_counts = distinct_counts(states), states.rows, states.counts - states.nans
    has_mean = states.types.matches(lambda column_type: column_type.dtype.is_numeric()) & (number_counts > 0)
    numbers = {
        "Type": states.types.names().str.replace(
            r"(?s)^(Enum|Struct|List|Array|Map|Categorical|Datetime|Duration)\(.*", "$1"
        ),
        "Rows": rows,
        "Nulls": masked_series(states.nulls / np.maximum(rows, 1), rows > 0),
        "NaN": masked_series(states.nans / np.maximum(rows, 1), states.nans > 0),
        "Distinct": masked_series(distinct.counts, distinct.is_known),
    }
    estimate_marks = pl.Series(np.where(distinct.is_exact, "", "~"), dtype=pl.String)
    texts = pl.DataFrame(numbers).with_columns(
        count_text(pl.col("Rows")),
        *(percent_text(pl.col(name)).alias(name) for name in ("Nulls", "NaN")),
        Distinct=estimate_marks + count_text(pl.col("Distinct")),
    )
    order_statistics = [pl.Series(name, dtype=pl.String).clear(len(states)) for name in ("Min", "Median", "Max")]
    stored_types = item_types(states.sketches.ranks)
    for column_type, type_rows in states.types:
        if len(type_rows := type_rows[stored_types[type_rows] > 0]):
            items = quantile_items(states.sketches.ranks[type_rows], 1)
            formatted = format_items(items, stored_types[type_rows] == REAL, column_type)
            for column, values in zip(order_statistics, formatted, strict=True):
                column.scatter(type_rows, values)
    return texts.with_columns(*order_statistics, Mean=format_floats(masked_series(states.means, has_mean), 1))
