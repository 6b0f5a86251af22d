"""Checks that sketches are compatible, and computes the header that results from merging them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.errors import SketchError
from polars_sketch.core.jit import IntRows, Ints, inline, kernel
from polars_sketch.core.spans import Rows, group_id_of_each_row
from polars_sketch.kinds.contract import ANY_SEED, HEADER, NO_KIND, Headers, HeadersOut, Sketches
from polars_sketch.kinds.interfaces import Resizes, SelectedByKeys
from polars_sketch.kinds.parameters import EQUAL, EQUAL_IF_KNOWN, LEAST, OF_SMALLER_SKETCH
from polars_sketch.kinds.registry import KINDS, split_by_kind
from polars_sketch.kinds.toolkit.weights import max_rows_of, too_many_rows_error

# Why a header cannot be merged.
_MISMATCH, _REFUSED, _OVERFLOW, _NO_RULES_YET = 1, 2, 3, 4
# The columns of `_rules`, which has a row for each kind's code. A row is all zeros until its kind has occurred, because
# filling it imports the kind.
_SIZE_RULE, _CANNOT_MERGE, _EXTRA_RULE, _MAX_ROWS = range(4)
_rules = np.zeros((max(KINDS) + 1, 4), np.int64)


def _fill_rules(headers: Headers) -> IntRows:
    """Fill in the rules of the kinds in these headers, and return the table."""
    global _rules
    rules = _rules.copy()  # A kernel on another thread may be reading the table.
    for kind, _ in split_by_kind(headers):
        cannot_merge = kind.merge_refusal(kind) is not None
        rules[kind.code] = kind.size.in_merge, cannot_merge, kind.extra.in_merge, max_rows_of(kind)
    _rules = rules
    return rules


def _families_of(headers: Headers) -> NDArray[np.str_]:
    """Return the `family` of each header's kind, or an empty text if it has none."""
    families = {kind.code: getattr(kind, "family", "") for kind, _ in split_by_kind(headers)}
    return np.array([families.get(code, "") for code in range(len(_rules))])[headers["kind"]]


def merged_headers(headers: Headers, group_ids: Ints, count: int) -> HeadersOut:
    """Return the header of the merge of each of `count` groups. A group of only nulls gets `NO_KIND`."""
    output_headers = np.zeros(count, HEADER)
    merge_headers_into(output_headers, headers, group_ids)
    return output_headers


def merge_headers_into(output_headers: HeadersOut, headers: Headers, group_ids: Ints) -> None:
    """Update each group's output header, so that it describes the result of also merging in these sketches.

    Raise at the first incompatible sketch.
    """
    _merge_headers_or_raise(output_headers, headers, group_ids, True)


def _merge_headers_or_raise(output_headers: HeadersOut, headers: Headers, group_ids: Ints, is_merge: bool) -> None:
    """Run `_merge_headers`, and raise a `SketchError` that explains the first incompatible sketch."""
    row, problem = _merge_headers(output_headers, headers, group_ids, _rules, is_merge)
    if problem == _NO_RULES_YET:
        headers, group_ids = headers[row:], group_ids[row:]
        row, problem = _merge_headers(output_headers, headers, group_ids, _fill_rules(headers), is_merge)
    if not problem:
        return
    output_header, header = output_headers[group_ids[row]], headers[row]
    kind = KINDS[header["kind"]]
    if problem == _REFUSED:
        raise SketchError(kind.merge_refusal(kind))
    if problem == _OVERFLOW:
        raise too_many_rows_error(kind)
    if output_header["kind"] != header["kind"]:
        output_kind = KINDS[output_header["kind"]]
        rule = output_kind.merge_refusal(kind) or kind.merge_refusal(output_kind) or "they must be of one kind"
    elif output_header["seed"] != header["seed"] and min(output_header["seed"], header["seed"]) < 0:
        # A Theta sketch stores only a hash of its seed. A header holds a non-default one as a negative `seed`.
        rule = "their seeds must be equal"
    elif kind.extra.in_merge == EQUAL_IF_KNOWN and output_header["extra"] != header["extra"]:
        rule = f"their {kind.extra.name} must be equal"
    else:
        rule = f"only {kind.size.name} may differ" if kind.size.in_merge == LEAST else "their parameters must be equal"
    raise SketchError(f"cannot combine {describe(output_header)} with {describe(header)}: {rule}")


def key_selectable_kinds(headers: Headers) -> list[tuple[SelectedByKeys, Rows]]:
    """Return each `SelectedByKeys` kind that occurs in the headers, with its rows."""
    return [(kind, rows) for kind, rows in split_by_kind(headers) if isinstance(kind, SelectedByKeys)]


def unify_headers_for_comparison(sketches: Sketches, group_offsets: Ints) -> HeadersOut:
    """Return each group's output header for a comparison or a set operation. Raise for incompatible sketches.

    This also modifies `sketches.headers`. If a group has a `SelectedByKeys` sketch, such as a Tuple sketch, then its
    keys-only sketches, such as Theta sketches, are relabelled as that kind.
    """
    headers = sketches.headers
    group_ids = group_id_of_each_row(group_offsets)
    output_headers = np.zeros(len(group_offsets) - 1, HEADER)
    for kind, rows in key_selectable_kinds(headers):
        has_kind = np.bincount(group_ids[rows], minlength=len(output_headers)) > 0
        headers["kind"][(headers["kind"] == kind.keys_code) & has_kind[group_ids]] = kind.code
    _merge_headers_or_raise(output_headers, headers, group_ids, False)
    return output_headers


