"""The report that users get: one HTML page, which they can write to a file or show in a notebook."""

import html
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from polars_sketch.profiles.drift.comparison import Comparison
from polars_sketch.profiles.short_texts import pluralize, printable
from polars_sketch.profiles.table import Profile
from polars_sketch.reports.contents import drift_contents, profile_contents

_SIGNATURE = b'<meta name="generator" content="polars-sketch">'
_MAX_SIGNATURE_OFFSET = 200


class Report:
    """A report of a profile, or of the drift between two profiles. `sketch.report` makes one.

    In a notebook, a report shows itself.
    """

    def __init__(self, contents: dict[str, Any]) -> None:
        self._headline, self._html = contents["headline"], _render(contents)

    def write_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report as one HTML file, which needs no network and no script. An existing file is replaced."""
        Path(path).expanduser().write_text(self._html, encoding="utf-8")

    def __repr__(self) -> str:
        return f"<Report: {self._headline}>"

    def _repr_html_(self) -> str:
        # A frame keeps the styles of the page and of the notebook apart.
        style = "width: 100%; height: 720px; border: 0"
        return f'<iframe title="Report" sandbox style="{style}" srcdoc="{html.escape(self._html)}"></iframe>'


def profile_report(profile: Profile, source: str = "", ignored: Collection[str] = ()) -> Report:
    """Return the report of one profile. `source` names its table."""
    return Report(profile_contents(profile, source, ignored))


def drift_report(comparison: Comparison, old_source: str = "", new_source: str = "") -> Report:
    """Return the report of a comparison. The sources name its tables."""
    return Report(drift_contents(comparison, old_source, new_source))


def holds_report(path: Path) -> bool:
    with path.open("rb") as file:
        return _SIGNATURE in file.read(_MAX_SIGNATURE_OFFSET)


def _render(contents: dict[str, Any]) -> str:
    """Fill in the template. Every value is escaped, and its control characters are made visible."""
    import jinja2  # Importing it takes longer than many short scripts run.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("polars_sketch.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["counted"] = pluralize
    return environment.get_template("page.html").render(contents)
