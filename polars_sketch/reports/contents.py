"""Collects what the template of a report shows: the headline, a card for each column, and the groups."""

from collections.abc import Collection
from typing import Any

import numpy as np
import polars as pl

from polars_sketch.profiles.drift.comparison import VERDICTS, Comparison, compare
from polars_sketch.profiles.drift.options import DriftOptions
from polars_sketch.profiles.drift.verdicts import lacks_rows
from polars_sketch.profiles.short_texts import pluralize
from polars_sketch.profiles.states import ProfileStates
from polars_sketch.profiles.table import Profile
from polars_sketch.reports.distributions import charts_of
from polars_sketch.reports.figures import figures_of
from polars_sketch.reports.groups import Groups


def drift_contents(comparison: Comparison, old_source: str, new_source: str) -> dict[str, Any]:
    """Return the template's variables for a comparison. With keys, a column's card shows its most drifted group."""
    comparison = comparison.most_drifted_first()
    groups = Groups.of(comparison.labels)
    findings = comparison.findings.with_columns(comparison.labels["column"], groups.indices)
    cards = findings.with_columns(drifted_groups=pl.col("drifted").sum().over("column"))
    cards = cards.unique("column", keep="first", maintain_order=True)
    cards = cards.sort("drifted_groups", descending=True, maintain_order=True)
    states = ProfileStates.concat([comparison.reference.states, comparison.current.states])
    old_rows = cards["reference_row"].cast(pl.Int64).fill_null(-1).to_numpy()
    new_rows = (cards["current_row"].cast(pl.Int64) + len(comparison.reference.states)).fill_null(-1).to_numpy()
    shown = cards.select(
        *("column", "verdict", "reason", "distance", "lower", "upper", "psi", "threshold", "drifted_groups"),
        group=groups.labels.gather(cards["group_index"]),
    )
    charts = charts_of(states, old_rows, new_rows, cards["cannot_be_compared"].fill_null(False).to_numpy())
    counts = {verdict: (cards["verdict"] == verdict).sum() for verdict in VERDICTS}
    return {
        "is_drift": True,
        "headline": _headline(counts, cards.height),
        "counts": counts,
        "tables": list(zip(("old", "new"), (old_source, new_source), comparison.row_counts(), strict=True)),
        "has_few_rows": findings.select((lacks_rows() & pl.col("distance").is_not_null()).any()).item(),
        "options": comparison.options,
        "groups": groups.drift_overview(findings),
        "cards": _cards(shown, figures_of(states, [old_rows, new_rows]), charts, groups.distance_bars(findings)),
    }


def profile_contents(profile: Profile, source: str, ignored: Collection[str]) -> dict[str, Any]:
    """Return the template's variables for one profile. With keys, a column's card shows all groups together."""
    row_count, profile = profile.row_count(), profile.without(list(ignored)).merged()
    whole, groups, bars = profile.rolled_up([]), Groups.of(profile.labels), {}
    if profile.keys:
        # The comparison gets the groups' numbers as its only key, because a key might have a name that it reserves.
        unused_name = max(whole.columns, key=len, default="") + " group"
        numbered = profile.with_keys([groups.indices.alias(unused_name)])
        comparison = compare(whole, numbered, DriftOptions())
        findings = comparison.findings.with_columns(
            comparison.labels["column"], group_index=comparison.labels.to_series(), verdict=pl.lit("steady")
        )
        bars = groups.distance_bars(findings)
    rows, no_rows = np.arange(len(whole.columns)), np.full(len(whole.columns), -1)
    charts = charts_of(whole.states, no_rows, rows, np.zeros(len(rows), np.bool_))
    return {
        "is_drift": False,
        "headline": f"A profile of {pluralize(len(rows), 'column')}",
        "tables": [("new", source, row_count)],
        "groups": groups.rows_overview(profile.states.rows),
        "cards": _cards(whole.labels, figures_of(whole.states, [rows]), charts, bars),
    }


def _cards(columns: pl.DataFrame, figures: list[Any], charts: list[Any], bars: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        card | {"figures": card_figures, "charts": card_charts, "bars": bars.get(card["column"])}
        for card, card_figures, card_charts in zip(columns.iter_rows(named=True), figures, charts, strict=True)
    ]


def _headline(counts: dict[str, Any], column_count: int) -> str:
    if counts["drifted"]:
        verb = "has" if counts["drifted"] == 1 else "have"
        return f"{counts['drifted']:,} of {pluralize(column_count, 'column')} {verb} drifted"
    if not counts["steady"]:
        return "Too little data to tell"
    return "No drift found" if counts["unclear"] else f"No drift in {pluralize(column_count, 'column')}"