def check_comparable(left: Headers, right: Headers) -> None:
    """Raise unless the distributions in `left[i]` and `right[i]` can be compared. Pairs with a null are skipped."""
    both_present = (left["kind"] != NO_KIND) & (right["kind"] != NO_KIND)
    is_typed = (_fill_rules(left)[left["kind"], _EXTRA_RULE] == EQUAL_IF_KNOWN) & ~left["empty"] & ~right["empty"]
    families_differ = _families_of(left) != _families_of(right)
    types_differ = is_typed & (left["extra"] != right["extra"])
    rules = {
        "both must keep quantiles in one kind, or both counts of values": families_differ,
        "their seeds must be equal": left["seed"] != right["seed"],
        "their items must be of one type, so cast a column before it is sketched": types_differ,
    }
    for rule, is_broken in rules.items():
        if (is_refused := is_broken & both_present).any():
            row = is_refused.argmax()
            raise SketchError(f"cannot compare {describe(left[row])} with {describe(right[row])}: {rule}")


def adopt_input_headers(output_headers: HeadersOut, input_headers: Headers, group_ids: Ints) -> None:
    """Adjust a builder's output headers to the input sketches that it extends. Raise for incompatible sketches."""
    _merge_headers_or_raise(output_headers, input_headers, group_ids, False)


def check_merge_lg_k(headers: Headers, lg_k: int | None) -> None:
    """Raise unless `merge(lg_k=lg_k)` is valid for all of these sketches."""
    if lg_k is None:
        return
    for kind, _ in split_by_kind(headers):
        if not isinstance(kind, Resizes):
            resizable_names = ", ".join(other.name for other in KINDS.values() if isinstance(other, Resizes))
            raise SketchError(f"merge(lg_k=...) applies to {resizable_names} sketches, got {kind.name}")
        if lg_k > kind.size.highest:
            raise SketchError(f"lg_k must be at most {kind.size.highest} for {kind.name}, got {lg_k}")


def check_extendable(template: Headers, headers: Headers) -> HeadersOut:
    """Raise unless a builder whose output header is `template` can extend all of these sketches.

    Returns a copy of the template. Some kinds learn `extra` from their input, as `kll` learns its item type. For those,
    the copy takes `extra` from the sketches.
    """
    refined, merged_header = template.copy(), template.copy()
    _merge_headers_or_raise(merged_header, headers, np.zeros(len(headers), np.int64), False)
    if KINDS[refined[0]["kind"]].extra.in_merge == EQUAL_IF_KNOWN:
        refined["extra"] = merged_header["extra"]
    return refined


def describe(header: Any) -> str:
    """Return a sketch's kind and parameters, formatted as the call that builds it."""
    kind = KINDS[header["kind"]]
    parameters = kind.parameters(np.array([header], HEADER))
    options = [
        _format_option(name, value[0]) for name, value in parameters.items() if value[0] or name in ("seed", "scale")
    ]
    return f"{kind.name}({', '.join(options)})"


def _format_option(name: str, value: Any) -> str:
    return f"another seed, with the hash {~value:#06x}" if name == "seed" and value < 0 else f"{name}={value}"


@inline
def _values_conflict(rule: int, left: int, right: int) -> bool:
    """Return whether these two values of a parameter prevent a merge."""
    return left != right and (rule == EQUAL or (rule == EQUAL_IF_KNOWN and left != 0 and right != 0))


@kernel
def _merge_headers(
    output_headers: HeadersOut, headers: Headers, group_ids: Ints, rules: IntRows, is_merge: bool
) -> tuple[int, int]:
    """Merge each header into its group's output header.

    Returns the first incompatible row and the reason, or two zeros. `rules` is `_rules`.

    `is_merge` is false if the sketches will only be compared, used in a set operation, or extended by a builder.
    Weights are then not added up, and kinds that cannot merge are accepted.
    """
    for row in range(len(headers)):
        header, output_header = headers[row], output_headers[group_ids[row]]
        if header.kind == NO_KIND:
            continue
        if rules[header.kind, _MAX_ROWS] == 0:
            return row, _NO_RULES_YET
        seeds_differ = output_header.seed != header.seed and output_header.seed != ANY_SEED and header.seed != ANY_SEED
        if output_header.kind != NO_KIND and (output_header.kind != header.kind or seeds_differ):
            return row, _MISMATCH
        # An empty sketch is compatible with any size. If all are empty, the result takes the smallest size, so that it
        # does not depend on their order.
        smaller = header.k < output_header.k or (header.k == output_header.k and header.extra < output_header.extra)
        if output_header.kind == NO_KIND or (output_header.empty and (smaller or not header.empty)):
            output_header.kind, output_header.seed, output_header.empty = header.kind, header.seed, header.empty
            output_header.k, output_header.extra, output_header.weight = header.k, header.extra, header.weight
        elif not header.empty:
            size_rule, extra_rule = rules[header.kind, _SIZE_RULE], rules[header.kind, _EXTRA_RULE]
            if is_merge and rules[header.kind, _CANNOT_MERGE]:
                return row, _REFUSED
            if _values_conflict(size_rule, output_header.k, header.k) or _values_conflict(
                extra_rule, output_header.extra, header.extra
            ):
                return row, _MISMATCH
            if is_merge and header.weight > rules[header.kind, _MAX_ROWS] - output_header.weight:
                return row, _OVERFLOW
            if extra_rule == EQUAL_IF_KNOWN:
                output_header.extra = max(output_header.extra, header.extra)
            elif (extra_rule == LEAST and header.extra < output_header.extra) or (
                extra_rule == OF_SMALLER_SKETCH and smaller
            ):
                output_header.extra = header.extra
            output_header.k = min(output_header.k, header.k)
            output_header.weight += header.weight if is_merge else 0
    return 0, 0
