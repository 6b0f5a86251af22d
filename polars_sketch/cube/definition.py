"""A cube's stored definition: its keys and measures, and the dtypes that its sources have had."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from polars_sketch.columns.dtype_rules import widened_dtype
from polars_sketch.columns.other_systems import POSTGRES_BY_INT_SIZE
from polars_sketch.core.errors import SketchError
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.tokens import Token
from polars_sketch.cube.dtypes import schema_as_text, schema_from_text
from polars_sketch.cube.expressions import Expressions, Output
from polars_sketch.cube.fingerprints import Fingerprint, Match
from polars_sketch.expr.options import config
from polars_sketch.kinds.contract import SketchConfig
from polars_sketch.stream.input_checks import InputChecks, warn_user
from polars_sketch.stream.planning.operations import COUNTS, MOMENTS, TOTALS, Builtin
from polars_sketch.stream.planning.plan import ResultColumns
from polars_sketch.stream.states.builtin.state import wide_total_dtype

_STATS = config("stats", 0)
_MAX_FINGERPRINTS = 8  # Several are kept, so that jobs with different versions of Polars can take turns.


@dataclass(frozen=True)
class Column:
    """A key or a measure. A key has no `operation`."""

    name: str
    operation: SketchConfig | Builtin | None
    fingerprints: tuple[Fingerprint, ...]
    dtype: Any  # The dtype that `group_by` gives it.
    has_values: bool = False  # Without values, the dtype may be a reader's guess.
    seen_dtypes: tuple[Any, ...] = ()  # The dtypes in which its sketches have received values.

    @staticmethod
    def without_rows(output: "Output | Column") -> "Column":
        fingerprints = (output.fingerprint,) if isinstance(output, Output) else output.fingerprints
        column = Column(output.name, output.operation, fingerprints, pl.Null())
        if isinstance(output.operation, SketchConfig):
            return replace(column, dtype=pl.Binary())
        if column.is_builtin(COUNTS):
            return replace(column, dtype=pl.get_index_type())
        if column.is_builtin(["sum"]):
            return replace(column, dtype=pl.Int64())
        if column.is_builtin(MOMENTS):
            return replace(column, dtype=pl.Float64())
        return replace(column, dtype=pl.Boolean()) if column.is_builtin(["any", "all"]) else column

    def is_builtin(self, names: Collection[str]) -> bool:
        return isinstance(self.operation, Builtin) and self.operation.name in names

    @property
    def sketch_config(self) -> SketchConfig | None:
        """The sketch in which the measure is kept, if any. `mean`, `var` and `std` are kept as `stats`."""
        if isinstance(self.operation, SketchConfig):
            return self.operation
        return _STATS if self.is_builtin(MOMENTS) else None

    @property
    def kept_dtype(self) -> Any:
        """The dtype of the column in the cube's rows."""
        if self.sketch_config:
            return pl.Binary()
        if self.is_builtin(COUNTS) or (self.is_builtin(TOTALS) and self.dtype == pl.UInt32):
            return pl.Int64()  # Delta has no UInt64.
        return wide_total_dtype(self.dtype) if self.is_builtin(TOTALS) else self.dtype

    def widened(self, new: "Column") -> "Column":
        """Return the column with dtypes that also hold the values of `new`. Raise if there are none."""
        seen_dtypes = self.seen_dtypes
        if self.sketch_config:
            checks = InputChecks(
                ResultColumns((), {self.name: self.sketch_config}), warn_user, {self.name: self.seen_dtypes}
            )
            checks.merge_seen_dtypes({self.name: new.seen_dtypes})
            seen_dtypes = checks.seen_dtypes[self.name]
        dtype = widened_dtype(
            self.name,
            self.dtype,
            new.dtype,
            old_is_all_null=not self.has_values,
            new_is_all_null=not new.has_values,
            ordered=self.is_builtin(["min", "max"]),
        )
        return replace(self, dtype=dtype, has_values=self.has_values or new.has_values, seen_dtypes=seen_dtypes)


