"""Advice for a user who runs a query on raw values instead of sketches."""

from collections.abc import Callable

from polars_sketch.kinds.contract import Kind
from polars_sketch.kinds.interfaces import CountsDistinct, HasMeanAndVariance, HasQuantiles, ListsItems
from polars_sketch.kinds.registry import example_call, recommended_kinds

# The functions that answer a family of queries directly from raw values.
_ONE_STEP_FUNCTIONS: dict[type[Kind], str] = {
    CountsDistinct: "sketch.approx_n_unique",
    HasQuantiles: "sketch.approx_quantile",
    ListsItems: "sketch.approx_top_k",
    HasMeanAndVariance: "Polars' own pl.mean, pl.var or pl.std",
}


def advice_to_build_first(interface: type[Kind], accepts_values: Callable[[Kind], bool] = lambda kind: True) -> str:
    """Return advice that names a builder whose sketches support `interface`.

    A kind for which `accepts_values` is true is preferred.
    """
    candidates = recommended_kinds(interface)
    kind = next(filter(accepts_values, candidates), candidates[0])
    alternative = f", or use {_ONE_STEP_FUNCTIONS[interface]}" if interface in _ONE_STEP_FUNCTIONS else ""
    return f"build sketches from raw values first, as in {example_call(kind)}{alternative}"
