"""What a kind of sketch provides, and the batches that it works on."""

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

# What is known of one sketch, in the same terms for every kind.
HEADER = np.dtype(
    [
        ("kind", np.int8),  # Kind.code, or NO_KIND for a null
        ("fault", np.int8),  # see faults.py
        ("empty", np.bool_),
        ("dense", np.bool_),
        ("k", np.int32),  # the size parameter: lg_k, k, bits, width, ...
        ("extra", np.int64),  # a second parameter, if the kind has one
        ("seed", np.int64),
        ("entries", np.int64),  # how many the body holds, to size buffers by
        ("weight", np.int64),  # a bound on every count in the sketch, by which a merge foresees an overflow
    ]
)
Headers = Annotated[NDArray[Any], array_type(HEADER)]
HeadersOut = Annotated[NDArray[Any], array_type(HEADER, writable=True)]

NO_KIND = 0
ANY_SEED = 2**32  # In the header of an empty sketch whose format records no seed, and which so goes with every seed.


class SketchArrays(NamedTuple):
    """`Sketches`, as a kernel takes them."""

    addresses: Ints
    sizes: Ints
    headers: HeadersOut


@dataclass(frozen=True)
class Sketches:
    """Validated sketches."""

    spans: Spans
    headers: Headers

    def __len__(self) -> int:
        return len(self.headers)

    def __getitem__(self, rows: Rows) -> "Sketches":
        return Sketches(self.spans[rows], select_headers(self.headers, rows))

    @property
    def arrays(self) -> SketchArrays:
        return SketchArrays(self.spans.addresses, self.spans.sizes, self.headers)

    def once(self, compute: Callable[["Sketches"], R]) -> R:
        """`work(self)`, kept for the next call. Nothing may change the result."""
        cache = vars(self).setdefault("_kept", {})
        return cache[compute] if compute in cache else cache.setdefault(compute, compute(self))

    def entries_per_group(self, group_offsets: Ints) -> Ints:
        return group_sums(self.headers["entries"], group_offsets)

    def weights_per_group(self, group_offsets: Ints) -> Ints:
        return group_sums(self.headers["weight"], group_offsets)

    @staticmethod
    def none() -> "Sketches":
        return Sketches(Spans.nulls(0), np.zeros(0, HEADER))

    @staticmethod
    def concat(*batches: "Sketches") -> "Sketches":
        header_bytes = np.concatenate([batch.headers.view(np.uint8) for batch in batches])
        return Sketches(Spans.concat([batch.spans for batch in batches]), header_bytes.view(HEADER))


def select_headers(headers: Headers, rows: Rows) -> Headers:
    """`headers[rows]`, which NumPy would copy field by field."""
    if isinstance(rows, slice):
        return headers[rows]
    return headers.take(np.flatnonzero(rows) if rows.dtype == np.bool_ else rows)


class MagicBytes(NamedTuple):
    """How a format begins: in hex, with a dot for each digit that may be anything; 8 bytes at most.

    With a `fault`, it stands for bytes that are nearly this kind's, and serves only to give a better error.
    """

    pattern: str
    fault: int = 0
    min_size: int = 8


class Kind(ABC):
    """One kind of sketch. Each method takes a batch; `group_offsets` are offsets that cut it into groups.

    A kind answers the queries of those classes in `interfaces.py` that it inherits from.
    """

    name: ClassVar[str]
    code: ClassVar[int]
    token: ClassVar[Token]
    size: ClassVar[Parameter]
    extra: ClassVar[Parameter] = NO_PARAMETER
    seeded: ClassVar[bool] = True
    # Whether the bytes depend on the order of the rows.
    ordered: ClassVar[bool] = False
    # Whether merging is slow enough to share out one long group among threads. That must not change the bytes.
    merges_in_segments: ClassVar[bool] = False

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return self.code

    @property
    def builds_in_parts(self) -> bool:
        """Whether one long group may be built in parts on several threads, as merging those is cheap and exact."""
        return not self.ordered and self.token is not Token.VALUE

    def complete_output_header(self, output_header: HeadersOut, tokens: Tokens | None) -> None:  # noqa: B027
        """Change a builder's one header where it differs from the options, as when the input gives a parameter."""

    @abstractmethod
    def magic_bytes(self) -> list[MagicBytes]:
        """The beginnings by which to recognise this kind's bytes."""

    def open(self, sketches: Sketches) -> None:  # noqa: B027
        """Read and verify a header that is apart from the body, if the format has one."""

    def sealed(self, output_headers: Headers, spans: Spans) -> Spans:
        """Write that header into what `extend` gave."""
        return spans

    @abstractmethod
    def check(self, sketches: Sketches) -> None:
        """Validate the bodies of stored sketches. With our own header, those that come here are not empty.

        Set each header's `fault`, its `entries`, and its `weight` if the kind counts rows. Kernels check no bounds, so
        this must prove all that the others assume, and buffers are sized by `entries`.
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
        """One sketch for each target, from that group's stored sketches and then its tokens.

        This is building without `input_sketches`, and merging without tokens. No input sketch is empty, and a group
        with tokens has one at most. A group may have neither, and then gives an empty sketch. The token of a null must
        be skipped: see `NULL_AS_ZERO`. With our own header, set each target's `dense` if its body has that form.
        """

    def why_not_with(self, other: "Kind") -> str | None:
        """Why its sketches do not merge with those of `other`, if there is more to say than that the kinds differ.

        A kind that gives a reason for itself merges only with empty sketches.
        """
        return None

    def parameters(self, headers: Headers) -> Mapping[str, NDArray[Any]]:
        """The builder's options, by name."""
        options = {self.size.name: headers["k"]}
        if self.extra is not NO_PARAMETER:
            options[self.extra.name] = headers["extra"]
        return {**options, "seed": headers["seed"]} if self.seeded else options


@dataclass(frozen=True)
class SketchConfig:
    """A kind with its options: all that a builder needs."""

    kind: Kind
    token: Token  # The kind's own, unless its builder offers several ways to hash.
    k: int
    extra: int = 0
    seed: int = DEFAULT_SEED

    def output_headers(self, count: int, tokens: Tokens | None = None) -> HeadersOut:
        """The headers of `count` sketches to build, from these tokens if they are known yet."""
        header = np.zeros(1, HEADER)
        header["kind"], header["k"], header["extra"], header["seed"] = self.kind.code, self.k, self.extra, self.seed
        self.kind.complete_output_header(header, tokens)
        words = np.empty((count, HEADER.itemsize // 8), np.int64)
        words[:] = header.view(np.int64)  # Unlike `repeat`, this lets go of the GIL.
        return words.view(HEADER).reshape(count)
