"""The interface that every kind of sketch implements, and the batches of sketches that it works on.

Throughout `kinds/` and `batch/`, group i has the rows from `group_offsets[i]` up to `group_offsets[i + 1]`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from polars_sketch.core.jit import Ints
from polars_sketch.core.kernel_types import array_type
from polars_sketch.core.murmur import DEFAULT_SEED
from polars_sketch.core.spans import Rows, Spans, group_sums
from polars_sketch.core.tokens import Token, Tokens
from polars_sketch.kinds.parameters import NO_PARAMETER, Parameter

R = TypeVar("R")

# A header describes one sketch in memory, with the same fields for every kind. Validation fills it in for a serialized
# sketch. An output header describes a sketch that is about to be built or merged. Neither is the stored header, which
# is the first bytes of a serialized sketch, before its body.
HEADER = np.dtype(
    [
        ("kind", np.int8),  # Kind.code, or NO_KIND for a null
        ("fault", np.int8),  # an error code from toolkit/faults.py
        ("empty", np.bool_),
        ("dense", np.bool_),  # whether the body is a fixed array, for a kind that also has a sparse form
        ("k", np.int32),  # the size parameter: lg_k, k, bits, width, ...
        ("extra", np.int64),  # a second parameter, if the kind has one
        ("seed", np.int64),
        ("entries", np.int64),  # the number of entries in the body; buffers are sized from it
        ("weight", np.int64),  # an upper bound on every count in the sketch, to detect overflow before a merge
    ]
)
Headers = Annotated[NDArray[Any], array_type(HEADER)]
HeadersOut = Annotated[NDArray[Any], array_type(HEADER, writable=True)]

NO_KIND = 0
# The seed of an empty sketch whose format records no seed. Such a sketch is compatible with every seed.
ANY_SEED = 2**32


class SketchArrays(NamedTuple):
    """The arrays of a `Sketches`, in the form that a kernel takes."""

    addresses: Ints
    sizes: Ints
    headers: HeadersOut


@dataclass(frozen=True)
class Sketches:
    """A batch of validated sketches: the serialized bytes and the header of each."""

    spans: Spans
    headers: Headers

    def __len__(self) -> int:
        return len(self.headers)

    def __getitem__(self, rows: Rows) -> "Sketches":
        return Sketches(self.spans[rows], select_headers(self.headers, rows))

    @property
    def arrays(self) -> SketchArrays:
        return SketchArrays(self.spans.addresses, self.spans.sizes, self.headers)

    def cached(self, compute: Callable[["Sketches"], R]) -> R:
        """Return `compute(self)`, and cache the result for later calls. Callers must not modify the result."""
        cache = vars(self).setdefault("_kept", {})
        return cache[compute] if compute in cache else cache.setdefault(compute, compute(self))

    def entries_per_group(self, group_offsets: Ints) -> Ints:
        """Return the sum of the headers' `entries` in each group."""
        return group_sums(self.headers["entries"], group_offsets)

    def weights_per_group(self, group_offsets: Ints) -> Ints:
        """Return the sum of the headers' `weight` in each group."""
        return group_sums(self.headers["weight"], group_offsets)

    @staticmethod
    def none() -> "Sketches":
        """Return a batch of no sketches."""
        return Sketches(Spans.nulls(0), np.zeros(0, HEADER))

    @staticmethod
    def concat(*batches: "Sketches") -> "Sketches":
        header_bytes = np.concatenate([batch.headers.view(np.uint8) for batch in batches])
        return Sketches(Spans.concat([batch.spans for batch in batches]), header_bytes.view(HEADER))


def select_headers(headers: Headers, rows: Rows) -> Headers:
    """Return `headers[rows]`. This is faster than NumPy's indexing, which copies records field by field."""
    if isinstance(rows, slice):
        return headers[rows]
    return headers.take(np.flatnonzero(rows) if rows.dtype == np.bool_ else rows)


class MagicBytes(NamedTuple):
    """The leading bytes by which a format is recognised.

    `pattern` gives at most 8 bytes in hex, with a dot for each digit that may have any value. Input that is shorter
    than `min_size` never matches. If `fault` is set, the pattern identifies a variant of the format that we cannot
    read, and matching bytes are rejected with that error code.
    """

    pattern: str
    fault: int = 0
    min_size: int = 8


