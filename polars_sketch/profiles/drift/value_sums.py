"""The kernel that goes through the values of two profile states, and sums up how their shares differ.

A value is *frequent* if a `top` sketch lists it with a share that is well above the uncertainty of its two shares.
All other values are *rare*. A rare value is known only if it is in the samples, and then its counts are exact.
"""

from typing import NamedTuple

from polars_sketch.core.jit import INT_MAX, Floats, FloatsOut, IntRows, Ints, inline, kernel
from polars_sketch.kinds.interfaces import COUNT, SLACK
from polars_sketch.profiles.drift.chance import chance_overlap

# The sums over the frequent values, and then those over the sampled rare values. A value's *mass* is the sum of its two
# shares, and its *overlap* is the smaller of them. Its *excess* is its mean overlap by chance minus its actual overlap,
# so the excesses add up to the distance minus the mean distance by chance.
MASS, DIFFERENCE, MIN_DIFFERENCE, MAX_DIFFERENCE, MIN_OVERLAP, MIN_EXCESS, CHANCE_DISTANCE = range(7)
RARE_MASS, RARE_DIFFERENCE, RARE_OVERLAP, RARE_EXCESS = range(7, 11)
RARE_DIFFERENCE_SQUARED, RARE_OVERLAP_SQUARED, RARE_EXCESS_SQUARED = range(11, 14)
# The sums of the new side's shares: of all values, and of those that the old side lacks.
NEW_SHARE, ONLY_NEW, RARE_NEW_SHARE, RARE_ONLY_NEW = range(14, 18)
# From each of these on come three sums: those of the last three results of `chance_overlap`.
SPREAD, RARE_SPREAD = 18, 21
# The largest share that a rare value may have, and the frequent value that has changed most. That value is given by
# the index of its entry on either side, which is -1 where it is not listed.
MAX_RARE_SHARE, LARGEST_CHANGE, OLD_ENTRY, NEW_ENTRY, SUMS = range(24, 29)

_MIN_SHARE_PER_SLACK = 5  # With less, the uncertainty of the frequent values would bias the estimate.
_GAIN_PREFERENCE = 1.5  # A value that has gained rows usually says more about a change than one that has lost them.


class ListedAndSampled(NamedTuple):
    """One side of the comparison. The offsets cut the listed and the sampled values into states, by ascending hash."""

    rows: Floats
    levels: Ints  # The largest count of a value that is not listed.
    entries: IntRows
    hashes: Ints  # The whole value's hash, for each entry.
    offsets: Ints
    sampled_hashes: Ints
    sampled_counts: Floats
    sampled_offsets: Ints


@inline
def _hash_at(hashes: Ints, at: int, end: int) -> int:
    return hashes[at] if at < end else INT_MAX


