"""Which sketches go together, and the header that their merge has."""

from typing import Any

import numpy as np

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import IntRows, Ints, inline, kernel
from polars_sketch.core.spans import Rows, group_of_each
from polars_sketch.kinds.contract import ANY_SEED, HEADER, NO_KIND, Headers, HeadersOut, Sketches
from polars_sketch.kinds.interfaces import Resizes, SelectedByKeys
from polars_sketch.kinds.parameters import EQUAL, EQUAL_IF_KNOWN, LEAST, OF_SMALLER_SKETCH
from polars_sketch.kinds.registry import KINDS, split_by_kind
from polars_sketch.kinds.toolkit.weights import max_rows_of, too_many_rows

_MISMATCH, _REFUSED, _OVERFLOW = 1, 2, 3
_SIZE_RULE, _REFUSES, _EXTRA_RULE, _MAX_ROWS = range(4)
_RULES = np.zeros((max(KINDS) + 1, 4), np.int64)
_RULES[list(KINDS)] = [
    (kind.size.in_merge, kind.why_not_with(kind) is not None, kind.extra.in_merge, max_rows_of(kind))
    for kind in KINDS.values()
]
_FAMILIES = np.array([getattr(KINDS.get(code), "family", "") for code in range(len(_RULES))])


def merged_headers(headers: Headers, group_numbers: Ints, count: int) -> HeadersOut:
    """The header of each of `count` groups' merge; `NO_KIND` for a group of nulls."""
    output_headers = np.zeros(count, HEADER)
    absorb(output_headers, headers, group_numbers)
    return output_headers


def absorb(output_headers: HeadersOut, headers: Headers, group_numbers: Ints) -> None:
    """Update each target as merging these sketches into it would, or raise at the first that does not fit."""
    _raise_for_problem(output_headers, headers, group_numbers, True)


def _raise_for_problem(output_headers: HeadersOut, headers: Headers, group_numbers: Ints, merging: bool) -> None:
    row, problem = _absorb(output_headers, headers, group_numbers, _RULES, merging)
    if not problem:
        return
    first, second = output_headers[group_numbers[row]], headers[row]
    kind = KINDS[second["kind"]]
    if problem == _REFUSED:
        raise SketchError(kind.why_not_with(kind))
    if problem == _OVERFLOW:
        raise too_many_rows(kind)
    if first["kind"] != second["kind"]:
        other = KINDS[first["kind"]]
        rule = other.why_not_with(kind) or kind.why_not_with(other) or "they must be of one kind"
    elif first["seed"] != second["seed"] and min(first["seed"], second["seed"]) < 0:  # Only its hash is known.
        rule = "their seeds must be equal"
    elif kind.extra.in_merge == EQUAL_IF_KNOWN and first["extra"] != second["extra"]:
        rule = f"their {kind.extra.name} must be equal"
    else:
        rule = f"only {kind.size.name} may differ" if kind.size.in_merge == LEAST else "their parameters must be equal"
    raise SketchError(f"cannot combine {describe(first)} with {describe(second)}: {rule}")


def selected_kinds(headers: Headers) -> list[tuple[SelectedByKeys, Rows]]:
    """The kinds here whose keys another kind can select, with their rows."""
    return [(kind, rows) for kind, rows in split_by_kind(headers) if isinstance(kind, SelectedByKeys)]


def compared_headers(sketches: Sketches, groups: Ints) -> HeadersOut:
    """`merged_headers` for a comparison or a set operation. Changes the headers of the sketches that only select."""
    headers, numbers, output_headers = sketches.headers, group_of_each(groups), np.zeros(len(groups) - 1, HEADER)
    for kind, rows in selected_kinds(headers):
        has_kind = np.bincount(numbers[rows], minlength=len(output_headers)) > 0
        headers["kind"][(headers["kind"] == kind.keys_code) & has_kind[numbers]] = kind.code
    _raise_for_problem(output_headers, headers, numbers, False)
    return output_headers


def check_comparable(left: Headers, right: Headers) -> None:
    """Raise unless each pair without a null has distributions that can be compared."""
    present = (left["kind"] != NO_KIND) & (right["kind"] != NO_KIND)
    is_typed = (_RULES[left["kind"], _EXTRA_RULE] == EQUAL_IF_KNOWN) & ~left["empty"] & ~right["empty"]
    other_family = _FAMILIES[left["kind"]] != _FAMILIES[right["kind"]]
    other_type = is_typed & (left["extra"] != right["extra"])
    rules = {
        "both must keep quantiles in one kind, or both counts of values": other_family,
        "their seeds must be equal": left["seed"] != right["seed"],
        "their items must be of one type, so cast a column before it is sketched": other_type,
    }
    for rule, broken in rules.items():
        for row in np.flatnonzero(broken & present)[:1]:
            raise SketchError(f"cannot compare {describe(left[row])} with {describe(right[row])}: {rule}")