class Kind(ABC):
    """One kind of sketch, such as HLL or KLL. Its methods work on many sketches at a time.

    A kind supports a family of queries by inheriting from that family's class in `interfaces.py`.
    """

    name: ClassVar[str]
    code: ClassVar[int]  # The number that identifies the kind in a header.
    token: ClassVar[Token]
    size: ClassVar[Parameter]  # The option that a header holds in `k`.
    extra: ClassVar[Parameter] = NO_PARAMETER  # The option that a header holds in `extra`.
    seeded: ClassVar[bool] = True
    # Whether the serialized bytes depend on the order of the rows.
    ordered: ClassVar[bool] = False
    # Whether a group of many sketches is split into segments, which are merged in parallel and then with each other.
    # Set this if merging is slow, and only if the split cannot change the serialized bytes.
    merges_in_segments: ClassVar[bool] = False

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return self.code

    @property
    def builds_in_segments(self) -> bool:
        """Whether a group of many rows may be split into segments, which are sketched in parallel and then merged.

        That needs a merge that is cheap and exact.
        """
        return not self.ordered and self.token is not Token.VALUE

    def complete_output_header(self, output_header: HeadersOut, tokens: Tokens | None) -> None:  # noqa: B027
        """Set the fields of a builder's output header that are not plain copies of its options.

        For example, some kinds take a parameter from their input. `output_header` is an array of one header.
        """

    def read_stored_headers(self, sketches: Sketches) -> None:  # noqa: B027
        """Read and validate the stored header, if the format has one that is separate from the body."""

    def write_stored_headers(self, output_headers: Headers, spans: Spans) -> Spans:
        """Finish the output of `extend` by writing each sketch's stored header, and return the sketches."""
        return spans

    @abstractmethod
    def check(self, sketches: Sketches) -> None:
        """Validate the bodies of serialized sketches. An `EnvelopedKind` receives no empty sketches here.

        Set each header's `fault` and `entries`, and its `weight` if the kind counts rows. Kernels do not check bounds,
        so this method must verify everything that the kind's other kernels assume. Buffers are sized from `entries`.
        """

    @abstractmethod
    def extend(
        self,
        output_headers: HeadersOut,
        input_sketches: Sketches,
        input_offsets: Ints,
        tokens: Tokens,
        group_offsets: Ints,
    ) -> Spans:
        """Make one sketch for each output header, from that group's input sketches followed by its tokens.

        `input_offsets` groups the input sketches, and `group_offsets` groups the tokens. Building is a call without
        input sketches, and merging is a call without tokens.

        No input sketch is empty, and a group with tokens has at most one input sketch. A group with neither gives an
        empty sketch. The token of a null must be skipped: see `NULL_AS_ZERO`. An `EnvelopedKind` must set `dense` in
        the output header of each result that is dense.
        """

    def merge_refusal(self, other: "Kind") -> str | None:
        """Return a specific reason why this kind cannot merge with `other`, for the error message, or None.

        Different kinds never merge, and None then gives a general message. A kind that cannot merge at all returns a
        reason when `other` is the same kind. Its sketches can still be merged with empty ones.
        """
        return None

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        """Return the builder options that each sketch was made with, by option name."""
        options = {self.size.name: headers["k"]}
        if self.extra is not NO_PARAMETER:
            options[self.extra.name] = headers["extra"]
        return {**options, "seed": headers["seed"]} if self.seeded else options


@dataclass(frozen=True)
class SketchConfig:
    """A kind and its options, which is all that a builder needs."""

    kind: Kind
    token: Token  # The same as `kind.token`, unless the builder offers several ways to hash.
    k: int
    extra: int = 0
    seed: int = DEFAULT_SEED

    def output_headers(self, count: int, tokens: Tokens | None = None) -> HeadersOut:
        """Return the headers of `count` sketches to be built. Pass `tokens` if the input is already known."""
        header = np.zeros(1, HEADER)
        header["kind"], header["k"], header["extra"], header["seed"] = self.kind.code, self.k, self.extra, self.seed
        self.kind.complete_output_header(header, tokens)
        words = np.empty((count, HEADER.itemsize // 8), np.int64)
        words[:] = header.view(np.int64)  # Unlike `np.repeat`, this assignment releases the GIL.
        return words.view(HEADER).reshape(count)
