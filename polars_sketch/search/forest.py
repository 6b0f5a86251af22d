"""The union-find forest that all threads of a search share.

A row's parent is an earlier row of its cluster, and a root is its own parent.
"""

from polars_sketch.core.jit import IntsOut, helper, inline, kernel
from polars_sketch.core.memory import compare_and_swap, load_acquire


@inline
def _root_of(parents: IntsOut, row: int) -> int:
    """Return the root of a row's tree, and halve the path to it.

    Threads may race when they halve a path. That is harmless, because any ancestor is a valid parent.
    """
    parent = load_acquire(parents, row)
    while parent != row:
        grandparent = load_acquire(parents, parent)
        if grandparent != parent:
            parents[row] = grandparent
        row, parent = grandparent, load_acquire(parents, grandparent)
    return row


@helper
def connect(parents: IntsOut, row: int, other: int) -> None:
    """Make the earlier root the parent of the later root.

    Try again if another thread has just changed the later root.
    """
    while True:
        row, other = _root_of(parents, row), _root_of(parents, other)
        if row == other or compare_and_swap(parents, max(row, other), max(row, other), min(row, other)):
            return


@inline
def are_connected(parents: IntsOut, row: int, other: int) -> bool:
    """Return whether two rows are in one cluster.

    True is always right. False may be outdated, which costs one check.
    """
    return _root_of(parents, row) == _root_of(parents, other)


@kernel
def point_to_roots(parents: IntsOut) -> None:
    """Make each row's parent its root. One pass is enough, because a parent comes before its children."""
    for row in range(len(parents)):
        parents[row] = parents[parents[row]]
