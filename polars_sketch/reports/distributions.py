"""The charts of a column's distributions: a histogram if it has quantiles, and otherwise bars for its top values."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_sketch.core.jit import Flags, Floats, Ints
from polars_sketch.core.spans import Spans, group_id_of_each_row
from polars_sketch.core.tokens import HASH
from polars_sketch.core.value_types import REAL
from polars_sketch.kinds.interfaces import COUNT, SLACK
from polars_sketch.kinds.profile import item_types
from polars_sketch.profiles.column_types import ColumnType
from polars_sketch.profiles.converting import common_types, comparable_states
from polars_sketch.profiles.drift.numbers import comparable_ranks
from polars_sketch.profiles.histograms import lay_out, quantile_items
from polars_sketch.profiles.samples import has_dropped_values
from polars_sketch.profiles.short_texts import format_items, listed_percent_text, short_values
from polars_sketch.profiles.states import ProfileStates
from polars_sketch.profiles.value_texts import format_entries
from polars_sketch.profiles.values import most_frequent_entries

_BARS, _TOP_VALUES = 24, 7  # This many fit a card at the width of a phone.
_QUANTILES = 1000  # These stand in for the rows. With fewer, the bars of an even column would differ visibly.
_MAX_LABELS_LENGTH = 36  # An axis has a label in its middle only if all three labels fit in this many characters.


class Chart(NamedTuple):
    sides: list[str]  # Which of "old" and "new" it shows.
    drawing: dict[str, Any]


def charts_of(states: ProfileStates, old_rows: Ints, new_rows: Ints, are_apart: Flags) -> list[list[Chart]]:
    """Return the charts of each pair of rows of `states`. A row of -1 is a missing side.

    Both sides are drawn in one chart, unless `are_apart` says that they cannot be compared.
    """
    is_drawable = (states.counts > states.nans) & states.types.matches(
        lambda column_type: column_type.dtype != pl.Object
    )
    has_old, has_new = (np.append(is_drawable, False)[rows] for rows in (old_rows, new_rows))
    together = has_old & has_new & ~are_apart
    charts: list[list[Chart]] = [[] for _ in old_rows]
    # A side that is drawn alone is paired with itself.
    for sides, is_chosen, first_rows, second_rows in [
        (["old", "new"], together, old_rows, new_rows),
        (["old"], has_old & ~together, old_rows, old_rows),
        (["new"], has_new & ~together, new_rows, new_rows),
    ]:
        old, new = states[first_rows[is_chosen]], states[second_rows[is_chosen]]
        for old_type, new_type, common, rows in common_types(old, np.arange(len(old)), new):
            assert common is not None
            if old_type.has_quantiles and new_type.has_quantiles:
                drawings = _histograms(*comparable_ranks(old[rows], new[rows], common), common)
            else:
                pair = comparable_states(old[rows], old_type, common), comparable_states(new[rows], new_type, common)
                drawings = _value_bars(*pair, common)
            for card, drawing in zip(np.flatnonzero(is_chosen)[rows], drawings, strict=True):
                charts[card].append(Chart(sides, drawing))
    return charts


def _histograms(old: Spans, new: Spans, common: ColumnType) -> list[dict[str, Any]]:
    """Return for each pair of `kll` sketches the outlines of both histograms, and the labels of their axis."""
    items, are_real = np.hstack([quantile_items(ranks, _QUANTILES) for ranks in (old, new)]), item_types(old) == REAL
    layout, half = lay_out(items, are_real, _BARS), items.shape[1] // 2
    counts = np.stack([layout.bar_counts(_BARS, side) for side in (slice(half), slice(half, None))], axis=1)
    heights = np.ceil(100 * counts / counts.max(axis=(1, 2), keepdims=True, initial=1)).astype(np.int64)
    # Whole numbers may leave the last bars unused. The others then fill the chart's width.
    bar_counts = _BARS - (counts.sum(axis=1) > 0)[:, ::-1].argmax(axis=1)
    positions = layout.positions * _BARS / bar_counts[:, None]
    # An end of the axis is labelled with the nearest item, which is one of the tail if there is a tail.
    in_tails = np.stack([layout.positions < 0, layout.positions > 1])
    has_tails, is_finite = in_tails.sum(axis=2) > 0, np.isfinite(layout.positions)
    low, high = np.where(has_tails[..., None], in_tails, is_finite)
    ticks = np.column_stack(
        [
            np.where(is_candidate, np.abs(positions - target), np.inf).argmin(axis=1)
            for target, is_candidate in [(0, low), (0.5, is_finite), (1, high)]
        ]
    )
    labels = zip(*format_items(np.take_along_axis(items, ticks, axis=1), are_real, common), strict=True)
    tick_positions = np.take_along_axis(positions, ticks, axis=1).clip(0, 1)
    return [
        {
            "bar_count": int(bar_counts[pair]),
            "old": _outline(heights[pair, 0, : bar_counts[pair]]),
            "new": _outline(heights[pair, 1, : bar_counts[pair]]),
            "ticks": _ticks(tick_positions[pair], ("≤ " * int(has_low) + first, middle, "≥ " * int(has_high) + last)),
            "is_logarithmic": layout.is_logarithmic[pair],
            "has_infinities": not is_finite[pair].all(),
        }
        for pair, ((first, middle, last), (has_low, has_high)) in enumerate(zip(labels, has_tails.T, strict=True))
    ]


def _outline(heights: Ints) -> str:
    """Return the SVG path of bars that are 1 wide and at most 100 high."""
    return "M0 100" + "".join(f"V{100 - height}h1" for height in heights) + "V100"


def _ticks(positions: Floats, labels: tuple[str, str, str]) -> list[tuple[float, str]]:
    """Return the labels that have room, each with its position as a percentage."""
    # Outside about the middle third of the axis, the label could touch a neighbour.
    has_middle = 0.35 < positions[1] < 0.65 and sum(map(len, labels)) <= _MAX_LABELS_LENGTH
    shown = {labels[index]: positions[index] for index in ((0, 1, 2) if has_middle else (0, 2))}
    return [(round(100 * position, 1), label) for label, position in shown.items() if np.isfinite(position)]


def _value_bars(old: ProfileStates, new: ProfileStates, common: ColumnType) -> list[dict[str, Any]]:
    """Return for each pair the values with the largest shares or changes, and then the share of all others."""
    sides, all_entries = [], []
    for name, states in ("old", old), ("new", new):
        entries, group_offsets = most_frequent_entries(states.sketches.top)
        pairs = group_id_of_each_row(group_offsets)
        # Among many values, one that has occurred only once is not worth a bar.
        is_notable = entries[:, COUNT] > np.maximum(entries[:, SLACK], np.diff(group_offsets)[pairs] > _TOP_VALUES)
        columns = {"pair": pairs, "hash": entries[:, HASH], name: entries[:, COUNT] / states.counts[pairs]}
        sides.append(pl.DataFrame(columns | {"is_notable": is_notable}))
        all_entries.append(entries)
    by_share, change = pl.int_range(pl.len()) + 1, (pl.col("new") - pl.col("old")).abs()
    by_change = change.rank("ordinal", descending=True)
    values = (
        pl.concat(sides, how="diagonal")
        .with_row_index("entry")
        .group_by("pair", "hash", maintain_order=True)
        .agg(pl.first("entry"), pl.col("old", "new").sum(), pl.any("is_notable"))
        .filter("is_notable")
        .sort(pl.max_horizontal("old", "new"), descending=True, maintain_order=True)
        .filter(pl.min_horizontal(by_share, by_change).rank("ordinal").over("pair") <= _TOP_VALUES)
    )
    texts = format_entries(np.concatenate(all_entries)[values["entry"].to_numpy()], None, common)
    others = pl.DataFrame({"pair": np.arange(len(old))}).join(
        values.group_by("pair").agg(pl.col("old", "new").sum()), on="pair", how="left"
    )
    others = others.with_columns((pl.col("old", "new").fill_null(0) - 1).round(12).abs())
    bars = pl.concat(
        [
            values.select("pair", "old", "new", value=short_values(texts, common.dtype)),
            others.filter(pl.max_horizontal("old", "new") > 0),
        ],
        how="diagonal",
    )
    # The bar of all other values would dwarf the rest, so it does not set the scale.
    share = pl.max_horizontal("old", "new")
    longest = share.filter(pl.col("value").is_not_null()).max().over("pair").fill_null(1)
    fields = {f"{side}_length": (100 * pl.col(side) / longest).round(1) for side in ("old", "new")}
    for side, states in ("old", old), ("new", new):
        may_be_unlisted = pl.lit(pl.Series(has_dropped_values(states.sketches.top))).gather(pl.col("pair"))
        fields[side] = listed_percent_text(pl.col(side), may_be_unlisted & pl.col("value").is_not_null())
    bars = (
        bars.select("pair", bars=pl.struct("value", *(field.alias(name) for name, field in fields.items())))
        .group_by("pair")
        .agg("bars")
        .sort("pair")
    )
    return bars.select("bars").to_dicts()
