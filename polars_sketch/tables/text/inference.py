"""What the values seen so far say about a column of text."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.text.value_formats import PLAIN_REAL, VALUE_FORMATS, ValueFormat

_MIN_FRACTION_FOR_NOTE = 0.6  # A column of text gets a note if so many of its values are numbers or dates.


@dataclass(eq=False)
class Column:
    """One column of one file."""

    name: str
    candidate_formats: Sequence[ValueFormat] = ()  # Those that it may have.
    fixed_dtype: Any = None  # That of a column which does not come as text.
    is_optional: bool = False  # It is left out unless it has a value.
    usually_has_point: bool = True
    samples: list[str] = field(default_factory=list)
    # The first spelling that fits all evidence, and any that read it under another value of its option. None before any
    # value has come, and empty for text.
    fitting_formats: list[ValueFormat] | None = None
    ambiguous_value: str | None = None  # One that the fitting spellings read differently.
    currencies: str = ""
    read_as: ValueFormat | None = None
    dtype: Any = None  # That of all columns of this name in the table.
    is_ambiguous: bool = False
    text_reason: str | None = None  # What keeps a column of mostly numbers or dates from being one.
    guess_note: str | None = None  # A note on values that may have been misread.

    @property
    def is_left_out(self) -> bool:
        return self.is_optional and self.fitting_formats is None

    def is_informative(self, text: pl.Expr, parsed: pl.Series) -> pl.Expr | None:
        """Which values would change what is known. `parsed` has them in the spelling that is in use."""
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
        """Raises if it is still open how the column is meant."""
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
    """All columns are tried at once, as there are many spellings and may be many columns."""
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
    """`parsed_by_format` has the evidence in each spelling from the row `start` on, and `fractions` how much of it each fits."""

    def parsed(value_format: ValueFormat) -> pl.Series:
        return parsed_by_format[value_format].slice(start, len(column.samples))

    fitting_formats, by_choice = (
        [value_format for value_format, fraction in fractions.items() if fraction == 1],
        dict[Any, ValueFormat](),
    )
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
