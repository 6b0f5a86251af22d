"""All distinct counters side by side: error against n, and against stored bytes. Draws two figures in docs/."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import polars as pl
from common import DOCS, publish
from compactness import merged_cpc, telling
from matplotlib.ticker import PercentFormatter

import polars_sketch as sketch

TRIALS = 400
COUNTS = np.unique(np.geomspace(30, 1_000_000, 28).astype(int))
FIXED_N = 100_000
CPC = "DataSketches CPC"


def recordinality_error(n: int, k: int) -> float:
    log_product = np.log1p((2 + 1 / k) / np.arange(k + 1, n + 1)).sum()
    return math.sqrt(max((k + 1) ** 2 * math.exp(log_product) - (n + 1) ** 2, 0)) / n if n > k else math.nan


@dataclass(frozen=True)
class Counter:
    name: str
    option: str
    default: int
    sizes: list[int]
    theory: Callable[[int, int], float]  # of n and the option

    def measure(self, n: int, size: int) -> tuple[float, float, float, float]:
        """The bias and the error, both relative; the coverage of 95% bounds; and the mean bytes."""
        builder = getattr(sketch, self.name)(pl.element(), **{self.option: size})
        starts = pl.DataFrame({"start": (n << 32) + np.arange(TRIALS) * n})
        lists = pl.int_ranges("start", pl.col("start") + n).list.agg(builder)
        stored = pl.concat(some.select(s=lists) for some in starts.iter_slices(max(4_000_000 // n, 1)))
        miss, interval = sketch.estimate("s") / n - 1, sketch.bounds("s").struct
        covered = pl.lit(n).is_between(interval.field("lower"), interval.field("upper"))
        return stored.select(
            bias=miss.mean(),
            error=miss.pow(2).mean().sqrt(),
            covered=covered.mean(),
            size=pl.col("s").bin.size().mean(),
        ).row(0)


LG_KS = [6, 8, 10, 12]
COUNTERS = [
    Counter("hll", "lg_k", 12, [*LG_KS, 14, 16], lambda n, lg_k: 1.04 / 2 ** (lg_k / 2)),
    Counter("compact_count", "lg_k", 11, [7, 9, 11, 13, 15], lambda n, lg_k: 0.65 / 2 ** (lg_k / 2)),
    Counter("theta", "lg_k", 12, LG_KS, lambda n, lg_k: 1 / math.sqrt(2**lg_k - 1)),
    Counter("pcsa", "lg_k", 10, LG_KS, lambda n, lg_k: 0.78 / 2 ** (lg_k / 2)),
    Counter("loglog", "lg_k", 12, [*LG_KS, 14], lambda n, lg_k: 1.30 / 2 ** (lg_k / 2)),
    Counter("mincount", "lg_k", 10, LG_KS, lambda n, lg_k: 1 / math.sqrt(2**lg_k - 2)),
    Counter(
        "linear_count",
        "bits",
        65536,
        [2**14, 2**15, 2**16, 2**18],
        lambda n, m: math.sqrt(m * (math.expm1(n / m) - n / m)) / n,
    ),
    Counter("recordinality", "k", 256, [64, 256, 1024], recordinality_error),
    Counter("adaptive_sample", "k", 1024, [64, 256, 1024, 4096], lambda n, k: 1.20 / math.sqrt(k)),
]


def cpc_curve() -> tuple[list[float], list[float]]:
    """The bytes and the error of DataSketches' merged CPC, at several sizes."""
    sizes, errors, first = [], [], pl.int_range(FIXED_N, eager=True)
    for lg_k in (7, 9, 11, 13):
        found = [merged_cpc(telling(first + trial * FIXED_N, lg_k), lg_k) for trial in range(TRIALS)]
        sizes.append(np.mean([len(stored) for _, stored in found]))
        errors.append(np.mean([(count / FIXED_N - 1) ** 2 for count, _ in found]) ** 0.5)
    return sizes, errors


def draw_headline(by_bytes: plt.Axes) -> None:
    """For the README: the usual choices alone."""
    figure, axes = plt.subplots(figsize=(5.2, 3.6), layout="constrained")
    for line in by_bytes.lines:
        if line.get_label() in ("hll", "compact_count", "theta", CPC):
            axes.plot(
                *line.get_data(), "o", linestyle=line.get_linestyle(), color=line.get_color(), label=line.get_label()
            )
    axes.set(title=f"Error at {FIXED_N:,} distinct values", xlabel="Stored bytes", xscale="log", yscale="log")
    axes.set_yticks([0.003, 0.01, 0.03, 0.1], ["0.3%", "1%", "3%", "10%"])
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(DOCS / "bytes.png", dpi=80)


def main() -> None:
    figure, (by_n, by_bytes) = plt.subplots(1, 2, figsize=(12, 5), sharey=True, layout="constrained")
    rows = []
    for counter in COUNTERS:
        errors = np.array([counter.measure(int(n), counter.default)[1] for n in COUNTS])
        shown = (errors > 1e-9) & np.isfinite(errors)
        (line,) = by_n.plot(COUNTS[shown], errors[shown], "o", markersize=4)
        by_n.plot(
            COUNTS[shown],
            [counter.theory(int(n), counter.default) for n in COUNTS[shown]],
            color=line.get_color(),
            lw=1,
        )
        found = {size: counter.measure(FIXED_N, size) for size in counter.sizes}
        by_bytes.plot(
            [errors[3] for errors in found.values()],
            [errors[1] for errors in found.values()],
            "o-",
            color=line.get_color(),
            markersize=4,
            label=counter.name,
        )
        bias, error, covered, size = found[counter.default]
        theory = counter.theory(FIXED_N, counter.default)
        rows.append(
            [f"`{counter.name}`", f"{size:,.0f}", f"{error:.2%}", f"{theory:.2%}", f"{bias:+.2%}", f"{covered:.1%}"]
        )
    by_bytes.plot(*cpc_curve(), "o--", color="black", markersize=4, label=CPC)
    draw_headline(by_bytes)
    by_n.set(
        title="Default sizes: measured (dots) and formula (lines)",
        xlabel="Distinct values",
        ylabel="Relative error (RMS)",
    )
    by_bytes.set(title=f"Several sizes, at {FIXED_N:,} distinct values", xlabel="Stored bytes")
    for axes in (by_n, by_bytes):
        axes.set(xscale="log", yscale="log", ylim=(0.001, 0.5))
        axes.yaxis.set_major_formatter(PercentFormatter(1, 1))
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(DOCS / "accuracy.png", dpi=90)
    publish("accuracy", ["Kind", "Bytes", "Error", "Formula", "Bias", "95% bounds cover"], rows, page="choosing.md")


if __name__ == "__main__":
    main()
