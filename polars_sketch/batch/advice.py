"""What to tell a user who puts a query to raw values in place of sketches."""

from collections.abc import Callable

from polars_sketch.kinds.contract import Kind
from polars_sketch.kinds.interfaces import CountsDistinct, ListsItems
from polars_sketch.kinds.registry import example_call, kinds_to_advise

_IN_ONE_STEP: dict[type[Kind], str] = {CountsDistinct: "approx_n_unique", ListsItems: "approx_top_k"}


def build_first(interface: type[Kind], takes_the_values: Callable[[Kind], bool] = lambda kind: True) -> str:
    """Names a builder whose sketches have the query's interface; if there is a choice, one that takes the values."""
    able = kinds_to_advise(interface)
    kind = next(filter(takes_the_values, able), able[0])
    shortcut = f", or use sketch.{_IN_ONE_STEP[interface]}" if interface in _IN_ONE_STEP else ""
    return f"build sketches from raw values first, as in {example_call(kind)}{shortcut}"
