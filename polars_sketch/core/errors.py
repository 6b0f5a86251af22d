"""The error and warning types. `SketchError` and `SketchWarning` are public."""


class SketchError(ValueError):
    """A bad option, an unsupported input, damaged bytes, or sketches that cannot be combined.

    Examples
    --------
    >>> try:
    ...     sketch.hll("user", lg_k=30)
    ... except sketch.SketchError as error:
    ...     print(error)
    lg_k must be a whole number from 4 to 21, got 30
    """

    __module__ = "polars_sketch"


class DtypeChangedError(SketchError):
    """A column has arrived in two incompatible dtypes. The message has the form "cause; advice"."""

    @property
    def cause(self) -> str:
        return str(self).rpartition(";")[0]


class SketchWarning(UserWarning):
    """A call that works, but is probably not what was meant. The answer is the same with or without the warning.

    - A builder gets a column of stored sketches, where `merge` was probably meant.
    - A column's dtype becomes known only after so many null rows that those rows can no longer be processed again.
    - `contains` or `frequency` looks for a value whose type cannot match any value in the sketch, such as a string
      among Dates.
    - A MinHash signature splits text into words by default, but the text's script has no spaces, as in Chinese.
    - A cube gets a file that lacks a measure's column, or cannot clean up after a write.

    Examples
    --------
    >>> import warnings
    >>> stored = pl.DataFrame({"user": [1, 2]}).select(sketch.hll("user"))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = stored.select(sketch.hll("user"))
    >>> caught[0].category is sketch.SketchWarning
    True
    """

    __module__ = "polars_sketch"
