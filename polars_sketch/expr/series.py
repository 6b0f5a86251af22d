"""`series.sketch`: the same methods as on expressions, but each returns a Series."""

import functools
from collections.abc import Callable
from typing import Any

import polars as pl

from polars_sketch.expr.namespace import ExprNamespace

_METHODS = [name for name in vars(ExprNamespace) if not name.startswith("_")]


@pl.api.register_series_namespace("sketch")
class SeriesNamespace:
    """The `.sketch` methods of a Series. A method's second column or value may be a Series too."""

    def __init__(self, series: pl.Series) -> None:
        self._series = series

    def __dir__(self) -> list[str]:
        return _METHODS

    def __getattr__(self, name: str) -> Callable[..., pl.Series]:
        if name not in _METHODS:
            raise AttributeError(f"Series.sketch has no method {name!r}")
        method = getattr(ExprNamespace(pl.first()), name)

        @functools.wraps(method)
        def call(*arguments: Any, **options: Any) -> pl.Series:
            expr = method(*map(_as_argument, arguments), **{key: _as_argument(value) for key, value in options.items()})
            return self._series.to_frame().select(expr).to_series().alias(self._series.name)

        return call


def _as_argument(argument: Any) -> Any:
    return pl.lit(argument) if isinstance(argument, pl.Series) else argument
