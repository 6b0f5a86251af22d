"""Stored bytes against error for `hll`, `compact_count` and DataSketches' CPC: of one sketch, and of a cube."""

import io

import datasketches
import numpy as np
import polars as pl
from common import lineitem, publish

import polars_sketch as sketch
from polars_sketch.columns.chunks import ColumnView
from polars_sketch.columns.tokenize import tokenize
from polars_sketch.core.tokens import Token

TRIALS, VALUES = 10_000, 1_000_000


def merged_cpc(values: list[int], lg_k: int) -> tuple[float, bytes]:
    """The estimate and the bytes of the merge of two halves."""
    union = datasketches.cpc_union(lg_k)
    for half in (values[::2], values[1::2]):
        cpc = datasketches.cpc_sketch(lg_k)
        for value in half:
            cpc.update(value)
        union.update(cpc)
    return union.get_result().get_estimate(), union.get_result().serialize()


def telling(values: pl.Series, lg_k: int) -> list[int]:
    """One value for each bit that these set in a CPC sketch, which takes its values one by one from Python."""
    coupons = tokenize(ColumnView(values), Token.COUPON, 9001).rows
    rows = np.full(64 << lg_k, -1)
    rows[coupons >> 26 << lg_k | coupons & (1 << lg_k) - 1] = np.arange(len(values))
    return values.gather(rows[rows >= 0]).to_list()


def single_sketches() -> None:
    first = pl.int_range(VALUES, eager=True)
    assert merged_cpc(telling(first, 11), 11) == merged_cpc(first.to_list(), 11)
    found = []
    for trial in range(TRIALS):
        values = first + trial * VALUES
        ours = values.to_frame("v").select(a=sketch.hll("v"), b=sketch.compact_count("v"))
        pairs = [(stored.sketch.estimate().item(), stored.item()) for stored in ours] + [
            merged_cpc(telling(values, 11), 11)
        ]
        found.append([[(count / VALUES - 1) ** 2, len(stored)] for count, stored in pairs])
    rows = [
        [name, f"{size:,.0f}", f"{variance**0.5:.2%}", f"{8 * size * variance:.2f}"]
        for name, (variance, size) in zip(["`hll`", "`compact_count`", "CPC"], np.mean(found, axis=0), strict=True)
    ]
    header = ["At the default size", "Bytes", "Error", "Bits times variance"]
    publish("compactness", header, rows, "datasketches", page="choosing.md")


def parquet_size(frame: pl.DataFrame) -> int:
    file = io.BytesIO()
    frame.write_parquet(file, compression="zstd")
    return file.tell()


def cubes() -> None:
    rows, table = [], pl.scan_parquet(lineitem()).with_columns(month=pl.col("l_shipdate").dt.truncate("1mo"))
    for name, keys in [("Month and mode", ["month", "l_shipmode"]), ("Day and mode", ["l_shipdate", "l_shipmode"])]:
        cells = table.group_by(keys).agg(v=pl.col("l_partkey").unique()).sort(keys).collect()
        exact, found = cells["v"].list.len(), []
        for builder in (sketch.hll, sketch.compact_count, None):
            if builder is None:
                counts, serialized = zip(*(merged_cpc(values, 11) for values in cells["v"].to_list()), strict=True)
                counts, serialized = pl.Series(counts), pl.Series(serialized)
            else:
                serialized = cells["v"].list.agg(builder(pl.element()))
                counts = serialized.sketch.estimate()
            found.append(
                (parquet_size(cells.with_columns(v=serialized)) / 1e6, ((counts / exact - 1) ** 2).mean() ** 0.5)
            )
        texts = (f"{size:.2f} MB at {error:.2%} ({size * (error / found[1][1]) ** 2:.2f})" for size, error in found)
        rows.append([f"{name}, {len(cells):,} cells", *texts])
    publish("cube", ["Cube", "`hll`", "`compact_count`", "CPC"], rows, "datasketches", page="choosing.md")


if __name__ == "__main__":
    cubes()
    single_sketches()
