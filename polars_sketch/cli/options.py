"""The command's flags for CSV files."""

import argparse
import codecs
from dataclasses import fields
from pathlib import Path

from polars_sketch.tables.text.options import FileOptions


def file_options(arguments: argparse.Namespace) -> FileOptions:
    values = vars(arguments)
    return FileOptions(**{field.name: values[field.name] for field in fields(FileOptions) if field.name in values})


def add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "CSV files", "Each is found out, or asked for where a file is unclear."
    ).add_argument
    add("--separator", type=_separator, metavar="CHAR", help=r"between cells, such as ';' or '\t'")
    add("--encoding", type=_encoding, metavar="NAME", help="of the files that are not UTF-8, such as cp1252")
    about = "how many lines stand above the header, in every file or in one; repeatable"
    add("--skip-rows", dest="skips", type=_skip, action="append", metavar="N[:FILE]", help=about)
    add("--no-header", action="store_true", help="the first row holds values")
    add("--no-quotes", action="store_true", help="a quotation mark is a character like any other")
    add("--keep-empty-rows", action="store_true", help="count a row of only separators as nulls")
    add(
        "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where a number such as 1,234 could be either"
    )
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="where a date such as 01/02/2025 could be either")
    add(
        "--null",
        action="append",
        metavar="TEXT",
        help="one more missing value, or '' to take NA and the like for values; repeatable",
    )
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


def _skip(text: str) -> tuple[int, Path | None]:
    count, _, name = text.partition(":")
    if not count.isdecimal() or (name and not Path(name).is_file()):
        raise argparse.ArgumentTypeError(f"must be a whole number from 0, then perhaps ':' and a file, got {text!r}")
    return int(count), Path(name) if name else None