@dataclass(frozen=True)
class Definition:
    """The cube's columns. The keys come first, and then the measures in the order in which they were added."""

    columns: Mapping[str, Column] = field(default_factory=dict)
    input_dtypes: Mapping[str, Any] = field(default_factory=dict)  # The latest dtype of each column of the sources.
    inputs_with_values: frozenset[str] = frozenset()  # The input columns that were read, and were not all-null.

    @property
    def keys(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.operation is None]

    @property
    def measures(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.operation is not None]

    def widened(self, new: "Definition") -> "Definition":
        """Return the definition with the new measures of `new`, and with dtypes that hold the values of both."""
        columns = {
            name: self.columns[name].widened(column) if name in self.columns else column
            for name, column in new.columns.items()
        }
        input_dtypes = {
            name: dtype
            for name, dtype in new.input_dtypes.items()
            if name in new.inputs_with_values or name not in self.inputs_with_values
        }
        return Definition(
            {**self.columns, **columns},
            {**self.input_dtypes, **input_dtypes},
            self.inputs_with_values | new.inputs_with_values,
        )

    def without_rows(self) -> "Definition":
        """Return the definition for a cube that has lost all of its rows, and so can take any dtypes again."""
        return Definition(
            {name: Column.without_rows(column) for name, column in self.columns.items()}, self.input_dtypes
        )

    def outputs_of(self, expressions: Expressions) -> list[Output] | None:
        """Return the outputs for the input columns seen so far, or None if a selector needs other columns."""
        try:
            return expressions.outputs(pl.Schema(self.input_dtypes))
        except pl.exceptions.PolarsError:
            return None

    def measure_count_for(self, expressions: Expressions) -> int:
        """Return how many measures a source must have to be up to date. With a new measure, no source has enough."""
        outputs = self.outputs_of(expressions)
        has_new_measure = outputs is None or any(output.name not in self.columns for output in outputs)
        return len(self.measures) + 1 if has_new_measure else len(self.measures)

    def measures_for(self, expressions: Expressions | None) -> list[Column]:
        """Return the measures in the user's order, including new ones. Raise if the user has changed anything else."""
        outputs = self.outputs_of(expressions) if expressions else None
        if outputs is None:
            return [self.columns[name] for name in self.measures]
        self.compare(outputs)
        return [self.columns.get(output.name) or Column.without_rows(output) for output in outputs if output.operation]

    def compare(self, outputs: Sequence[Output]) -> list[Output]:
        """Return the outputs that may have changed. Raise if there is any certain change other than a new measure."""
        if not self.columns:
            return []
        keys = [output.name for output in outputs if output.operation is None]
        if set(keys) != set(self.keys):
            raise SketchError(
                f"the cube has the keys {self.keys}, and not {keys}; pass the same keys, or start a new cube"
            )
        names = {output.name for output in outputs}
        for column in (self.columns[name] for name in self.measures if name not in names):
            # A selector may have matched an all-null column only because of its guessed dtype.
            inputs = column.fingerprints[-1].columns
            if not inputs or self.inputs_with_values.intersection(inputs):
                measure = _describe(column.operation, column.fingerprints[-1])
                raise SketchError(
                    f"the cube has the measure {column.name!r}, {measure}, which is missing from this definition; "
                    "add it, or start a new cube"
                )
        in_doubt = []
        for output in (output for output in outputs if output.name in self.columns):
            column = self.columns[output.name]
            match = output.fingerprint.match(column.fingerprints)
            if output.operation != column.operation or match is Match.CHANGED:
                raise self.changed_error(output)
            if match is Match.IN_DOUBT:
                in_doubt.append(output)
        return in_doubt

    def changed_error(self, output: Output, evidence: str = "") -> SketchError:
        column = self.columns[output.name]
        old, new = _describe(column.operation, column.fingerprints[-1]), _describe(output.operation, output.fingerprint)
        if old == new:
            difference = f"it is still {old}, but with another constant, option or function"
        else:
            difference = f"it was {old}, and is now {new}"
        is_key = output.operation is None
        return SketchError(
            f"the {'key' if is_key else 'measure'} {output.name!r} has changed: {difference}{evidence}. Restore it"
            f"{'' if is_key else ' and add the new measure under another name'}, or start a new cube"
        )

    def accepting(self, outputs: Sequence[Output], *, is_unchanged: bool) -> "Definition":
        """Return the definition with these outputs' fingerprints. The old ones stay valid only if `is_unchanged`."""
        columns = dict(self.columns)
        for output in outputs:
            earlier = columns[output.name].fingerprints[1 - _MAX_FINGERPRINTS :] if is_unchanged else ()
            columns[output.name] = replace(columns[output.name], fingerprints=(*earlier, output.fingerprint))
        return replace(self, columns=columns)

    def as_json(self) -> str:
        return json.dumps(
            {
                "columns": [_column_as_json(column) for column in self.columns.values()],
                "input_dtypes": schema_as_text(self.input_dtypes),
                "inputs_with_values": sorted(self.inputs_with_values),
            }
        )

    @staticmethod
    def from_json(text: str) -> "Definition":
        try:
            stored = json.loads(text)
            return Definition(
                {column["name"]: _column_from_json(column) for column in stored["columns"]},
                schema_from_text(stored["input_dtypes"]),
                frozenset(stored["inputs_with_values"]),
            )
        except (ValueError, TypeError, LookupError) as error:
            raise SketchError("its definition is damaged, or comes from a later release of polars-sketch") from error


