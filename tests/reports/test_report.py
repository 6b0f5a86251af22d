"""The HTML report: what it says, that users' text stays text, and how a browser shows it."""

import datetime as dt
import math
import re
import shutil
from decimal import Decimal
from html.parser import HTMLParser

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import polars_sketch as sketch

HOSTILE = ["<script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "</title></style></svg><b>", "{{ 7*7 }}&lt;"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.html, self.elements, self._texts = html, [], []
        self.feed(html)
        self.text = " ".join(" ".join(self._texts).split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.elements and self.elements[-1][0] not in ("style", "title"):
            self._texts.append(data)

    def structure(self):
        return [(tag, list(attributes)) for tag, attributes in self.elements]

    def attribute(self, name, tag, css_class):
        return [values[name] for other, values in self.elements if (other, values.get("class")) == (tag, css_class)]


@pytest.fixture
def page_of(tmp_path):
    def write(*tables, by=None, **options):
        profiles = [sketch.profile(table, by=cs.by_name(by) if by in table else None) for table in tables]
        sketch.report(*profiles, **options).write_html(tmp_path / "report.html")
        return Page((tmp_path / "report.html").read_text("utf-8"))

    return write


def heights(path):
    return [100 - int(top) for top in re.findall(r"V(\d+)h1", path)]


def test_the_verdict_and_the_row_counts_come_first(page_of):
    before = pl.DataFrame({"same": [1, 2] * 600, "ms": [40, 54, 70] * 400, "land": ["no", "se"] * 600, "skipped": 1})
    after = pl.DataFrame({"same": [1, 2] * 500, "ms": [60, 81, 81, 105] * 250, "land": ["no"] * 880 + ["XX"] * 120})
    text = page_of(before, after, ignore="skipped").text
    assert text.startswith("2 of 3 columns have drifted Reference 1,200 rows Current 1,000 rows")
    parts = ["Left out: skipped", "contains real values", "ms median 54 → 81", "Median 54 81", "Mean 54.7 81.8"]
    parts += ["'no' 50% → 88%", "'se' 50% → 0%", "'XX' 0% → 12%", "Not drifted same"]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert page_of(before, before).text.startswith("No drift in 4 columns")
    assert page_of(before[:1].select("ms"), after[:1].select("ms")).text.startswith("Too little data to tell")
    assert page_of(before).text.startswith("A profile of 4 columns Table 1,200 rows")


def test_the_histograms_are_those_of_the_rows(page_of):
    random = np.random.default_rng(0)
    sides = random.uniform(0, 100, 50_000), random.triangular(20, 120, 120, 20_000)
    page = page_of(*(pl.DataFrame({"v": side}) for side in sides))
    edges = np.linspace(sides[0].min(), sides[1].max(), 25)
    shares = np.array([np.histogram(side, edges)[0] / len(side) for side in sides])
    drawn = np.array([heights(page.attribute("d", "path", side)[0]) for side in ("old", "new")])
    # A bar lies between two ranks, each with an error of up to 0.35%.
    assert np.abs(drawn / 100 * shares.max() - shares).max() < 0.007


def test_each_whole_number_gets_its_own_bar(page_of):
    page = page_of(pl.DataFrame({"v": [0, 0, 0, 2]}), pl.DataFrame({"v": [0, 1, 1, 1]}))
    assert [heights(page.attribute("d", "path", side)[0]) for side in ("old", "new")] == [[100, 0, 34], [34, 100, 0]]


def test_a_chart_shows_the_change_or_says_what_it_leaves_out(page_of):
    before = pl.DataFrame({"code": [f"old{n % 20}" for n in range(1000)], "v": np.arange(1000.0), "w": 1.0})
    after = before.with_columns(
        code=pl.when(pl.col("v") < 180).then(pl.format("new{}", pl.col("v") // 30)).otherwise("code"),
        v=pl.when(pl.col("v") < 40).then(-1e6 - pl.col("v")).otherwise("v"),
        w=pl.when(pl.col("v") < 40).then(math.inf).otherwise("w"),
    )
    text = page_of(before, after).text
    assert re.search(r"'new\d.0' 0% → 3%", text)
    assert "≤ -1000000" in text
    assert text.count("Infinite values are not drawn") == 1


def test_the_rows_are_counted_before_columns_are_left_out(page_of):
    table = pl.DataFrame({"g": 1, "v": [1] * 1000, "nothing": None})
    for tables in [table], [table, table]:
        assert "1,000 rows" in page_of(*tables, ignore=table.columns).text
    assert "few rows" not in page_of(table, table, by="g").text
    assert "few rows" in page_of(table, table[:9], by="g").text


@pytest.mark.parametrize("groups", [5, 900])
def test_drift_over_time(groups, page_of):
    rows = pl.DataFrame({"day": pl.Series(np.arange(groups).repeat(200)).cast(pl.Date), "v": [1, 2] * 100 * groups})
    broken = rows.with_columns(pl.col("v") + (pl.col("day") == dt.date(1970, 1, 4))).reverse()
    page = page_of(rows.drop("day"), broken, by="day")
    assert f"Drift over time, by day 1 of {groups} groups drifted" in page.text
    assert f"Drifted in 1 of {groups} groups, most for day = 1970-01-04" in page.text
    assert page.attribute("d", "path", "drifted") == [f"M{3 * min(groups, 400) // groups} 0V50"]
    whole = page_of(broken, by="day")
    assert f"Rows over time, by day {groups} groups. The largest has 200 rows" in whole.text
    assert f"Rows {200 * groups:,}" in whole.text


def table_with(names, shift=0):
    rows = pl.DataFrame({names[0]: names[1:3] * 100, names[1]: [names[2 + shift]] * 200, names[2]: 1 + 5 * shift})
    return rows.with_columns(pl.struct(pl.lit(names[3]).alias(names[0])).alias("nested"), pl.lit(shift).alias(names[3]))


@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("shifts", [[0], [0, 1]])
def test_names_and_values_stay_text(shifts, keyed, page_of):
    def page_with(names):
        tables = (table_with(names, shift) for shift in shifts)
        return page_of(*tables, by=names[0] if keyed else None, ignore=names[3])

    hostile, plain = page_with(HOSTILE), page_with([letter * 25 for letter in "abcd"])
    assert sorted(hostile.structure()) == sorted(plain.structure())
    assert all(name in hostile.text for name in HOSTILE[:3])
    assert "49&" not in hostile.text


def test_invisible_characters_are_shown(page_of):
    page = page_of(pl.DataFrame({"a\u202e\0": ["\x1b\u200b"]}))
    assert r"a\u202e\x00 '\x1b\u200b'" in page.text


def test_in_a_notebook_the_page_is_in_a_frame(page_of):
    table = table_with(HOSTILE)
    ((tag, attributes),) = Page(sketch.report(sketch.profile(table))._repr_html_()).elements
    assert (tag, attributes["sandbox"], attributes["srcdoc"]) == ("iframe", None, page_of(table).html)


def every_dtype():
    columns = {
        "floats": [math.nan, math.inf, -1e308, 1e308],
        "infinite": [math.inf] * 4,
        "nan": [math.nan] * 4,
        "unsigned": pl.Series([0, 1, 2, 2**64 - 1], dtype=pl.UInt64),
        "long": pl.Series([0, 1, 2, 2**100], dtype=pl.Int128),
        "price": [Decimal("1.50")] * 4,
        "day": [dt.date(9999, 12, 31), None, None, dt.date(1, 1, 1)],
        "moment": pl.Series([0, 1, 2, 3]).cast(pl.Datetime("ns", "Europe/Oslo")),
        "clock": [dt.time(1)] * 4,
        "wait": [dt.timedelta(1)] * 4,
        "level": pl.Series(["a"] * 4, dtype=pl.Enum(["a"])),
        "flag": [True, False, None, True],
        "bytes": [b"\xff" * 300] * 4,
        "list": [list(range(50)), [], None, [1]],
        "things": pl.Series([object()] * 4),
        "nothing": None,
    }
    return pl.DataFrame(columns)


def test_every_dtype_against_every_other(page_of):
    table = every_dtype()
    for shift in range(table.width):
        renamed = table.rename(dict(zip(table.columns, np.roll(table.columns, shift).tolist(), strict=True)))
        page = page_of(table, renamed)
        assert sum(tag == "h3" for tag, _ in page.elements) == table.width
        assert not re.search(r"None|nan%|inf%", page.html)


@pytest.mark.parametrize("by", [None, "flag"])
def test_tables_without_rows_or_columns(by, page_of):
    table = every_dtype().drop("things")
    for tables in [table.clear()], [table, table.clear()], [table.clear(), table], [table.clear()] * 2:
        assert " 0 rows" in page_of(*tables, by=by).text
    assert page_of(pl.DataFrame()).text.startswith("A profile of 0 columns")
    assert page_of(pl.DataFrame(), pl.DataFrame()).text.startswith("Too little")


@pytest.mark.parametrize("key", ["", "*", "^a.*$", "verdict", "group_index", "size", "reason"])
def test_a_key_may_have_any_name(key, page_of):
    table = pl.DataFrame({key: [2, 1], "v": 1})
    assert "2 groups" in page_of(table, by=key).text
    assert key == "reason" or "0 of 2 groups drifted" in page_of(table, table, by=key).text


def test_wrong_arguments():
    profile = sketch.profile(pl.DataFrame({"v": [1]}))
    with pytest.raises(sketch.SketchError, match="reference is no profile"):
        sketch.report(pl.DataFrame({"v": [1]}))
    with pytest.raises(sketch.SketchError, match="ignore names 'w'"):
        sketch.report(profile, ignore="w")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    assert executable, "these tests need Chromium on the path"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=["--disable-gpu", "--disable-quic"])


def opened(browser, path, width):
    """Open a file, and return the page and a list of all that it requests, logs or shows in a dialog."""
    page, events = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.goto(path.as_uri())
    return page, events


@pytest.mark.browser
@pytest.mark.parametrize("width", [360, 1280])
def test_a_browser_loads_nothing_else_and_the_page_fits(width, browser, page_of, tmp_path):
    names = [*HOSTILE[:3], "w" * 300]
    others = every_dtype().drop("things")[[0, 1, 2, 3] * 50]
    page_of(table_with(names).hstack(others), table_with(names, 1).hstack(others), by=names[0])
    page, events = opened(browser, tmp_path / "report.html", width)
    page.get_by_text("List the groups").click()
    assert events == [(tmp_path / "report.html").as_uri()]
    assert page.locator("script, img").count() == 0
    assert {*names[1:]} <= {*page.locator("h3").all_inner_texts()}
    assert page.evaluate("document.documentElement.scrollWidth") == width
    box = page.locator(".histogram path.new").first.bounding_box()
    assert box["width"] > 250
    assert box["height"] > 50


@pytest.mark.browser
def test_a_thousand_columns_and_a_year_of_days(browser, page_of, tmp_path):
    rows = pl.DataFrame({"day": pl.Series(np.arange(365).repeat(10)).cast(pl.Date)})
    rows = rows.with_columns(**{f"c{n}": pl.int_range(pl.len()) % 2 for n in range(1000)})
    page_of(rows.drop("day"), rows.with_columns(pl.col("c777") + 5 * (pl.col("day").dt.month() == 7)), by="day")
    assert (tmp_path / "report.html").stat().st_size < 8_000_000
    page, _ = opened(browser, tmp_path / "report.html", 1280)
    assert page.locator("h1").inner_text() == "1 of 1,000 columns has drifted"
    assert page.locator("details[open] h3").all_inner_texts() == ["c777"]
    assert page.locator("h3").first.bounding_box()["y"] < 800
    assert page.locator(".overview rect").count() == 31
    last = page.locator("details.card").last
    assert not last.locator(".histogram").is_visible()
    last.locator("summary").click()
    assert last.locator(".histogram").is_visible()
