"""The charts of a report that have a bar for each group, in the order of the keys."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.core.jit import Ints
from polars_sketch.profiles.grouping import group_indices
from polars_sketch.profiles.short_texts import count_text, key_texts, short_values
from polars_sketch.profiles.table import key_order

_MAX_BARS = 400  # With more groups, a bar shows the highest of several neighbours.
_MAX_LISTED_GROUPS, _MAX_LISTED_COLUMNS = 1000, 5
_MAX_LABELLED_BARS = 12


@dataclass(frozen=True)
class Groups:
    keys: pl.Schema
    labels: pl.Series  # A text for each group, in the order of the keys.
    indices: pl.Series  # For each row of the labels that were given, the index of its group.

    @staticmethod
    def of(labels: pl.DataFrame) -> "Groups":
        """Number the groups of a profile's or a comparison's labels."""
        keys, indices = labels[:, :-1], np.zeros(labels.height, np.int64)
        if not keys.width:
            return Groups(keys.schema, pl.Series([""]), pl.Series("group_index", indices))
        order = key_order(keys)
        indices[order] = group_indices(keys[order], keys.columns)
        first_rows = np.unique(indices, return_index=True)[1]
        texts = pl.select(pl.concat_str((key_texts(key[first_rows]) for key in keys), separator=", ")).to_series()
        return Groups(keys.schema, short_values(texts, None), pl.Series("group_index", indices))

    def drift_overview(self, findings: pl.DataFrame) -> dict[str, Any] | None:
        """Return the chart and the table of the groups, by their number of drifted columns."""
        drifted = pl.col("column").filter("drifted")
        by_group = findings.group_by("group_index").agg(
            height=drifted.len(),
            rows=pl.max("new_rows"),
            columns=drifted.head(_MAX_LISTED_COLUMNS),
            reason=pl.col("reason").filter("drifted").first(),
        )
        return self._overview(by_group)

    def rows_overview(self, rows: Ints) -> dict[str, Any] | None:
        """Return the chart and the table of the groups, by their rows. `rows` has a count for each of `indices`."""
        by_group = self.indices.to_frame().with_columns(rows=pl.Series(rows)).group_by("group_index").max()
        return self._overview(by_group.with_columns(height="rows"))

    def distance_bars(self, findings: pl.DataFrame) -> dict[str, dict[str, str]]:
        """Return for each column an SVG path for each verdict, with a line as high as each group's difference."""
        if not self.keys:
            return {}
        height = pl.when(pl.col("change").is_not_null()).then(1).otherwise("size").fill_null(0)
        bars = findings.select("column", "verdict", bar=self._bar(), height=(100 * height).ceil().cast(pl.Int64))
        bars = bars.group_by("column", "verdict", "bar").max().sort("bar")
        paths = bars.group_by("column", "verdict").agg(pl.format("M{} 0V{}", "bar", "height").str.join(""))
        by_column: dict[str, dict[str, str]] = {}
        for column, verdict, path in paths.iter_rows():
            by_column.setdefault(column, {})[verdict] = path
        return by_column

    def _bar(self) -> pl.Expr:
        return pl.col("group_index") * min(len(self.labels), _MAX_BARS) // max(len(self.labels), 1)

    def _overview(self, by_group: pl.DataFrame) -> dict[str, Any] | None:
        if not self.keys or by_group.is_empty():
            return None
        by_group = by_group.sort("group_index").with_columns(
            count_text(pl.col("rows")), label=self.labels, bar=self._bar()
        )
        highest_first = by_group.sort("height", descending=True, maintain_order=True)
        has_room = len(self.labels) <= _MAX_LABELLED_BARS
        return {
            "keys": self.keys.names(),
            "is_time": self.keys.dtypes()[0].is_temporal(),
            "count": len(self.labels),
            "affected": (by_group["height"] > 0).sum(),
            "highest": highest_first["height"][0],
            "bars": highest_first.unique("bar", keep="first").sort("bar").select("bar", "height", "label").to_dicts(),
            "labels": (self.labels if has_room else self.labels[[0, len(self.labels) // 2, -1]]).to_list(),
            "labels_every_bar": has_room,
            "listed": highest_first.head(_MAX_LISTED_GROUPS).sort("group_index").to_dicts(),
        }
