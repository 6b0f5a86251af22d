"""A bucket in S3, which moto plays on this machine. conftest.py makes the fixtures available."""

import io
import os
import uuid

import polars as pl
import pytest

ROWS = pl.DataFrame({"n": [1, 2, 3]})


@pytest.fixture(scope="module")
def endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


class Bucket:
    def __init__(self):
        import boto3

        self._name, self._client = f"b{uuid.uuid4().hex}", boto3.Session().client("s3")
        self._client.create_bucket(Bucket=self._name)
        self.url = f"s3://{self._name}"

    def put(self, key, write=ROWS.write_parquet):
        write(content := io.BytesIO())
        self._client.put_object(Bucket=self._name, Key=key, Body=content.getvalue())

    def delete(self, key):
        self._client.delete_object(Bucket=self._name, Key=key)


@pytest.fixture
def bucket(endpoint, monkeypatch, tmp_path):
    """Every client gets the mock's address, also for the metadata service, so that none looks anywhere else."""
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    settings = {
        **{"ENDPOINT_URL": endpoint, "METADATA_ENDPOINT": endpoint, "EC2_METADATA_DISABLED": "true"},
        **{
            "ACCESS_KEY_ID": "dummy",
            "SECRET_ACCESS_KEY": "dummy",
            "REGION": "us-east-1",
            "DEFAULT_REGION": "us-east-1",
        },
        **{
            "CONFIG_FILE": tmp_path / "config",
            "SHARED_CREDENTIALS_FILE": tmp_path / "credentials",
            "ALLOW_HTTP": "true",
        },
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", str(value))
    return Bucket()
