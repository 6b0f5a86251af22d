"""Categories of value. Two values can be equal only within a category.

1, 1.0 and True are in one category. A string and a Date are in different categories.
"""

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
    """Return a bit mask of the type tags that a value with this label can have."""
    return sum(1 << tag for tag in _TAGS.get(_words(label)[0], ()))


def in_one_category(label: str, other: str) -> bool:
    """Return whether values with these two labels can be equal. A field or element of type Null matches any type."""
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
    """Return the words after the first type's name and its brackets."""
    depth = 0
    for at, word in enumerate(words):
        if depth == 0 and word in (",", ")"):
            return words[at:]
        depth += (word == "(") - (word == ")")
    return []
