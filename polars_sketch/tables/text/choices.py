"""Which spelling each column of text is read in, and its dtype. The other columns and files of a call have a say."""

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

_MARKS = frozenset(".,/-")
_Choices = frozenset[str | None]


class _Example(NamedTuple):
    """What a column shows about how those of its name in other files are meant."""

    choice: str | None
    marks: frozenset[str]  # "2,5" says nothing about "1.234", as that may come from another country.
    choices_in_its_file: _Choices


def settle(tables: Sequence[Sequence[TextFile]], options: FileOptions) -> None:
    shown: dict[Column, _Choices] = {}  # By the clear columns of the same file.
    examples, currencies = collections.defaultdict(set), collections.defaultdict[str, set[str]](set)
    for file in (file for table in tables for file in table):
        fitting = {column: column.fitting for column in file.columns.values() if column.fitting}
        clear = {(ways[0].option, ways[0].choice) for ways in fitting.values() if len(ways) == 1}
        for column, ways in fitting.items():
            shown[column] = frozenset(choice for option, choice in clear if option == ways[0].option)
            currencies[column.name].update(column.currencies)
            is_settled = len(ways) == 1 or (shown[column] and column.unclear_value)
            if is_settled and (chosen := _chosen(column, shown[column] | _usual(column))):
                marks = _MARKS.intersection("".join(column.evidence))
                examples[column.name, chosen.option].add(_Example(chosen.choice, marks, shown[column]))
    for table in tables:
        by_name = collections.defaultdict(list)
        for column in (column for file in table for column in file.columns.values()):
            by_name[column.name].append(column)
            column.read_as, column.is_ambiguous = None, False
            if column.fitting:
                option = column.fitting[0].option
                chosen = _chosen(column, _choices(column, shown[column], examples[column.name, option], options))
                column.read_as, column.is_ambiguous = chosen or column.fitting[0], chosen is None
        for name, columns in by_name.items():
            _give_one_dtype(columns, currencies[name])


def _choices(column: Column, shown: _Choices, examples: set[_Example], options: FileOptions) -> _Choices:
    """What the user asks for, or else what other files speak for, or else the column's own file and custom."""
    if column.unclear_value is None or not column.fitting:
        return frozenset()
    if given := getattr(options, str(column.fitting[0].option)):
        return frozenset([given])
    marks = _MARKS.intersection(column.unclear_value.lstrip("-"))
    # Where this file's clear columns differ from that file's, the two come from different countries.
    relevant = (example for example in examples if marks <= example.marks and shown <= example.choices_in_its_file)
    return frozenset(example.choice for example in relevant) or shown | _usual(column)


def _usual(column: Column) -> _Choices:
    usual = (spelling for spelling in column.fitting or () if spelling.is_usual)
    return frozenset(spelling.choice for spelling in usual if column.usually_has_point or spelling is not PLAIN_REAL)


def _chosen(column: Column, choices: _Choices) -> ValueFormat | None:
    """None if the fitting spellings differ, and the choices do not single one out."""
    fitting = (
        spelling for spelling in column.fitting or () if not column.unclear_value or {spelling.choice} == choices
    )
    return next(fitting, None)


def _give_one_dtype(columns: list[Column], currencies: set[str]) -> None:
    """A column that is text in one file is text in all."""
    dtypes = {
        dtype_of(column.read_as) if column.read_as else column.given_dtype or pl.String()
        for column in columns
        if column.fitting is not None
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
            column.read_as, column.is_ambiguous, column.why_text = None, False, cause