def go_on_from(output_headers: HeadersOut, input_sketches: Headers, rows: Ints) -> None:
    """Adjust a builder's targets to the stored sketches that they follow."""
    _raise_for_problem(output_headers, input_sketches, rows, False)


def check_size(headers: Headers, lg_k: int | None) -> None:
    """Raise unless `merge(lg_k=lg_k)` applies to all of these."""
    if lg_k is None:
        return
    for kind, _ in split_by_kind(headers):
        if not isinstance(kind, Resizes):
            able = ", ".join(other.name for other in KINDS.values() if isinstance(other, Resizes))
            raise SketchError(f"merge(lg_k=...) applies to {able} sketches, got {kind.name}")
        if lg_k > kind.size.highest:
            raise SketchError(f"lg_k must be at most {kind.size.highest} for {kind.name}, got {lg_k}")


def common_template(template: Headers, headers: Headers) -> HeadersOut:
    """Raise unless all these sketches could go on with rows meant for a builder's `template`; else refine it.

    A kind that takes its second parameter from its input knows it only once it has met some.
    """
    known, merged = template.copy(), template.copy()
    _raise_for_problem(merged, headers, np.zeros(len(headers), np.int64), False)
    if KINDS[known[0]["kind"]].extra.in_merge == EQUAL_IF_KNOWN:
        known["extra"] = merged["extra"]
    return known


def describe(header: Any) -> str:
    """A sketch's kind and parameters, as the call that builds it."""
    kind = KINDS[header["kind"]]
    found = kind.parameters(np.array([header], HEADER))
    options = [_option(name, value[0]) for name, value in found.items() if value[0] or name in ("seed", "scale")]
    return f"{kind.name}({', '.join(options)})"


def _option(name: str, value: Any) -> str:
    return f"another seed, with the hash {~value:#06x}" if name == "seed" and value < 0 else f"{name}={value}"


@inline
def _clash(rule: int, one: int, other: int) -> bool:
    """Whether sketches with these two values of a parameter cannot merge."""
    return one != other and (rule == EQUAL or (rule == EQUAL_IF_KNOWN and one != 0 and other != 0))


@kernel
def _absorb(
    output_headers: HeadersOut, headers: Headers, group_numbers: Ints, rules: IntRows, merging: bool
) -> tuple[int, int]:
    """Merge each header into its group's target. Returns the first row that does not fit and why, or two zeros.

    `rules` has a row for each kind's code. Unless `merging`, the sketches' counts are not added, and no kind refuses.
    """
    for row in range(len(headers)):
        header, target = headers[row], output_headers[group_numbers[row]]
        if header.kind == NO_KIND:
            continue
        seeds_differ = target.seed != header.seed and target.seed != ANY_SEED and header.seed != ANY_SEED
        if target.kind != NO_KIND and (target.kind != header.kind or seeds_differ):
            return row, _MISMATCH
        # An empty sketch goes with any size. Among empty ones the smallest stays, whatever the order.
        smaller = header.k < target.k or (header.k == target.k and header.extra < target.extra)
        if target.kind == NO_KIND or (target.empty and (smaller or not header.empty)):
            target.kind, target.seed, target.empty = header.kind, header.seed, header.empty
            target.k, target.extra, target.weight = header.k, header.extra, header.weight
        elif not header.empty:
            size_rule, extra_rule = rules[header.kind, _SIZE_RULE], rules[header.kind, _EXTRA_RULE]
            if merging and rules[header.kind, _REFUSES]:
                return row, _REFUSED
            if _clash(size_rule, target.k, header.k) or _clash(extra_rule, target.extra, header.extra):
                return row, _MISMATCH
            if merging and header.weight > rules[header.kind, _MAX_ROWS] - target.weight:
                return row, _OVERFLOW
            if extra_rule == EQUAL_IF_KNOWN:
                target.extra = max(target.extra, header.extra)
            elif (extra_rule == LEAST and header.extra < target.extra) or (extra_rule == OF_SMALLER_SKETCH and smaller):
                target.extra = header.extra
            target.k = min(target.k, header.k)
            target.weight += header.weight if merging else 0
    return 0, 0
