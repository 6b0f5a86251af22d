"""Types that let checkers see the `sketch` namespace."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeAlias

import polars as pl

if TYPE_CHECKING:
    from polars_sketch.expr.namespace import ExprNamespace

    _Arguments = ParamSpec("_Arguments")

    def _keeping_sketch(
        method: Callable[Concatenate[pl.Expr, _Arguments], pl.Expr],
    ) -> Callable[Concatenate[pl.Expr, _Arguments], "SketchExpr | Any"]:
        """Give a Polars method the return type `SketchExpr`, and keep its parameters from the installed Polars.

        A type checker still checks each use of the result against `SketchExpr`. The `Any` allows a variable or a list
        that starts with such a result to be assigned a plain `pl.Expr` later.
        """


Column: TypeAlias = str | pl.Expr
Columns: TypeAlias = Column | Iterable[Column]


class SketchExpr(pl.Expr):
    """What the functions return, to a type checker: a `pl.Expr` known to have `.sketch`.

    For annotations only. At run time the functions return a plain `pl.Expr`.

    Examples
    --------
    >>> def users() -> sketch.SketchExpr:
    ...     return sketch.hll("user")
    >>> pl.DataFrame({"user": [1, 2, 2]}).select(users().sketch.estimate()).item()
    2.0
    """

    if TYPE_CHECKING:

        @property
        def sketch(self) -> "ExprNamespace": ...

        alias = _keeping_sketch(pl.Expr.alias)
        over = _keeping_sketch(pl.Expr.over)
        rolling = _keeping_sketch(pl.Expr.rolling)
        shift = _keeping_sketch(pl.Expr.shift)