def _describe(operation: SketchConfig | Builtin | None, fingerprint: Fingerprint) -> str:
    """Return a key or a measure as text for a message."""
    if operation is None:
        return fingerprint.text
    if isinstance(operation, Builtin):
        name = operation.name
        options: dict[str, Any] = {"ddof": operation.ddof} if name in ("var", "std") else {}
        options |= {} if operation.skips_nulls else {"ignore_nulls": False}
    else:
        kind, name = operation.kind, operation.kind.name
        options = {kind.size.name: operation.k, kind.extra.name: operation.extra}
        options |= {"seed": operation.seed} if operation.seed != DEFAULT_SEED else {}
    arguments = [fingerprint.text, *(f"{option}={value}" for option, value in options.items() if option)]
    return f"{name}({', '.join(filter(None, arguments))})"


def _column_as_json(column: Column) -> dict[str, Any]:
    operation, stored_operation = column.operation, None
    if isinstance(operation, Builtin):
        stored_operation = {"aggregation": operation.name, "skips_nulls": operation.skips_nulls, "ddof": operation.ddof}
    elif operation is not None:
        stored_operation = {"kind": operation.kind.name, "token": operation.token.name}
        stored_operation |= {"k": operation.k, "extra": operation.extra, "seed": operation.seed}
    dtypes = [column.dtype, *column.seen_dtypes]
    return {
        "name": column.name,
        "operation": stored_operation,
        "fingerprints": [fingerprint._asdict() for fingerprint in column.fingerprints],
        "dtypes": schema_as_text({str(position): dtype for position, dtype in enumerate(dtypes)}),
        "has_values": column.has_values,
    }


def _column_from_json(stored: dict[str, Any]) -> Column:
    options = stored["operation"]
    operation: SketchConfig | Builtin | None = None
    if options and "kind" in options:
        operation = _checked_config(options)
    elif options:
        operation = Builtin(options["aggregation"], options["skips_nulls"], options["ddof"])
    dtype, *seen_dtypes = schema_from_text(stored["dtypes"]).dtypes()
    fingerprints = tuple(Fingerprint(**fingerprint) for fingerprint in stored["fingerprints"])
    return Column(stored["name"], operation, fingerprints, dtype, stored["has_values"], tuple(seen_dtypes))


def _checked_config(options: dict[str, Any]) -> SketchConfig:
    """Check stored options as a builder checks the user's, because a roll-up of no rows builds a sketch from them."""
    usual, token = (
        config(options["kind"], options["k"], options["extra"], seed=options["seed"]),
        Token[options["token"]],
    )
    if token is not usual.token and not {token, usual.token} <= set(POSTGRES_BY_INT_SIZE.values()):
        raise ValueError(token)
    return replace(usual, token=token)
