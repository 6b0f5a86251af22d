"""Made-up texts for the search of near-duplicates. Apart from the log lines, each has about 1 KB."""

import functools

import numpy as np
import polars as pl

WORDS_A_TEXT = 170
_VOCABULARY = 50_000
_BATCH = 20_000


@functools.cache
def _vocabulary() -> pl.Series:
    """Frequent words are short, as in a real language."""
    random = np.random.default_rng(0)
    lengths = 2 + np.log2(np.arange(_VOCABULARY) + 1).astype(int) // 4 + random.integers(0, 4, _VOCABULARY)
    return pl.Series([bytes(random.integers(97, 123, length).tolist()).decode() for length in lengths])


def _drawn(random: np.random.Generator, *shape: int) -> np.ndarray:
    """Numbers of words, by Zipf's law."""
    return (_VOCABULARY ** random.random(shape)).astype(np.int32) - 1


def _as_texts(numbers: np.ndarray) -> pl.Series:
    batches = (numbers[start : start + _BATCH] for start in range(0, len(numbers), _BATCH))
    return pl.concat(_vocabulary().gather(batch.ravel()).reshape(batch.shape).arr.join(" ") for batch in batches).alias(
        "text"
    )


def ordinary(count: int) -> pl.Series:
    """Unrelated texts, of which a tenth are copies of others with up to 8 words changed: similarities from 0.6 to 1."""
    random = np.random.default_rng(1)
    numbers = np.concatenate([_drawn(random, min(_BATCH, count - at), WORDS_A_TEXT) for at in range(0, count, _BATCH)])
    copies = random.choice(count, count // 10, replace=False)
    numbers[copies] = numbers[random.integers(0, count, len(copies))]
    changed = np.repeat(copies, random.integers(0, 9, len(copies)))
    numbers[changed, random.integers(0, WORDS_A_TEXT, len(changed))] = _drawn(random, len(changed))
    return _as_texts(numbers)


def _template(words: int, seed: int = 2) -> str:
    return _as_texts(_drawn(np.random.default_rng(seed), 1, words)).item()


def one_word_apart(count: int) -> pl.Series:
    """A template with each text's number in its middle."""
    halves = [pl.lit(_template(WORDS_A_TEXT // 2, seed)) for seed in (2, 3)]
    return pl.select(text=pl.format("{} {} {}", halves[0], pl.int_range(count), halves[1])).to_series()


def scattered_edits(count: int, edits: int) -> pl.Series:
    """A template in which each text has changed so many words, anywhere."""
    random = np.random.default_rng(3)
    numbers, rows = np.tile(_drawn(random, WORDS_A_TEXT), (count, 1)), np.repeat(np.arange(count), edits)
    numbers[rows, random.integers(0, WORDS_A_TEXT, len(rows))] = random.integers(0, _VOCABULARY, len(rows))
    return _as_texts(numbers)


def with_boilerplate(count: int, fewest: int, most: int) -> pl.Series:
    """Texts that have from `fewest` to `most` words of their own, and then all the same words."""
    random = np.random.default_rng(4)
    unshared = pl.DataFrame([_as_texts(_drawn(random, count, most))]).with_columns(
        n=random.integers(fewest, most + 1, count)
    )
    start = pl.col("text").str.split(" ").list.head("n").list.join(" ")
    return unshared.select(text=start + " " + _template(WORDS_A_TEXT - (fewest + most) // 2)).to_series()


_LOG_TEMPLATES = (
    "{time} INFO request {id} from {address} completed successfully in {number} ms with status 200",
    "{time} WARN connection to database host {address} timed out after {number} ms, retrying job {id}",
    "{time} ERROR user {number} failed to authenticate from {address}: invalid password for session {id}",
)


def log_lines(count: int, prefix: str = "") -> pl.Series:
    """Lines of about 100 bytes from three templates, with random times, ids, addresses and numbers."""
    random = np.random.default_rng(5)
    seconds = random.integers(0, 30 * 86_400, count).astype("timedelta64[s]")
    columns = (
        random.integers(0, len(_LOG_TEMPLATES), count).tolist(),
        np.datetime_as_string(np.datetime64("2025-01-01") + seconds).tolist(),
        random.integers(100_000, 1_000_000, count).tolist(),
        random.integers(0, 256, (count, 3)).tolist(),
        random.integers(1, 5000, count).tolist(),
    )
    lines = [
        prefix
        + _LOG_TEMPLATES[template].format(time=time, id=line_id, address="10.{}.{}.{}".format(*address), number=number)
        for template, time, line_id, address, number in zip(*columns, strict=True)
    ]
    return pl.Series("text", lines)
