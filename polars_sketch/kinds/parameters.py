"""The integer options of a kind, and the rules for combining them in a merge."""

from dataclasses import dataclass

# How a merge combines the values that two sketches have for one parameter.
(
    EQUAL,  # The values must be equal.
    EQUAL_IF_KNOWN,  # The values must be equal, except that 0 means "not known yet" and matches any value.
    LEAST,  # The result has the smaller value.
    OF_SMALLER_SKETCH,  # The result has the smaller sketch's value. For a second parameter that determines the size.
) = range(4)


@dataclass(frozen=True)
class Parameter:
    """An integer option, with the inclusive range that both builders and readers accept."""

    name: str
    lowest: int
    highest: int
    in_merge: int = EQUAL


# The second parameter of a kind that has none.
NO_PARAMETER = Parameter("", 0, 0)
