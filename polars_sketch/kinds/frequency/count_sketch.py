"""The count sketch, in which a value adds 1 or -1 to its counters."""

import numpy as np

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import Floats
from polars_sketch.kinds.contract import Headers, Sketches
from polars_sketch.kinds.frequency.counter_table import queries
from polars_sketch.kinds.frequency.counter_table.base import DEPTH, CounterTableKind
from polars_sketch.kinds.interfaces import HasMoments, SizesJoins


class CountSketch(CounterTableKind, HasMoments, SizesJoins):
    """Charikar, Chen and Farach-Colton (2002), "Finding frequent items in data streams"."""

    name = "count_sketch"
    code = 15
    signed = True

    def moment(self, sketches: Sketches, k: int) -> Floats:
        if k != 2:
            raise SketchError(
                f"count_sketch sketches answer only moment(2), not moment({k}); the kinds that can: exact, ams"
            )
        return self.join_size(sketches.headers, sketches, sketches)

    def join_size(self, output_headers: Headers, left: Sketches, right: Sketches) -> Floats:
        counter_counts = (
            output_headers["k"] * output_headers["extra"] * (left.headers["dense"] | right.headers["dense"])
        )
        counters, join_sizes = np.empty((2, counter_counts.max()), np.int64), np.empty(len(left))
        queries.join_sizes(left.arrays, right.arrays, counters, np.empty(DEPTH.highest), join_sizes)
        return join_sizes
