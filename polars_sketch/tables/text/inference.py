"""Inferring which value formats fit a text column, from the values seen so far."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.text.value_formats import PLAIN_REAL, VALUE_FORMATS, ValueFormat

# A column that stays text gets a note if this fraction of its samples are numbers or dates.
_MIN_FRACTION_FOR_NOTE = 0.6


@dataclass(eq=False)
class Column:
    """One column of one file, with all that has been inferred about it.

    `infer_formats` fills in what the samples show. `choose_formats` then sets `read_as`, `dtype` and `is_ambiguous`.
    """

    name: str
    candidate_formats: Sequence[ValueFormat] = ()  # The formats to try.
    fixed_dtype: Any = None  # The dtype of a column that is not parsed from text, such as a JSON number.
    is_optional: bool = False  # If true, the column is left out unless it has a value.
    default_decimal_is_point: bool = (
        True  # Whether "." is the default decimal mark. It is not in a CSV separated by ";".
    )
    samples: list[str] = field(default_factory=list)  # The values that inference is based on.
    # The first format that fits all samples, and the fitting formats with another choice for the same option. It is
    # None before the first value, and empty if the column is text.
    fitting_formats: list[ValueFormat] | None = None
    ambiguous_value: str | None = None  # A sample that the fitting formats parse differently.
    currencies: str = ""  # The distinct currency signs in the samples.
    read_as: ValueFormat | None = None  # The chosen format, or None if the column is not parsed.
    dtype: Any = None  # The common dtype of all columns with this name in the table.
    is_ambiguous: bool = False
    text_reason: str | None = None  # Why a column of mostly numbers or dates is read as text.
    guess_note: str | None = None  # A note on values that may have been misread.

    @property
    def is_left_out(self) -> bool:
        return self.is_optional and self.fitting_formats is None

    def is_informative(self, text: pl.Expr, parsed: pl.Series) -> pl.Expr | None:
        """Return a mask of the values that would change the inference, or None if no value can.

        `parsed` has the values as parsed in the current format.
        """
        if self.fitting_formats is None:
            return text.is_not_null()
        if self.read_as is None:
            return None
        is_informative = pl.lit(parsed).is_null()
        for alternative in (
            value_format.read(text) for value_format in self.fitting_formats if value_format is not self.read_as
        ):
            is_informative |= alternative.is_null() if self.ambiguous_value else alternative.ne_missing(pl.lit(parsed))
        if self.read_as.option == "decimal" and self.read_as is not PLAIN_REAL:
            is_informative |= text.str.contains(rf"[\p{{Sc}}--[ {self.currencies}]]")
        return is_informative

    def notes(self) -> Iterator[str]:
        """Yield the notes for the user about this column. Raise if its format is still ambiguous."""
        if self.is_ambiguous and self.fitting_formats:
            flag, value = "--" + str(self.fitting_formats[0].option).replace("_", "-"), pl.lit(self.ambiguous_value)
            remedies = " or ".join(
                f"{flag} {value_format.choice} for {pl.select(value_format.read(value)).item()}"
                for value_format in self.fitting_formats
            )
            raise SketchError(f"{self.ambiguous_value!r} in the column {self.name!r} is ambiguous; pass {remedies}")
        if self.text_reason:
            yield f"the column {self.name!r} is read as text, because {self.text_reason}"
        if self.guess_note:
            yield self.guess_note


def infer_formats(new_samples: dict[Column, list[str]]) -> None:
    """Add new samples to their columns, and update which formats fit each column.

    All columns are parsed in one query, because there are many formats and may be many columns.
    """
    for column, values in new_samples.items():
        column.samples += values
    candidate_formats = list(
        dict.fromkeys(value_format for column in new_samples for value_format in column.candidate_formats)
    )
    samples = pl.DataFrame({"text": [column.samples for column in new_samples]}, {"text": pl.List(pl.String)})
    samples = samples.with_row_index().explode("text", empty_as_null=False)
    parsed = samples.with_columns(
        value_format.read(pl.col("text")).alias(str(i)) for i, value_format in enumerate(candidate_formats)
    )
    currency_signs = pl.col("text").str.extract(r"(\p{Sc})").drop_nulls().unique().sort().str.join()
    summary = parsed.group_by("index", maintain_order=True).agg(currency_signs, pl.exclude("text").is_not_null().mean())
    parsed_by_format, start = dict(zip(candidate_formats, parsed.get_columns()[2:], strict=True)), 0
    for column, (_, currencies, *fractions) in zip(new_samples, summary.iter_rows(), strict=True):
        column.currencies, fraction_by_format = currencies, dict(zip(candidate_formats, fractions, strict=True))
        _update_fitting_formats(
            column,
            {value_format: fraction_by_format[value_format] for value_format in column.candidate_formats},
            parsed_by_format,
            start,
        )
        start += len(column.samples)


def _update_fitting_formats(
    column: Column, fractions: dict[ValueFormat, float], parsed_by_format: dict[ValueFormat, pl.Series], start: int
) -> None:
    """Set a column's `fitting_formats`, `ambiguous_value` and `text_reason`.

    `parsed_by_format` has the column's samples as parsed in each format, from the row `start` on. `fractions` has the
    fraction of its samples that each format fits.
    """

    def parsed(value_format: ValueFormat) -> pl.Series:
        return parsed_by_format[value_format].slice(start, len(column.samples))

    fitting_formats = [value_format for value_format, fraction in fractions.items() if fraction == 1]
    by_choice = dict[Any, ValueFormat]()
    for value_format in fitting_formats:
        if value_format.option == fitting_formats[0].option:
            by_choice.setdefault(value_format.choice, value_format)
    column.fitting_formats, column.ambiguous_value = list(by_choice.values()), None
    for left, right in itertools.combinations(column.fitting_formats, 2):
        differing_rows = parsed(left).ne_missing(parsed(right)).arg_true()
        if len(differing_rows):
            column.ambiguous_value = column.samples[differing_rows[0]]
    if (
        column.candidate_formats is VALUE_FORMATS
        and _MIN_FRACTION_FOR_NOTE <= fractions[best := max(fractions, key=fractions.__getitem__)] < 1
    ):
        odd_value = column.samples[parsed(best).is_null().arg_true()[0]]
        column.text_reason = f"of values such as {odd_value!r}; pass --null for one that stands for no value"
