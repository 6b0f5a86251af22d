"""The manual's own code, on larger and messier rows than its own, beside the exact answers."""

import re
from datetime import date, timedelta
from itertools import combinations
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from similar_rows import edited_texts, found_pairs
from support import EXHAUSTIVE, LOCAL_DASK, ROOT

import polars_sketch as sketch

CUBE = "A cube with several measures"
ACTIVE = "Active users in a window, and so far"
RETENTION = "Cohort retention"
CONTAINED = "Which columns are contained in another?"
FIRST_DAY = date(2025, 1, 1)
HISTOGRAM_ERROR = 0.0055


def sections(page="recipes.md"):
    parts = re.split(r"^#+ ([A-Z].*)\n\n", (ROOT / "docs" / page).read_text("utf-8"), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def blocks(heading, page="recipes.md"):
    return re.findall(r"```python\n(.*?)```", sections(page)[heading], re.DOTALL)


def run(*code, **names):
    """The names that the code leaves, when it starts with those given."""
    names = {"pl": pl, "sketch": sketch, "date": date, **names}
    exec("\n".join(code), names)
    return names


def messy_events(rows=6000, seed=0):
    """Some days are missing, and every column has nulls. The users are few enough to be counted exactly."""
    random = np.random.default_rng(seed)
    days = random.choice([0, 1, 2, 4, 5, 9, 10, 20], rows)
    frame = pl.DataFrame(
        {
            "day": [FIRST_DAY + timedelta(int(day)) for day in days],
            "country": random.choice(["se", "no", "dk"], rows),
            "user": (random.zipf(1.4, rows) % 300).astype(str),
            "page": random.choice(["home", "cart"], rows),
            "ms": random.lognormal(4 + days / 10),
        }
    )
    return frame.with_columns(pl.when(pl.Series(random.random(rows) > 0.03)).then(name) for name in frame.columns)


def users_by_day(events):
    days = events.drop_nulls("day").group_by("day").agg(pl.col("user").drop_nulls()).sort("day")
    return {day: set(users) for day, users in days.rows()}


def assert_cube_is_of(cube, events):
    keys, p90 = ["day", "country"], pl.col("ms").quantile(0.9, "equiprobable")
    exact = events.group_by(keys).agg(pl.col("user").drop_nulls().n_unique(), pl.len(), n=pl.count("ms"), ms=p90)
    found = cube.select(*keys, sketch.estimate("user"), "len", n=sketch.n_rows("ms"), ms=sketch.quantile("ms", 0.9))
    found, exact = found.collect().sort(keys), exact.sort(keys)
    assert found.drop("ms").rows() == exact.drop("ms").rows()
    assert found["ms"].to_list() == pytest.approx(exact["ms"].to_list(), rel=HISTOGRAM_ERROR)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_daily_job_may_run_twice():
    events = messy_events()
    for _ in range(2):
        names = run(*blocks("A daily job"), events=events)
        assert_cube_is_of(names["stored"].rollup("day", "country"), pl.concat([events, names["late"]]))


def die_while_writing(frame, path, **options):
    Path(path).write_bytes(b"PAR1, and no more")
    raise OSError("the disk is full")


def test_a_stream_resumes_after_a_death_and_may_run_twice(monkeypatch):
    consume = run(*blocks("Endless streams", "large-data.md"))["consume"]
    Path("checkpoint.parquet").unlink()
    events = messy_events()
    exact = events.group_by("day", maintain_order=True).agg(pl.col("user").drop_nulls().n_unique(), pl.len())
    consume(events.head(2000).iter_slices(1000))
    with monkeypatch.context() as patch:
        patch.setattr(pl.DataFrame, "write_parquet", die_while_writing)
        with pytest.raises(OSError, match="disk is full"):
            consume(events.iter_slices(1000))
    for _ in range(2):
        assert consume(events.iter_slices(1000)).with_columns(sketch.estimate("user")).rows() == exact.rows()


def test_named_quantiles():
    events = messy_events()
    found = run(blocks(CUBE)[0], *blocks("Quantiles as named columns"), events=events)["latency"]
    exact = events.group_by("country").agg(
        pl.col("ms").quantile(percent / 100, "equiprobable").alias(f"p{percent}") for percent in (50, 90, 99)
    )
    assert_frame_equal(found, exact.sort("country"), rel_tol=HISTOGRAM_ERROR)


@pytest.mark.parametrize("roll_up", [False, True])
def test_totals_for_every_level(roll_up):
    events, heading = messy_events(), "Totals for every level"
    (code,), levels = blocks(heading), [[], ["day"], ["day", "country"]]
    if roll_up:
        code = re.sub(r"levels = .*", re.search(r"`(levels = .*?)`", sections()[heading])[1], code)
    else:
        levels.append(["country"])
    totals = run(blocks(CUBE)[0], code, events=events)["totals"]
    assert set(totals["level"]) == {"+".join(by) for by in levels}
    for by in levels:
        counts = pl.col("user").drop_nulls().n_unique(), pl.len()
        exact = events.group_by(by).agg(counts) if by else events.select(counts)
        found = totals.filter(level="+".join(by)).select(exact.columns)
        assert_frame_equal(found, exact, check_row_order=False, check_dtypes=False)


def test_active_users():
    events = messy_events()
    names = run(blocks(CUBE)[0], *blocks(ACTIVE), events=events)

    def exact(rows):
        days = users_by_day(rows)
        for today, users in days.items():
            week = set().union(*(days.get(today - timedelta(back), ()) for back in range(7)))
            before = set().union(*(days[day] for day in days if day < today))
            yield len(week), len(before | users), len(users - before)

    assert names["active"].rows() == list(exact(events))
    so_far = names["by_day"].with_columns(names["so_far"])
    for country in ("se", "no", "dk", None):
        in_country = pl.col("country").eq_missing(country)
        weeks, evers, _ = zip(*exact(events.filter(in_country)), strict=True)
        assert tuple(names["weeks"].filter(in_country)["user"]) == weeks
        assert tuple(so_far.filter(in_country)["user"]) == evers


def test_new_users_are_never_negative():
    rows = {"day": [FIRST_DAY] * 384 + [FIRST_DAY + timedelta(1)], "user": range(346_000, 346_385), "country": "se"}
    cube = pl.DataFrame(rows).group_by("day", "country").agg(sketch.hll("user"))
    assert cube.select(sketch.merge("user").sketch.estimate()).item() < 384
    names = run(*blocks(ACTIVE), cube=cube)
    assert names["active"].select("ever", "new").rows() == [(384, 384), (384, 0)]
    assert names["so_far"].to_series().to_list() == [384, 384]


def test_the_retention_table():
    events = messy_events()
    names = run(blocks(RETENTION)[0], events=events)
    days, seen, exact = users_by_day(events), set(), []
    for cohort, users in days.items():
        exact += [(cohort, (day - cohort).days, len((users - seen) & days[day])) for day in days if day >= cohort]
        seen |= users
    assert sorted(names["table"].rows()) == [(*cell, cell[2], cell[2]) for cell in exact]
    wide = names["wide"].unpivot(index="cohort").drop_nulls().cast({"variable": pl.Int64})
    assert sorted(wide.rows()) == exact
    cells = events.group_by("day", "country").agg(sketch.theta("user"))
    assert_frame_equal(names["retention"](cells), names["table"])


@pytest.mark.parametrize("lg_k", [12, *(pytest.param(lg_k, marks=EXHAUSTIVE) for lg_k in (14, 16, 18, 20))])
def test_the_error_of_a_small_cohort_is_as_listed(lg_k):
    small, large = blocks(RETENTION)
    names, cohort, seeds = run(small, large.partition("for lg_k")[0], events=messy_events()), 3824, range(40)
    crowd, found = names["crowd"], []
    for seed in seeds:
        days = sketch.group_by(crowd, "day").agg(sketch.theta("user", lg_k=lg_k, seed=seed))
        found.append(names["retention"](days).filter(age=0).tail(1))
    found = pl.concat(found)
    error = ((found["users"] / cohort - 1) ** 2).mean() ** 0.5
    covered = found.select(pl.lit(cohort).is_between("lower", "upper").sum()).item()
    size, unit, listed = re.search(rf"\| {lg_k} \| (\S+) (.)B \| (\S+)% \|", sections()[RETENTION]).groups()
    assert float(listed) == pytest.approx(100 * error, abs=0.05)
    assert float(size) * {"K": 1e3, "M": 1e6}[unit] == pytest.approx(len(days["user"][0]), rel=0.06)
    assert error < 1.25 * (len(crowd) / cohort / 2**lg_k) ** 0.5  # 40 seeds measure an error to within 11%.
    assert covered >= 34  # 38 on average.


def shares_in(**tables):
    """The recipe, with these tables in place of its own."""
    code = re.sub(r"^people = .*", "", blocks(CONTAINED)[0], flags=re.MULTILINE)
    return {(column, within): share for column, within, share in run(code, **tables)["contained"].rows()}


def test_shares_of_small_columns_are_exact():
    events = messy_events(500).with_columns(nothing=None, number=pl.col("user").cast(pl.Int32))
    people = pl.DataFrame({"id": range(200), "value": [str(user) for user in range(200)], "variable": "se"})
    tables = {"events": events, "people": people}
    values = {f"{name}.{column.name}": set(column.drop_nulls()) for name, table in tables.items() for column in table}
    exact = {
        (name, other): len(values[name] & values[other]) / len(values[name])
        for pair in combinations(values, 2)
        for name, other in (pair, pair[::-1])
        if values[name] & values[other]
    }
    assert shares_in(events=events.lazy(), people=people) == exact


def test_shares_of_sampled_columns():
    row = pl.int_range(300_000)
    events = pl.select(all=row * 3, half=row + 850_000, few=row % 200, unsampled=2, partly=row % 2 * 2 - 1)
    shares = shares_in(events=events, people=pl.select(id=pl.int_range(1_000_000)))
    assert shares["events.all", "people.id"] == shares["events.few", "people.id"] == 1
    assert shares["events.half", "people.id"] == pytest.approx(0.5, abs=0.015)
    assert shares["people.id", "events.all"] == pytest.approx(0.3, abs=0.015)
    # The two limits that the recipe warns of. Of -1, 1 and 2, only 1 is sampled.
    assert ("events.unsampled", "people.id") not in shares
    assert shares["events.partly", "people.id"] == 1


@pytest.mark.parametrize(("package", "sign"), [("matplotlib",) * 2, ("duckdb",) * 2, ("pandas", "to_pandas")])
def test_a_recipe_names_the_package_that_it_needs(package, sign):
    (text,) = [text for heading, text in sections().items() if sign in "".join(blocks(heading))]
    assert re.search(rf"`pip install [\w ]*{package}", text)


def test_each_day_keeps_only_the_documents_that_are_new(tmp_path):
    code = blocks("Check each day's documents against stored signatures", "near-duplicates.md")[0]
    keep_new, random = run(code)["keep_new"], np.random.default_rng(0)
    # Each document is one of 300 stories, with a last word of its own.
    docs = pl.DataFrame({"story": random.integers(0, 300, 600)}).with_row_index("id")
    words = pl.int_ranges(pl.col("story") * 100, pl.col("story") * 100 + 99).cast(pl.List(pl.String)).list.join(" ")
    docs = docs.with_columns(text=pl.format("{} x{}", words, "id"))
    days = {f"2025-01-0{day + 1}": docs.slice(200 * day, 200) for day in range(3)}
    kept = [keep_new(day, documents, tmp_path / "seen") for day, documents in days.items()]
    assert_frame_equal(pl.concat(kept), docs.unique("story", keep="first", maintain_order=True))
    assert_frame_equal(keep_new("2025-01-02", days["2025-01-02"], tmp_path / "seen"), kept[1])


@pytest.mark.slow
def test_a_search_on_dask_finds_the_pairs_of_one_process(tmp_path):
    from distributed import Client

    code = blocks("Search partitions on Dask", "near-duplicates.md")[0]
    similar_pairs = run(code, __name__="__main__")["similar_pairs"]
    docs = pl.DataFrame({"text": edited_texts()}).with_row_index("id")
    partitions = [docs.lazy().filter(pl.col("id") % 3 == part) for part in range(3)] + [docs.lazy().clear()]
    with Client(n_workers=2, threads_per_worker=1, **LOCAL_DASK) as client:
        pairs = similar_pairs(client, partitions, tmp_path / "search")
    expected = found_pairs(docs["text"].sketch.text_minhash())
    assert pairs.rows() == [(*pair, jaccard) for pair, jaccard in expected.items()]
    assert len(expected) > 500
