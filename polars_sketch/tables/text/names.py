"""Column names that differ only in letter case. People retype the header of a text file, so there they are the same."""

from collections.abc import Iterable, Sequence


class Names:
    """The first spelling that is met stays."""

    def __init__(self, typed: Iterable[str]) -> None:
        self._known = {name.casefold(): (name, True) for name in typed}

    def matched(self, names: Sequence[str], *, is_text: bool) -> dict[str, str]:
        """For each of a file's names, the one to use."""
        found: dict[str, str] = {}
        taken = set(names)
        for name in names:
            known, was_text = self._known.setdefault(name.casefold(), (name, is_text))
            found[name] = known if (is_text or was_text) and known not in taken else name
            taken.add(found[name])
        return found
