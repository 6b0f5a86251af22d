"""No damaged sketch makes a kernel read or write out of bounds.

This is the longest test. It is in the first folder, so that it starts early and does not finish last.
"""

import re

import pytest
from cases import CASES
from support import ROOT, run_python


@pytest.mark.slow
@pytest.mark.newest_polars
def test_a_quick_fuzz_with_bounds_checks():
    mutants, valid = map(int, re.findall(r"\d+", run_python(ROOT / "tests" / "fuzz.py", 400, timeout=1500)))
    assert mutants == (len(CASES) + 1) * 400  # With the state of a profile.
    assert valid > mutants / 20
