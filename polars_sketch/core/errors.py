"""The one public error type, and the one warning."""


class SketchError(ValueError):
    """A bad option, an unsupported input, damaged bytes, or sketches that do not go together.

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
    """A column has come in two dtypes that do not go together. The message has the cause, and after a ";" advice."""

    @property
    def cause(self) -> str:
        return str(self).rpartition(";")[0]


class SketchWarning(UserWarning):
    """A call that works, but is probably not what was meant. The answer is the same with or without the warning.

    - A builder gets a column of stored sketches, where `merge` was probably meant.
    - A column shows its dtype only after so many rows without a value that they cannot be taken in again.
    - `contains` or `frequency` gets a value of a sort that none of a sketch's kept values has, such as a text among
      Dates.
    - A signature's default shingles meet text in a script without spaces, such as Chinese.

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
