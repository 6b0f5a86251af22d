"""Drawing a one-line histogram for each column that has quantiles."""

import numpy as np

from polars_sketch.batch import querying
from polars_sketch.cli.terminal import can_show
from polars_sketch.core.value_types import REAL
from polars_sketch.kinds.profile import item_types
from polars_sketch.kinds.quantile.kll.kind import Kll
from polars_sketch.profiles.states import ProfileStates

_BARS = 10
_MAX_HISTOGRAMS_AT_ONCE = 4096  # Each histogram takes about 10 KB of memory while it is drawn.
_BLOCKS, _ASCII_BLOCKS = " ▁▂▃▄▅▆▇█", " .:-=+*#@"
# Evenly spaced quantiles stand in for the rows. The minimum and maximum are included, so the outer bars are never
# blank.
_QUANTILES = [0, *((i + 0.5) / 200 for i in range(200)), 1]


def histograms(states: ProfileStates) -> list[str]:
    """Return a line of bars for each profile state, or "" for a state without quantiles.

    The bars have equal widths, and span from the smallest to the largest finite value.
    """
    if len(states) > _MAX_HISTOGRAMS_AT_ONCE:
        return [bars for rows in np.array_split(np.arange(len(states)), 16) for bars in histograms(states[rows])]
    ranks, row_template = states.sketches.ranks, np.zeros(len(_QUANTILES), np.int64)
    words = querying.query_each(
        ranks, "profile", Kll, lambda kind, sketches: kind.quantile_table(sketches, _QUANTILES).T, row_template
    ).T.copy()
    item_type_codes = item_types(ranks)[:, None]
    with np.errstate(all="ignore"):
        # Floats are halved so that their range is finite. Integers are measured from their minimum, so that they lose
        # no digits as floats.
        values = np.where(item_type_codes == REAL, words.view(np.float64) / 2, (words - words[:, :1]).view(np.uint64))
        is_counted = np.isfinite(values) & (item_type_codes > 0)
        values -= values.min(axis=1, keepdims=True, where=is_counted, initial=np.inf)
        span = values.max(axis=1, keepdims=True, where=is_counted, initial=0)
        # Every bar covers the same number of integers, or a uniform column would look uneven.
        bar_indices = np.where(
            item_type_codes == REAL, np.nan_to_num(values / span) * _BARS, values // (span // _BARS + 1)
        )
    rows, bars = np.nonzero(is_counted)[0], np.minimum(bar_indices[is_counted], _BARS - 1).astype(np.int64)
    counts = np.bincount(rows * _BARS + bars, minlength=len(states) * _BARS).reshape(-1, _BARS)
    blocks = np.array(list(_BLOCKS if can_show(_BLOCKS) else _ASCII_BLOCKS))
    heights = np.ceil(counts / counts.max(axis=1, keepdims=True, initial=1) * (len(blocks) - 1)).astype(np.int64)
    return np.char.rstrip(blocks[heights].view(f"U{_BARS}").ravel()).tolist()
