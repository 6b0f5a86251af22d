"""An edit outdates the kernels that it can reach, and no others."""

import json

import pytest
from copies import PACKAGE, copy_of_source, edit, run_with

pytestmark = [pytest.mark.slow, pytest.mark.newest_polars]

FINGERPRINTS = """
import json
from polars_sketch.compiler.all_kernels import all_kernels
from polars_sketch.compiler.fingerprints import fingerprint
print(json.dumps({name.partition(".")[2]: fingerprint(one.function) for name, one in all_kernels().items()}))
"""
BLOOM = "kinds.membership.bloom."


@pytest.fixture(scope="module")
def before():
    return json.loads(run_with(PACKAGE, "-c", FINGERPRINTS))


def outdated_by(change, before, folder):
    package = copy_of_source(folder)
    edit(package, *change)
    return {name for name, new in json.loads(run_with(package, "-c", FINGERPRINTS)).items() if new != before[name]}


@pytest.mark.parametrize(
    ("change", "reached"),
    [
        pytest.param(("kinds/membership/bloom.py", "import math\n", "import math\n\n# More.\n"), [], id="comment"),
        pytest.param(("kinds/membership/bloom.py", "fall together", "meet"), [], id="docstring"),
        pytest.param(("kinds/membership/bloom.py", "_MARGIN = 0.9", "_MARGIN = 0.8"), [], id="plain Python"),
        pytest.param(
            ("kinds/membership/bloom.py", "ascends(words, 1 <<", "ascends(words, 2 <<"), ["_check"], id="kernel"
        ),
        pytest.param(("kinds/membership/bloom.py", "ones: IntsOut", "ones: Ints"), ["_count_ones"], id="type"),
        pytest.param(("kinds/membership/bloom.py", "ones +=", "ones -="), ["_count_ones", "_extend"], id="helper"),
        pytest.param(("kinds/membership/bloom.py", "@helper", "@inline"), ["_count_ones", "_extend"], id="inlining"),
        pytest.param(("kinds/membership/bloom.py", "AHEAD = 24", "AHEAD = 9"), ["_extend", "_probe"], id="constant"),
        pytest.param(("compiler/vectors.py", "0x47B6137B", "1"), ["_extend", "_probe"], id="operation"),
    ],
)
def test_exactly(change, reached, before, tmp_path):
    assert outdated_by(change, before, tmp_path) == {BLOOM + name for name in reached}


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(("kinds/toolkit/envelope.py", "HEADER_SIZE = 32", "HEADER_SIZE = 40"), id="imported constant"),
        pytest.param(("kinds/toolkit/sorting.py", "descents == 0", "descents == 1"), id="imported helper"),
        pytest.param(
            ("kinds/toolkit/__init__.py", '"""\n', '"""\nfrom . import faults\nfaults.VALID = 99\n'), id="member"
        ),
        pytest.param(("kinds/contract.py", '("k", np.int32)', '("k", np.int64)'), id="record"),
        pytest.param(("kinds/contract.py", "    sizes: Ints\n", "    sizes: Ints\n    more: int\n"), id="struct"),
        pytest.param(("compiler/memory.py", "view_f64], _viewer(8)", "view_f64], _viewer(4)"), id="closure"),
    ],
)
def test_from_another_file(change, before, tmp_path):
    outdated = outdated_by(change, before, tmp_path)
    assert BLOOM + "_check" in outdated
    assert "core.spans._pack" not in outdated


def test_the_compiler_reaches_all(before, tmp_path):
    assert outdated_by(("compiler/machine_code.py", "opt=3", "opt=2"), before, tmp_path) == set(before)


@pytest.mark.parametrize(("setting", "matters"), [("NUMBA_DEBUGINFO", True), ("NUMBA_NUM_THREADS", False)])
def test_numbas_settings(setting, matters, before):
    assert (json.loads(run_with(PACKAGE, "-c", FINGERPRINTS, **{setting: "1"})) != before) == matters
