"""Choosing the value format and the dtype of each text column.

A value such as "1,234" or "01/02/2025" fits several formats. Each of those formats has an `option` and a `choice`: the
command-line flag that selects it, and that flag's value. For example, `--decimal` has the choices "," and ".". Without
the flag, the other columns and files that the command reads help to decide.
"""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from polars_sketch.columns.dtype_rules import common_dtype
from polars_sketch.tables.text.files import TextFile
from polars_sketch.tables.text.inference import Column
from polars_sketch.tables.text.options import FileOptions
from polars_sketch.tables.text.value_formats import PLAIN_REAL, ValueFormat, dtype_of

_PUNCTUATION = frozenset(".,/-")
_Choices = frozenset[str | None]


class _Example(NamedTuple):
    """A column whose own file settles its format. It is evidence for columns of the same name in other files."""

    choice: str | None
    # The punctuation in its values. It is evidence only for values with no other punctuation: a column with "2,5" does
    # not settle "1.234" in another file, which may come from another country.
    punctuation: frozenset[str]
    choices_in_its_file: _Choices  # The choices of the unambiguous columns in its file.


def choose_formats(tables: Sequence[Sequence[TextFile]], options: FileOptions) -> None:
    """Set `read_as`, `is_ambiguous` and `dtype` on every column of every file, from the samples so far."""
    # For each column, the choices that the unambiguous columns of its file have for the same option.
    choices_in_file: dict[Column, _Choices] = {}
    examples, currencies = collections.defaultdict(set), collections.defaultdict[str, set[str]](set)
    for file in (file for table in tables for file in table):
        formats_by_column = {
            column: column.fitting_formats for column in file.columns.values() if column.fitting_formats
        }
        unambiguous_choices = {
            (formats[0].option, formats[0].choice) for formats in formats_by_column.values() if len(formats) == 1
        }
        for column, formats in formats_by_column.items():
            choices_in_file[column] = frozenset(
                choice for option, choice in unambiguous_choices if option == formats[0].option
            )
            currencies[column.name].update(column.currencies)
            is_decided = len(formats) == 1 or (choices_in_file[column] and column.ambiguous_value)
            if is_decided and (
                chosen_format := _pick_format(column, choices_in_file[column] | _default_choices(column))
            ):
                punctuation = _PUNCTUATION.intersection("".join(column.samples))
                examples[column.name, chosen_format.option].add(
                    _Example(chosen_format.choice, punctuation, choices_in_file[column])
                )
    for table in tables:
        by_name = collections.defaultdict(list)
        for column in (column for file in table for column in file.columns.values()):
            by_name[column.name].append(column)
            column.read_as, column.is_ambiguous = None, False
            if column.fitting_formats:
                option = column.fitting_formats[0].option
                chosen_format = _pick_format(
                    column, _preferred_choices(column, choices_in_file[column], examples[column.name, option], options)
                )
                column.read_as, column.is_ambiguous = chosen_format or column.fitting_formats[0], chosen_format is None
        for name, columns in by_name.items():
            _unify_dtypes(columns, currencies[name])


def _preferred_choices(
    column: Column, choices_in_file: _Choices, examples: set[_Example], options: FileOptions
) -> _Choices:
    """Return the choices that the evidence favours for an ambiguous column.

    The user's flag comes first, and then columns of the same name in other files. Without either, return the choices of
    the unambiguous columns in the same file, together with the defaults. The column stays ambiguous unless exactly one
    choice is returned.
    """
    if column.ambiguous_value is None or not column.fitting_formats:
        return frozenset()
    if user_choice := getattr(options, str(column.fitting_formats[0].option)):
        return frozenset([user_choice])
    punctuation = _PUNCTUATION.intersection(column.ambiguous_value.lstrip("-"))
    # If the unambiguous columns of the two files disagree, the files probably come from different countries.
    relevant = (
        example
        for example in examples
        if punctuation <= example.punctuation and choices_in_file <= example.choices_in_its_file
    )
    return frozenset(example.choice for example in relevant) or choices_in_file | _default_choices(column)


def _default_choices(column: Column) -> _Choices:
    """Return the choices of the column's fitting formats that apply by default."""
    defaults = (value_format for value_format in column.fitting_formats or () if value_format.is_default)
    return frozenset(
        value_format.choice
        for value_format in defaults
        if column.default_decimal_is_point or value_format is not PLAIN_REAL
    )


def _pick_format(column: Column, choices: _Choices) -> ValueFormat | None:
    """Return the format to read the column in, or None if it is ambiguous and `choices` does not single one out."""
    candidates = (
        value_format
        for value_format in column.fitting_formats or ()
        if not column.ambiguous_value or {value_format.choice} == choices
    )
    return next(candidates, None)


def _unify_dtypes(columns: list[Column], currencies: set[str]) -> None:
    """Give one column the same dtype in all files of a table. `columns` has that column's entry from each file.

    It becomes text in all files if it is text in one, if its dtypes are incompatible, or if it has several currencies.
    """
    dtypes = {
        dtype_of(column.read_as) if column.read_as else column.fixed_dtype or pl.String()
        for column in columns
        if column.fitting_formats is not None
    }
    dtype = functools.reduce(
        lambda left, right: left and common_dtype(left, right), sorted(dtypes, key=str) or [pl.String()]
    )
    for column in columns:
        column.dtype = pl.String() if dtype is None or len(currencies) > 1 else dtype
        if column.read_as and column.dtype == pl.String:
            cause = (
                "it has several currencies" if len(currencies) > 1 else "another file has values of another sort in it"
            )
            column.read_as, column.is_ambiguous, column.text_reason = None, False, cause
