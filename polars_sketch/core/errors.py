"""The one error type."""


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
