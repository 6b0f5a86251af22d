"""Count-min, whose counters only increase, so that it never underestimates a frequency."""

from polars_sketch.kinds.frequency.counter_table.base import CounterTableKind


class CountMin(CounterTableKind):
    """Cormode and Muthukrishnan (2005), "An improved data stream summary: the count-min sketch"."""

    name = "count_min"
    code = 16
    signed = False
