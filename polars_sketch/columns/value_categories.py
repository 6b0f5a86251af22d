"""Sorts of value. Those of one sort can be equal, as 1, 1.0 and True are; a text and a Date are of two."""

import re

from polars_sketch.core.value_types import BYTES, DECIMAL, FLOAT, INTEGER, LIST, NANOSECONDS, STRUCT

_CATEGORY_OF = {"Boolean": "number", "Binary": "String"}
_TAGS = {
    "number": (INTEGER, FLOAT, DECIMAL),
    "String": (BYTES,),
    "Date": (INTEGER,),
    **dict.fromkeys(["Datetime", "Duration", "Time"], (INTEGER, NANOSECONDS)),
    "List": (LIST,),
    "Struct": (STRUCT,),
}


def tag_bits(label: str) -> int:
    """A bit for each tag that a value with this label can have."""
    return sum(1 << tag for tag in _TAGS.get(_words(label)[0], ()))


def in_one_category(label: str, other: str) -> bool:
    """Whether values with these two labels can be equal. A part that held only nulls goes with any sort."""
    left, right = _words(label), _words(other)
    while left and right:
        if "Null" in (left[0], right[0]):
            left, right = _skip_first_type(left), _skip_first_type(right)
        elif left[0] == right[0]:
            left, right = left[1:], right[1:]
        else:
            return False
    return left == right


def _words(label: str) -> list[str]:
    return [_CATEGORY_OF.get(word, word) for word in re.findall(r"\w+|[(),]", label)]


def _skip_first_type(words: list[str]) -> list[str]:
    """What follows the first name and its brackets."""
    depth = 0
    for at, word in enumerate(words):
        if depth == 0 and word in (",", ")"):
            return words[at:]
        depth += (word == "(") - (word == ")")
    return []
