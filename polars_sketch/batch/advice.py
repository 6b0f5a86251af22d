"""What to tell a user who puts a query to raw values in place of sketches."""

from collections.abc import Callable

from polars_sketch.kinds.contract import Kind
from polars_sketch.kinds.interfaces import CountsDistinct, ListsItems
from polars_sketch.kinds.registry import example_call, recommended_kinds

_ONE_STEP_FUNCTIONS: dict[type[Kind], str] = {CountsDistinct: "approx_n_unique", ListsItems: "approx_top_k"}


def build_first(interface: type[Kind], accepts_values: Callable[[Kind], bool] = lambda kind: True) -> str:
    """Names a builder whose sketches have the query's interface; if there is a choice, one that takes the values."""
    candidates = recommended_kinds(interface)
    kind = next(filter(accepts_values, candidates), candidates[0])
    alternative = f", or use sketch.{_ONE_STEP_FUNCTIONS[interface]}" if interface in _ONE_STEP_FUNCTIONS else ""
    return f"build sketches from raw values first, as in {example_call(kind)}{alternative}"
