"""What the values seen so far say about a column of text."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from polars_sketch.core.errors import SketchError
from polars_sketch.tables.text.value_formats import PLAIN_REAL, VALUE_FORMATS, ValueFormat

_SHARE_TO_MENTION = 0.6  # A column of text gets a note if so many of its values are numbers or dates.


@dataclass(eq=False)
class Column:
    """One column of one file."""

    name: str
    spellings: Sequence[ValueFormat] = ()  # Those that it may have.
    given_dtype: Any = None  # That of a column which does not come as text.
    is_optional: bool = False  # It is left out unless it has a value.
    usually_has_point: bool = True
    evidence: list[str] = field(default_factory=list)
    # The first spelling that fits all evidence, and any that read it under another value of its option. None before any
    # value has come, and empty for text.
    fitting: list[ValueFormat] | None = None
    unclear_value: str | None = None  # One that the fitting spellings read differently.
    currencies: str = ""
    read_as: ValueFormat | None = None
    dtype: Any = None  # That of all columns of this name in the table.
    is_ambiguous: bool = False
    why_text: str | None = None  # What keeps a column of mostly numbers or dates from being one.
    guess: str | None = None  # A note on values that may have been misread.

    @property
    def is_left_out(self) -> bool:
        return self.is_optional and self.fitting is None

    def is_news(self, text: pl.Expr, read: pl.Series) -> pl.Expr | None:
        """Which values would change what is known. `read` has them in the spelling that is in use."""
        if self.fitting is None:
            return text.is_not_null()
        if self.read_as is None:
            return None
        is_news = pl.lit(read).is_null()
        for other in (spelling.read(text) for spelling in self.fitting if spelling is not self.read_as):
            is_news |= other.is_null() if self.unclear_value else other.ne_missing(pl.lit(read))
        if self.read_as.option == "decimal" and self.read_as is not PLAIN_REAL:
            is_news |= text.str.contains(rf"[\p{{Sc}}--[ {self.currencies}]]")
        return is_news

    def notes(self) -> Iterator[str]:
        """Raises if it is still open how the column is meant."""
        if self.is_ambiguous and self.fitting:
            flag, value = "--" + str(self.fitting[0].option).replace("_", "-"), pl.lit(self.unclear_value)
            ways = " or ".join(f"{flag} {way.choice} for {pl.select(way.read(value)).item()}" for way in self.fitting)
            raise SketchError(f"{self.unclear_value!r} in the column {self.name!r} is ambiguous; pass {ways}")
        if self.why_text:
            yield f"the column {self.name!r} is read as text, because {self.why_text}"
        if self.guess:
            yield self.guess


def learn(news: dict[Column, list[str]]) -> None:
    """All columns are tried at once, as there are many spellings and may be many columns."""
    for column, values in news.items():
        column.evidence += values
    spellings = list(dict.fromkeys(spelling for column in news for spelling in column.spellings))
    evidence = pl.DataFrame({"text": [column.evidence for column in news]}, {"text": pl.List(pl.String)})
    evidence = evidence.with_row_index().explode("text", empty_as_null=False)
    read = evidence.with_columns(spelling.read(pl.col("text")).alias(str(at)) for at, spelling in enumerate(spellings))
    signs = pl.col("text").str.extract(r"(\p{Sc})").drop_nulls().unique().sort().str.join()
    summary = read.group_by("index", maintain_order=True).agg(signs, pl.exclude("text").is_not_null().mean())
    readings, start = dict(zip(spellings, read.get_columns()[2:], strict=True)), 0
    for column, (_, currencies, *shares) in zip(news, summary.iter_rows(), strict=True):
        column.currencies, share_of = currencies, dict(zip(spellings, shares, strict=True))
        _judge(column, {spelling: share_of[spelling] for spelling in column.spellings}, readings, start)
        start += len(column.evidence)


def _judge(
    column: Column, shares: dict[ValueFormat, float], readings: dict[ValueFormat, pl.Series], start: int
) -> None:
    """`readings` has the evidence in each spelling from the row `start` on, and `shares` how much of it each fits."""

    def read(spelling: ValueFormat) -> pl.Series:
        return readings[spelling].slice(start, len(column.evidence))

    fitting, by_choice = [spelling for spelling, share in shares.items() if share == 1], dict[Any, ValueFormat]()
    for spelling in fitting:
        if spelling.option == fitting[0].option:
            by_choice.setdefault(spelling.choice, spelling)
    column.fitting, column.unclear_value = list(by_choice.values()), None
    for left, right in itertools.combinations(column.fitting, 2):
        for row in read(left).ne_missing(read(right)).arg_true().head(1):
            column.unclear_value = column.evidence[row]
    if (
        column.spellings is VALUE_FORMATS
        and _SHARE_TO_MENTION <= shares[best := max(shares, key=shares.__getitem__)] < 1
    ):
        odd_value = column.evidence[read(best).is_null().arg_true()[0]]
        column.why_text = f"of values such as {odd_value!r}; pass --null for one that stands for no value"
