"""From columns of text to numbers, dates and times. A column gets a dtype only if every one of its values fits it.

The first rows suggest a spelling, and all others are checked as they pass. One that does not fit is added to the
evidence, and the file has to be read again.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

from polars_sketch.cli.options import FileOptions
from polars_sketch.cli.spellings import MISSING, MISSING_AMONG_NUMBERS, PLAIN_REAL, Spelling
from polars_sketch.core.errors import SketchError

_SAMPLE_ROWS, _SAMPLE_VALUES = 1000, 50
_SHARE_TO_MENTION = 0.6  # A column of text gets a note if so many of its values are numbers or dates.


@dataclass
class _Column:
    name: str
    evidence: list[str] = field(default_factory=list)
    # The first spelling that fits all evidence, and any that read it under another value of its option. None before any
    # value has come, and none at all for text.
    fitting: list[Spelling] | None = None
    odd_value: str | None = None  # What keeps a column of mostly numbers or dates from being one.
    unclear_value: str | None = None  # One that the fitting spellings read differently.
    read_as: Spelling | None = None


class ReadAgainError(Exception):
    """The rows that were given out had the wrong dtypes."""


class TypedColumns:
    def __init__(
        self,
        names: dict[str, str],
        spellings: Sequence[Spelling],
        options: FileOptions,
        *,
        is_json: bool = False,
        prefers_point: bool = True,
    ) -> None:
        """`names` has the user's name for each column of text in the batches. JSON has its own nulls."""
        self._spellings, self._options, self._prefers_point = spellings, options, prefers_point
        self._columns = {place: _Column(name) for place, name in names.items()}
        given = options.null or []
        self._usual = [] if is_json or "" in given else list(MISSING)
        self._missing = [*self._usual, *filter(None, given)]
        self._gaps = [*self._missing, *(MISSING_AMONG_NUMBERS if self._usual else ())]
        self._markers: dict[str, str] = {}  # For the columns of text in which one was taken for a missing value.
        self._is_json = is_json
        as_text = {name.casefold() for name in options.text or ()}
        for column in self._columns.values():
            column.fitting = [] if column.name.casefold() in as_text else None

    def typed(self, batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """The first batch must be empty. Raises `ReadAgainError` at the end if any batch had the wrong dtypes."""
        empty, is_right, has_begun = next(batches), True, False
        for batch in filter(len, batches):
            if not has_begun:
                self._learn(self._sample(batch))
            used = self._in_use()
            rows = self._checked(batch)
            is_right &= not has_begun or self._in_use() == used
            has_begun = True
            if is_right:
                yield rows
        if not is_right:
            raise ReadAgainError
        self._check_settled()
        yield empty.with_columns(self._reading(place) for place in self._columns)

    def notes(self) -> Iterator[str]:
        for column in self._columns.values():
            if column.odd_value is not None and not self._is_json:
                yield (
                    f"the column {column.name!r} is read as text, because of values such as {column.odd_value!r}; "
                    "pass --null for one that stands for no value"
                )
        for name, marker in self._markers.items():
            yield f"{marker!r} counts as missing in the column {name!r}; if it is a value, pass --null ''"

    def _in_use(self) -> list[Spelling | None]:
        return [column.read_as for column in self._columns.values()]

    def _is_value(self, place: str) -> pl.Expr:
        return pl.col(place).is_not_null() & ~pl.col(place).is_in(self._gaps)

    def _sample(self, batch: pl.DataFrame) -> dict[str, list[str]]:
        places = [place for place, column in self._columns.items() if column.fitting is None]
        values = (pl.col(place).filter(self._is_value(place)) for place in places)
        firsts = (one.unique(maintain_order=True).head(_SAMPLE_VALUES).implode() for one in values)
        return batch.head(_SAMPLE_ROWS).select(firsts).row(0, named=True) if places else {}

    def _checked(self, batch: pl.DataFrame) -> pl.DataFrame:
        """The batch in its dtypes, once the evidence has all that it can teach."""
        while True:
            rows = batch.with_columns(self._reading(place) for place in self._columns)
            if not any((news := self._news(batch, rows)).values()):
                return rows
            self._learn(news)

    def _reading(self, place: str) -> pl.Expr:
        column, text = self._columns[place], pl.col(place)
        text = pl.when(~text.is_in(self._missing)).then(text)
        return (text if column.read_as is None else column.read_as.read(text)).alias(place)

    def _news(self, batch: pl.DataFrame, rows: pl.DataFrame) -> dict[str, list[str]]:
        """Values that some spelling does not fit, or that two read differently for the first time."""
        questions = []
        for place, column in self._columns.items():
            text, read = pl.col(place), pl.lit(rows[place])
            if column.fitting == []:
                if column.name not in self._markers and rows[place].null_count() > batch[place].null_count():
                    for marker in batch[place].filter(batch[place].is_in(self._usual)).head(1):
                        self._markers[column.name] = marker
                continue
            is_news = read.is_null() | (column.fitting is None)
            for other in (one.read(text) for one in column.fitting or () if one is not column.read_as):
                is_news |= other.is_null() if column.unclear_value else other.ne_missing(read)
            questions.append(text.filter(is_news & self._is_value(place)).head(_SAMPLE_VALUES).implode())
        return batch.select(questions).row(0, named=True) if questions else {}

    def _learn(self, news: dict[str, list[str]]) -> None:
        """All columns are tried at once, as there are many spellings and may be many columns."""
        columns = {place: self._columns[place] for place, values in news.items() if values}
        for place, column in columns.items():
            column.evidence += news[place]
        rows = {"place": list(columns), "text": [column.evidence for column in columns.values()]}
        evidence = pl.DataFrame(rows, {"place": pl.String, "text": pl.List(pl.String)})
        evidence = evidence.explode("text", empty_as_null=False)
        read = evidence.select(one.read(pl.col("text")).alias(str(at)) for at, one in enumerate(self._spellings))
        shares = read.select(pl.all().is_not_null()).group_by(evidence["place"], maintain_order=True).mean()
        start = 0
        for column, (_, *own) in zip(columns.values(), shares.iter_rows(), strict=True):
            self._judge(column, own, read.slice(start, len(column.evidence)))
            start += len(column.evidence)
        for column in self._columns.values():
            column.read_as = next(iter(self._chosen(column) or column.fitting or ()), None)

    def _judge(self, column: _Column, shares: list[float], read: pl.DataFrame) -> None:
        """`read` has the evidence in each spelling, and `shares` how much of it each one fits."""
        by_choice: dict[str | None, int] = {}
        for at, spelling in enumerate(self._spellings):
            first = self._spellings[next(iter(by_choice.values()), at)]
            if shares[at] == 1 and spelling.option == first.option:
                by_choice.setdefault(spelling.choice, at)
        column.fitting, column.unclear_value = [self._spellings[at] for at in by_choice.values()], None
        for left, right in itertools.combinations(by_choice.values(), 2):
            for row in read.to_series(left).ne_missing(read.to_series(right)).arg_true().head(1):
                column.unclear_value = column.evidence[row]
        if _SHARE_TO_MENTION <= max(shares) < 1:
            column.odd_value = column.evidence[read.to_series(shares.index(max(shares))).is_null().arg_true()[0]]

    def _chosen(self, column: _Column) -> list[Spelling]:
        """Of spellings that differ, the one that the user asks for, or else that all clear columns of the file have."""
        if not column.fitting or column.unclear_value is None:
            return (column.fitting or [])[:1]
        option = column.fitting[0].option
        clear = (one.fitting[0] for one in self._columns.values() if one.fitting and len(one.fitting) == 1)
        choices = {one.choice for one in clear if one.option == option}
        choices |= {one.choice for one in column.fitting if one.is_usual and (self._prefers_point or one != PLAIN_REAL)}
        choices = {given} if (given := getattr(self._options, str(option))) else choices
        return [one for one in column.fitting if {one.choice} == choices]

    def _check_settled(self) -> None:
        for column in self._columns.values():
            if column.fitting and not self._chosen(column):
                flag = "--" + str(column.fitting[0].option).replace("_", "-")
                value = pl.lit(column.unclear_value)
                ways = " or ".join(
                    f"{flag} {one.choice} for {pl.select(one.read(value)).item()}" for one in column.fitting
                )
                raise SketchError(f"{column.unclear_value!r} in the column {column.name!r} is ambiguous; pass {ways}")
