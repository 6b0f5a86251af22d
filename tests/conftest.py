import os
import re
from pathlib import Path

import polars as pl
import pytest
from buckets import bucket, endpoint  # noqa: F401 (fixtures)
from hypothesis import HealthCheck, settings
from support import run_python

import polars_sketch

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

_MAX_ID_LENGTH = 60


def pytest_configure():
    """Programs that the tests start import the same copy of the package as they do, wherever they run."""
    paths = str(Path(polars_sketch.__file__).parent.parent), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    # The idle threads of NumPy's BLAS spin, and so take time from the other workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_sessionstart(session):
    """With parallel workers, compile what an edit has outdated first: otherwise each would do so for itself."""
    if getattr(session.config.option, "numprocesses", None) and not hasattr(session.config, "workerinput"):
        run_python("-m", "polars_sketch", "compile")


def pytest_make_parametrize_id(val):
    """Show a parameter's value in the test's id, where pytest would show only its name and a number."""
    if getattr(val, "__name__", None) == "<lambda>":
        text = " ".join(val.__code__.co_names)  # The functions and methods that it calls.
    elif isinstance(val, pl.Series):
        text = f"{val.dtype} Series"
    elif isinstance(val, list | tuple | dict | range | pl.DataType | pl.Expr):
        text = str(val)
    elif isinstance(val, str) and len(val) > _MAX_ID_LENGTH:
        text = val
    else:
        return None
    # An address would differ between the workers, which must agree on all ids.
    text = re.sub(r" at 0x\w+", "", text)
    return text[:_MAX_ID_LENGTH].encode("unicode_escape").decode() or None


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
