"""Drawing a one-line histogram for each column that has quantiles."""

import numpy as np
import polars as pl

from polars_sketch.cli.terminal import can_show
from polars_sketch.core.value_types import REAL
from polars_sketch.kinds.profile import item_types
from polars_sketch.profiles.histograms import lay_out, quantile_items
from polars_sketch.profiles.states import ProfileStates

_BARS, _QUANTILES = 10, 200
_MAX_HISTOGRAMS_AT_ONCE = 2048  # Each histogram takes about 20 KB of memory while it is drawn.
_BLOCKS, _ASCII_BLOCKS = " ▁▂▃▄▅▆▇█", " .:-=+*#@"
LOW_TAIL, HIGH_TAIL, LOGARITHMIC = "<", ">", " log"


def histograms(states: ProfileStates) -> list[str]:
    """Return a line of bars for each profile state, or "" for a state without quantiles.

    A mark shows if the scale is logarithmic, or if an outer bar also holds a far tail.
    """
    if len(states) > _MAX_HISTOGRAMS_AT_ONCE:
        return [bars for rows in np.array_split(np.arange(len(states)), 16) for bars in histograms(states[rows])]
    types = item_types(states.sketches.ranks)
    layout = lay_out(quantile_items(states.sketches.ranks, _QUANTILES), types == REAL, _BARS)
    counts = layout.bar_counts(_BARS) * (types > 0)[:, None]
    blocks = np.array(list(_BLOCKS if can_show(_BLOCKS) else _ASCII_BLOCKS))
    heights = np.ceil(counts / counts.max(axis=1, keepdims=True, initial=1) * (len(blocks) - 1)).astype(np.int64)
    parts = [
        np.where((layout.positions < 0).any(axis=1), LOW_TAIL, ""),
        np.char.rstrip(blocks[heights].view(f"U{_BARS}").ravel()),
        np.where((layout.positions > 1).any(axis=1), HIGH_TAIL, ""),
        np.where(layout.is_logarithmic, LOGARITHMIC, ""),
    ]
    return pl.select(pl.concat_str(pl.Series(part, dtype=pl.String) for part in parts)).to_series().to_list()
