"""A sample of distinct values whose sampling rate is a power of two."""

from polars_sketch.kinds.frequency.distinct_sample import DistinctSample


class AdaptiveSample(DistinctSample):
    """Wegman's scheme, analysed by Flajolet (1990), "On adaptive sampling".

    The hash threshold is halved until at most k values remain.
    """

    name = "adaptive_sample"
    code = 11
    halves_threshold = True
