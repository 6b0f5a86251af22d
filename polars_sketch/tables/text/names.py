"""Column names that differ only in letter case. People retype the header of a text file, so there they are the same."""

from collections.abc import Iterable, Sequence


class Names:
    """The first spelling that is met stays."""

    def __init__(self, user_names: Iterable[str]) -> None:
        self._first_spellings = {name.casefold(): (name, True) for name in user_names}

    def matched(self, names: Sequence[str], *, is_text: bool) -> dict[str, str]:
        """For each of a file's names, the one to use."""
        canonical_names: dict[str, str] = {}
        taken = set(names)
        for name in names:
            first_spelling, was_text = self._first_spellings.setdefault(name.casefold(), (name, is_text))
            canonical_names[name] = first_spelling if (is_text or was_text) and first_spelling not in taken else name
            taken.add(canonical_names[name])
        return canonical_names
