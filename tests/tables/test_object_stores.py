"""Tables in S3, which moto plays on this machine."""

import polars as pl
import pyarrow.parquet as pq
import pytest
from buckets import ROWS
from command_line import error_of, expected, profile_rows, run

import polars_sketch as sketch
from polars_sketch.tables.file_groups import group_files
from polars_sketch.tables.listing import list_files
from polars_sketch.tables.table import Table

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "write",
    [ROWS.write_parquet, ROWS.write_ipc, ROWS.write_ipc_stream, lambda file: pq.write_table(ROWS.to_arrow(), file)],
    ids=["Parquet", "Arrow", "Arrow stream", "PyArrow"],
)
def test_a_file_a_folder_and_a_glob(write, bucket):
    for key in "t/k=1/a", "t/k=a b%2Fé/a", "t/_temporary/a", "t2/a":
        bucket.put(key, write)
    for marker in "t/_SUCCESS", "t/", "t/k=1/":
        bucket.put(marker, lambda file: None)
    both = expected(ROWS.join(pl.DataFrame({"k": ["1", "a b/é"]}), how="cross"), "k")
    for name in "t", "t/", "t/*/a", "t/k=*":
        assert profile_rows(f"{bucket.url}/{name}", "--by", "k") == both
    assert profile_rows(f"{bucket.url}/t2/a") == expected(ROWS)
    assert profile_rows(bucket.url)[0]["count"] == 9
    assert "t/_temporary: skipped" in run("profile", f"{bucket.url}/t").err


def test_a_delta_table(bucket):
    ROWS.write_delta(url := f"{bucket.url}/t")
    (ROWS[:2] * 10).write_delta(url, mode="overwrite")
    assert profile_rows(url) == expected(ROWS[:2] * 10)
    assert "part of a Delta table" in error_of("profile", f"{url}/*.parquet")


def test_a_version_shows_a_write_of_the_same_size(bucket):
    versions = []
    for rows in ROWS, ROWS.reverse():
        bucket.put("a", rows.write_ipc)
        versions.append(list_files([bucket.url], print)[0].version)
    assert versions[0].size == versions[1].size
    assert versions[0].tag != versions[1].tag


def test_options_overrule_the_environment(bucket, endpoint, monkeypatch):
    bucket.put("a")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{endpoint}/elsewhere")
    options = {"endpoint_url": endpoint, "access_key_id": "dummy", "secret_access_key": "dummy", "region": "us-east-1"}
    files = list_files([bucket.url], print, storage_options={f"aws_{name}": value for name, value in options.items()})
    assert Table(*group_files(files, print)).scan().collect().equals(ROWS)


def test_keys_in_a_profile(bucket, monkeypatch, tmp_path):
    bucket.put("a")
    (tmp_path / "credentials").write_text("[default]\naws_access_key_id=dummy\naws_secret_access_key=dummy\n")
    for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
        monkeypatch.delenv(name)
    assert profile_rows(bucket.url) == expected(ROWS)


def test_what_cannot_be_read(bucket):
    bucket.put("a.csv", ROWS.write_csv)
    assert "only Parquet, Arrow and Delta" in error_of("profile", f"{bucket.url}/a.csv")
    assert "no file is named" in error_of("profile", f"{bucket.url}/b")
    assert "NoSuchBucket" in error_of("profile", f"{bucket.url}x/b")
    assert "a URL must begin with" in error_of("profile", "unknown://a/b")


def test_a_scan_of_s3_as_the_source_of_group_by(bucket):
    bucket.put("events/1.parquet")
    bucket.put("events/2.parquet")
    source = pl.scan_parquet(f"{bucket.url}/events/*.parquet", storage_options={"aws_region": "us-east-1"})
    assert sketch.group_by_dynamic(source, "n", every="2i").len().collect().rows() == [(0, 2), (2, 4)]
