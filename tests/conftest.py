import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support import run_python

import polars_sketch

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    """Programs that the tests start import the same copy of the package as they do, wherever they run."""
    paths = str(Path(polars_sketch.__file__).parent.parent), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))


def pytest_sessionstart(session):
    """With parallel workers, compile what an edit has outdated first: otherwise each would do so for itself."""
    if getattr(session.config.option, "numprocesses", None) and not hasattr(session.config, "workerinput"):
        run_python("-m", "polars_sketch", "compile")


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
