"""The whole-number options of a kind, and what becomes of them in a merge."""

from dataclasses import dataclass

# What a merge makes of the values that two sketches have for one parameter.
(
    EQUAL,  # They must be equal.
    EQUAL_IF_KNOWN,  # The same, but 0 stands for "not known yet", and gives way to any other value.
    LEAST,  # The result has the smaller value.
    OF_SMALLER_SKETCH,  # The result has that of the smaller sketch. This is for a second parameter that tells the size.
) = range(4)


@dataclass(frozen=True)
class Parameter:
    """An option, with the range that builders and readers both allow."""

    name: str
    lowest: int
    highest: int
    in_merge: int = EQUAL


# The second parameter of a kind that has none.
NO_PARAMETER = Parameter("", 0, 0)