@kernel
def sum_differences(
    old: ListedAndSampled, old_states: Ints, new: ListedAndSampled, thresholds: Ints, all_sums: FloatsOut
) -> None:
    """Fill `SUMS` zeros of `all_sums` for each new state, which is compared with its state in `old_states`.

    Both samples of a pair must have all hashes below the pair's threshold, except on a side that lists every value.
    """
    for pair in range(len(old_states)):
        state, sums = old_states[pair], all_sums[SUMS * pair :]
        old_rows, new_rows = old.rows[state], new.rows[pair]
        old_level, new_level = old.levels[state], new.levels[pair]
        i, old_end, j, new_end = old.offsets[state], old.offsets[state + 1], new.offsets[pair], new.offsets[pair + 1]
        old_at, old_sample_end = old.sampled_offsets[state], old.sampled_offsets[state + 1]
        new_at, new_sample_end = new.sampled_offsets[pair], new.sampled_offsets[pair + 1]
        sums[MAX_RARE_SHARE], sums[OLD_ENTRY], sums[NEW_ENTRY] = max(old_level / old_rows, new_level / new_rows), -1, -1
        while True:
            old_listed, new_listed = _hash_at(old.hashes, i, old_end), _hash_at(new.hashes, j, new_end)
            old_sampled = _hash_at(old.sampled_hashes, old_at, old_sample_end)
            new_sampled = _hash_at(new.sampled_hashes, new_at, new_sample_end)
            value = min(min(old_listed, new_listed), min(old_sampled, new_sampled))
            if value == INT_MAX:
                break
            in_old, in_new = old_listed == value, new_listed == value
            old_count = float(old.entries[i, COUNT]) if in_old else 0.0
            new_count = float(new.entries[j, COUNT]) if in_new else 0.0
            old_slack = (old.entries[i, SLACK] if in_old else old_level) / old_rows
            new_slack = (new.entries[j, SLACK] if in_new else new_level) / new_rows
            old_share, new_share = old_count / old_rows, new_count / new_rows
            if max(old_share, new_share) > _MIN_SHARE_PER_SLACK * (old_slack + new_slack):
                gain, loss = new_share - old_share - old_slack, old_share - new_share - new_slack
                _add_frequent(sums, old_share, old_slack, new_share, new_slack)
                overlap = _add_chance(sums, SPREAD, old_count + new_count, old_rows, new_rows)
                sums[MIN_EXCESS] += overlap - min(old_share + old_slack, new_share + new_slack)
                sums[CHANCE_DISTANCE] += (old_count + new_count) / (old_rows + new_rows) - overlap
                if max(_GAIN_PREFERENCE * gain, loss) > sums[LARGEST_CHANGE]:
                    sums[LARGEST_CHANGE] = max(_GAIN_PREFERENCE * gain, loss)
                    sums[OLD_ENTRY], sums[NEW_ENTRY] = i if in_old else -1, j if in_new else -1
            else:
                sums[MAX_RARE_SHARE] = max(sums[MAX_RARE_SHARE], max(old_share + old_slack, new_share + new_slack))
                if value < thresholds[pair]:
                    old_count = old.sampled_counts[old_at] if old_sampled == value else old_count
                    new_count = new.sampled_counts[new_at] if new_sampled == value else new_count
                    _add_rare(sums, old_count, old_rows, new_count, new_rows)
            i, j = i + in_old, j + in_new
            old_at, new_at = old_at + (old_sampled == value), new_at + (new_sampled == value)


@inline
def _add_frequent(sums: FloatsOut, old_share: float, old_slack: float, new_share: float, new_slack: float) -> None:
    """Add a value whose true share on each side lies between the given share and that plus its slack."""
    change = new_share - old_share
    min_difference = max(max(change - old_slack, -change - new_slack), 0.0)
    sums[MASS] += old_share + new_share
    sums[DIFFERENCE] += abs(change) if min_difference > 0 else 0.0
    sums[MIN_DIFFERENCE] += min_difference
    sums[MAX_DIFFERENCE] += max(change + new_slack, old_slack - change)
    sums[MIN_OVERLAP] += min(old_share, new_share)
    sums[NEW_SHARE] += new_share
    sums[ONLY_NEW] += new_share if old_share == 0 else 0.0


@inline
def _add_rare(sums: FloatsOut, old_count: float, old_rows: float, new_count: float, new_rows: float) -> None:
    old_share, new_share = old_count / old_rows, new_count / new_rows
    mass, difference, overlap = old_share + new_share, abs(new_share - old_share), min(old_share, new_share)
    excess = _add_chance(sums, RARE_SPREAD, old_count + new_count, old_rows, new_rows) - overlap
    sums[RARE_MASS] += mass
    sums[RARE_DIFFERENCE] += difference
    sums[RARE_OVERLAP] += overlap
    sums[RARE_NEW_SHARE] += new_share
    sums[RARE_ONLY_NEW] += new_share if old_count == 0 else 0.0
    sums[RARE_EXCESS] += excess
    sums[RARE_DIFFERENCE_SQUARED] += difference**2
    sums[RARE_OVERLAP_SQUARED] += overlap**2
    sums[RARE_EXCESS_SQUARED] += excess**2


@inline
def _add_chance(sums: FloatsOut, spread: int, count: float, old_rows: float, new_rows: float) -> float:
    """Add to the three sums from `spread` on, and return the value's mean overlap by chance."""
    mean, overlap_variance, covariance, count_variance = chance_overlap(count, old_rows, new_rows)
    sums[spread] += overlap_variance
    sums[spread + 1] += covariance
    sums[spread + 2] += count_variance
    return mean
