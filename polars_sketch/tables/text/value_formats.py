"""The formats in which people write numbers, dates and times, each with an expression that parses it."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import polars as pl

# These texts stand for null in any column of a CSV.
MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "Null", r"\N")
# These texts stand for null only if the rest of the column is not text.
MISSING_AMONG_NUMBERS = (
    *("na", "None", "none", "NaN", "nan", "NaT", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", "."),
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"),
)

_INTEGER = "(?:0|[1-9][0-9]{0,38})"  # A number with a leading zero is a code, such as a postcode.
_EXPONENT = r"(?:[eE](?:-[0-9]+|\+?0*(?:[12]?[0-9]{1,2}|30[0-8])))"  # A larger exponent means that the text is a code.
_REAL = rf"(?i:(?:{_INTEGER}(?:\.[0-9]*)?|[1-9][0-9]*\.[0-9]*|\.[0-9]+){_EXPONENT}?|inf|infinity|nan)"
_ISO_DATE = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_TIME_OF_DAY = (
    r"(?<hour>[0-9]{1,2}):(?<minute>[0-5][0-9])(?::(?<second>[0-5][0-9])(?:[.,](?<fraction>[0-9]{1,6})0{0,3})?)?"
    r"(?:\s?(?<half>[AaPp])[Mm])?"
)
_ZONE = r"\s?(?:Z|UTC|GMT|(?:UTC|GMT)?(?<offset>[-+][01][0-9](?::?[0-5][0-9])?))"
_DAY, _MONTH, _YEAR = "(?<day>[0-9]{1,2})", "(?<month>[0-9]{1,2})", "(?<year>[0-9]{4}|[0-9]{2})"
_MONTH_NAME = r"(?<month>[A-Za-z]{3,9})\.?"
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: str(i) for i, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
# In a date with dots, the day nearly always comes first. Text with fewer digits than these may be a version number.
_USUAL_DATES = [
    rf"{_DAY}\. ?{_MONTH}\. ?(?<year>[0-9]{{4}})",
    r"(?<day>[0-9]{2})\.(?<month>[0-9]{2})\.(?<year>[0-9]{2})",
]
# Each date pattern, with the order of day, month and year that it assumes. None means that no other order is possible.
_DATES = {
    rf"(?<year>[0-9]{{4}})[-/.]{_MONTH}[-/.]{_DAY}": None,
    rf"{_DAY}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH_NAME}[-/, ]*{_YEAR}": None,
    rf"{_MONTH_NAME}[-/ ]{_DAY}(?:st|nd|rd|th)?[-/, ]+{_YEAR}": None,
    **dict.fromkeys([*_USUAL_DATES, rf"{_DAY}[-/]{_MONTH}[-/]{_YEAR}"], "dmy"),
    rf"{_MONTH}[-/]{_DAY}[-/]{_YEAR}": "mdy",
    rf"{_MONTH}\.{_DAY}\.(?<year>[0-9]{{4}})": "mdy",
    r"(?<year>[0-9]{2})[-/.](?<month>[0-9]{2})[-/.](?<day>[0-9]{2})": "ymd",
}
_LAST_SHORT_YEAR = 68  # As in POSIX, 68 is 2068 and 69 is 1969.


class ValueFormat(NamedTuple):
    """One way of writing values. `read` parses a text column, and gives null for each text that does not fit."""

    read: Callable[[pl.Expr], pl.Expr]
    # The field of `FileOptions` that chooses between this format and others that fit the same text, and the value of
    # that field that selects this format.
    option: str | None = None
    choice: str | None = None
    is_default: bool = False  # Whether it applies unless the user or the rest of the file indicates another.
    short_years: str | None = None  # A pattern for the dates with two-digit years, whose century is guessed.


def _matching(pattern: str, read: Callable[[pl.Expr], pl.Expr], text: pl.Expr) -> pl.Expr:
    return pl.when(text.str.contains(f"^(?:{pattern})$")).then(read(text))


def _plain_number(pattern: str, dtype: Any) -> Callable[[pl.Expr], pl.Expr]:
    return partial(_matching, f"[-+]?{pattern}", lambda text: text.cast(dtype, strict=False))


def _boolean(text: pl.Expr) -> pl.Expr:
    return _matching("(?i:true|false)", lambda matched: matched.str.len_bytes() == len("true"), text)


def _formatted_number(decimal_mark: str, dtype: Any, text: pl.Expr) -> pl.Expr:
    """Parse numbers that may have digit grouping, another form of minus, a currency sign or a percent sign.

    A percent sign divides the number by 100.
    """
    text = pl.when(~text.str.contains(r"\p{No}")).then(text)  # The next step would turn "10²" into "102".
    text = text.str.normalize("NFKC").str.replace(r"^([-+(\u2212]?)\p{Sc} ?| ?\p{Sc}(\)?)$", "${1}${2}")
    text = text.str.replace(r"^(?:[\u2212\u2013](.+)|\((.+)\)|(.+)-)$", "-${1}${2}${3}")
    separator = f"[{',' if decimal_mark == '.' else '.'}' \u2019]"
    grouped = f"[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+|[1-9][0-9]?(?:{separator}[0-9]{{2}})+{separator}[0-9]{{3}}"
    suffix = f"(?:[{decimal_mark}][0-9]+)?(?: ?%|{_EXPONENT})?" if dtype == pl.Float64 else ""

    def read(matched: pl.Expr) -> pl.Expr:
        return (
            matched.str.replace_all(separator, "").str.replace_many([",", "%"], [".", "e-2"]).cast(dtype, strict=False)
        )

    return _matching(f"[-+]?(?:(?:0|[1-9][0-9]{{0,17}}|{grouped}){suffix}|(?i:inf|infinity))", read, text)


def _iso_formats() -> Iterator[ValueFormat]:
    """Yield the ISO 8601 formats.

    Polars parses these ten times faster than `_parse_temporal`, and keeps nanoseconds.
    """
    yield ValueFormat(partial(_matching, _ISO_DATE, lambda text: text.str.to_date("%F", strict=False)))
    units: dict[Literal["us", "ns"], tuple[str, int]] = {"us": ("", 6), "ns": ("(?:1[7-9]|2[01])", 9)}
    for unit, (centuries, digits) in units.items():
        date = _ISO_DATE.replace("[0-9]{4}", f"{centuries}[0-9]{{2}}") if centuries else _ISO_DATE
        for zone, form in ("", ""), ("(?:Z|[-+][0-9]{2}:?[0-9]{2})", "%#z"):
            pattern = rf"{date}[T ][0-9]{{2}}:[0-9]{{2}}:[0-5][0-9](?:\.[0-9]{{1,{digits}}})?{zone}"
            yield ValueFormat(partial(_matching, pattern, partial(_parse_iso_datetime, f"%F %T%.f{form}", unit)))


def _parse_iso_datetime(form: str, unit: Literal["us", "ns"], text: pl.Expr) -> pl.Expr:
    return text.str.replace("T", " ", literal=True).str.to_datetime(form, time_unit=unit, strict=False)


def _parse_temporal(pattern: str, text: pl.Expr) -> pl.Expr:
    """Parse a Date, a Time or a Datetime, depending on the named groups in `pattern`.

    The matched fields are rearranged into ISO form, which Polars then parses.
    """
    year = pl.field("year").cast(pl.Int32)
    hour = pl.field("hour").cast(pl.Int32)
    half = pl.field("half").str.to_lowercase()
    century = (
        pl.when(pl.field("year").str.len_bytes() == 4).then(0).when(year > _LAST_SHORT_YEAR).then(1900).otherwise(2000)
    )
    date = pl.format(
        "{}-{}-{}", century + year, pl.field("month").str.to_lowercase().replace(_MONTH_NUMBERS), pl.field("day")
    )
    hour = pl.when(half.is_null()).then(hour).when(hour <= 12).then(hour % 12 + 12 * (half == "p")).otherwise(24)
    clock = pl.format(
        "{}:{}:{}.{}", *(field.fill_null(0) for field in (hour, *map(pl.field, ("minute", "second", "fraction"))))
    )
    if "<year>" not in pattern:
        moment = pl.when(hour.is_not_null()).then(clock).str.to_time("%T%.f", strict=False)
    elif "<hour>" not in pattern:
        moment = date.str.to_date("%F", strict=False)
    elif "<offset>" not in pattern:
        moment = (date + " " + clock).str.to_datetime("%F %T%.f", time_unit="us", strict=False)
    else:
        moment = (date + " " + clock + pl.field("offset").fill_null("Z")).str.to_datetime(
            "%F %T%.f%#z", time_unit="us", strict=False
        )
    return text.str.extract_groups(f"^{pattern}$").struct.with_fields(moment.alias("moment")).struct.field("moment")


def _date_format(date: str, rest: str, order: str | None) -> ValueFormat:
    """Return the format for a date pattern followed by `rest`, which is empty or matches a time of day."""
    short_year = "(?<year>[0-9]{2})"
    short_date = date.replace(_YEAR, short_year)
    short_years = f"^{short_date}{rest}$" if short_year in short_date else None
    return ValueFormat(
        partial(_parse_temporal, date + rest), order and "date_order", order, date in _USUAL_DATES, short_years
    )


@cache
def dtype_of(value_format: ValueFormat) -> Any:
    return pl.DataFrame(schema={"text": pl.String}).select(value_format.read(pl.col("text"))).dtypes[0]


def is_missing(cell: str) -> bool:
    return not cell or cell in MISSING or cell in MISSING_AMONG_NUMBERS


ISO_FORMATS = [*_iso_formats(), ValueFormat(partial(_parse_temporal, _TIME_OF_DAY.replace("{1,2}", "{2}")))]
PLAIN_REAL = ValueFormat(_plain_number(_REAL, pl.Float64), "decimal", ".", is_default=True)
# In order of preference. A column is read in the first format that fits all of its values.
VALUE_FORMATS = [
    ValueFormat(_boolean),
    *(ValueFormat(_plain_number(_INTEGER, dtype)) for dtype in (pl.Int64, pl.Int128)),
    PLAIN_REAL,
    *(
        ValueFormat(partial(_formatted_number, mark, dtype), "decimal", mark)
        for mark in ".,"
        for dtype in (pl.Int64, pl.Float64)
    ),
    *ISO_FORMATS,
    *(
        _date_format(date, rest, order)
        for date, order in _DATES.items()
        for rest in ("", f"(?:(?:T|,? +){_TIME_OF_DAY})?", f"(?:T|,? +){_TIME_OF_DAY}{_ZONE}")
    ),
    ValueFormat(partial(_parse_temporal, _TIME_OF_DAY)),
]
