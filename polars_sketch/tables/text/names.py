"""Matching column names that differ only in letter case.

People retype the headers of text files, so such names count as the same if either comes from a text file or a flag.
"""

from collections.abc import Iterable, Sequence


class Names:
    """The column names seen so far. Of names that match, the first spelling is used."""

    def __init__(self, user_names: Iterable[str]) -> None:
        self._first_spellings = {name.casefold(): (name, True) for name in user_names}

    def matched(self, names: Sequence[str], *, is_text: bool) -> dict[str, str]:
        """Return the name to use for each of a file's column names."""
        canonical_names: dict[str, str] = {}
        taken = set(names)
        for name in names:
            first_spelling, was_text = self._first_spellings.setdefault(name.casefold(), (name, is_text))
            canonical_names[name] = first_spelling if (is_text or was_text) and first_spelling not in taken else name
            taken.add(canonical_names[name])
        return canonical_names
