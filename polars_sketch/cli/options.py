"""What the user says about their files, where those do not say it themselves."""

import argparse
import codecs
from dataclasses import dataclass, fields


@dataclass(frozen=True)
class FileOptions:
    separator: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    no_header: bool = False
    no_quotes: bool = False
    decimal: str | None = None
    date_order: str | None = None
    null: list[str] | None = None
    text: list[str] | None = None
    drop_row: list[str] | None = None

    @staticmethod
    def of(arguments: argparse.Namespace) -> "FileOptions":
        return FileOptions(**{field.name: getattr(arguments, field.name) for field in fields(FileOptions)})


def add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "CSV files", "Each is found out, or asked for where a file is unclear."
    ).add_argument
    add("--separator", type=_separator, metavar="CHAR", help=r"between cells, such as ';' or '\t'")
    add("--encoding", type=_encoding, metavar="NAME", help="of the files that are not UTF-8, such as cp1252")
    add("--skip-rows", type=_count, metavar="N", help="how many lines stand above the header")
    add("--no-header", action="store_true", help="the first row holds values")
    add("--no-quotes", action="store_true", help="a quotation mark is a character like any other")
    add(
        "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where a number such as 1,234 could be either"
    )
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="where a date such as 01/02/2025 could be either")
    add("--null", action="append", metavar="TEXT", help="a missing value, in place of NA, null and so on; repeatable")
    add("--text", action="append", metavar="COLUMN", help="a column to read as text; repeatable")
    add("--drop-row", action="append", metavar="TEXT", help="leave out the rows that begin with this cell; repeatable")


def _separator(text: str) -> str:
    text = "\t" if text in (r"\t", "tab") else text
    if len(text.encode(errors="replace")) != 1 or not text.isascii() or text in '"\r\n':
        raise argparse.ArgumentTypeError(f"must be one ASCII character, and no quote or line end, got {text!r}")
    return text


def _encoding(name: str) -> str:
    try:
        "".encode(codecs.lookup(name).name)  # Some codecs are not for text.
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"{name!r} is no encoding that Python knows") from None
    return name


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0, got {text!r}")
    return int(text)
