"""Types that let checkers see the `sketch` namespace."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias

import polars as pl

if TYPE_CHECKING:
    from polars_sketch.expr.namespace import ExprNamespace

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
