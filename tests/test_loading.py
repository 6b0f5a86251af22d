"""A program loads only the modules that it uses, and a first use works wherever and whenever it happens."""

import pickle
import pydoc

import polars as pl
import pytest
from cases import slow_unless_representative
from pins import PINNED
from support import run_python

import polars_sketch as sketch
from polars_sketch import api

PRELUDE = """
import sys
import polars as pl
import polars_sketch as sketch
frame = pl.DataFrame({"k": [1, 1, 2], "v": [5, 6, 7]})
"""
PRINT_FOLDERS = 'print(*{name.split(".")[1] for name in sys.modules if name.startswith("polars_sketch.")})'
PRINT_KINDS = """
from polars_sketch.kinds.contract import Kind
classes = [Kind]
for base in classes:
    classes += base.__subclasses__()
print(*{kind.name for kind in classes if "name" in vars(kind)})
"""


def printed_by(*lines):
    """The set of words that a new interpreter prints."""
    return set(run_python("-c", "\n".join([PRELUDE, *lines])).split())


def test_the_import_registers_the_namespaces_and_loads_little_else():
    namespaces = "pl.col('v').sketch, frame['v'].sketch, frame.sketch, frame.lazy().sketch, dir(sketch)"
    assert printed_by(namespaces, PRINT_FOLDERS) == {"core", "expr"}


@pytest.mark.parametrize("grouped", ["frame.group_by('k')", "frame.sketch.group_by('k')"])
def test_a_query_with_hll_loads_no_other_kind_and_no_other_feature(grouped):
    query = f"{grouped}.agg(pl.col('v').sketch.hll()).select(sketch.merge('v').sketch.estimate())"
    no_time_windows = "assert 'polars_sketch.stream.time_windows' not in sys.modules"
    loaded = printed_by(query, no_time_windows, PRINT_FOLDERS, PRINT_KINDS)
    assert loaded - {"compiler"} == {"hll", "core", "columns", "kinds", "batch", "stream", "expr"}


@slow_unless_representative()
def test_stored_bytes_load_their_kind_when_they_are_first_read(case, tmp_path):
    stored = pl.DataFrame({"stored": [bytes.fromhex(pin["hex"]) for pin in PINNED if pin["kind"] == case.name]})
    stored.write_parquet(tmp_path / "stored.parquet")
    query = f"pl.scan_parquet({str(tmp_path / 'stored.parquet')!r}).select(sketch.is_valid('stored').all())"
    kinds = printed_by(f"assert {query}.collect(engine='streaming').item()", PRINT_KINDS)
    assert case.name in kinds
    assert len(kinds) <= 3  # A kind may build on others, as `tuple_sketch` does on `theta`.


def test_a_merge_can_meet_a_new_kind_halfway():
    program = """
stats, exact = frame.select(sketch.stats("v")), frame.select(sketch.exact("v"))
stats.select(sketch.merge("v"))
stored = pl.concat([stats, stats, exact, exact]).with_columns(k=pl.Series([1, 1, 2, 2]))
print(*stored.sketch.group_by("k").agg(sketch.merge("v").sketch.n_rows())["v"])
"""
    assert printed_by(program) == {"6"}


def test_the_names_are_those_that_a_type_checker_reads():
    exported = {name: value for name, value in vars(api).items() if not name.startswith("_")}
    assert {name: getattr(sketch, name) for name in sketch.__all__} == exported
    assert not hasattr(sketch, "no_such_name")


def test_every_name_is_listed_before_it_is_used():
    assert printed_by("print(*dir(sketch))") >= set(sketch.__all__)
    assert printed_by("from polars_sketch import *", "print(*globals())") >= set(sketch.__all__)


@pytest.mark.parametrize("owner", [sketch, pl.Expr.sketch], ids=["package", "namespace"])
def test_help_shows_the_functions(owner):
    text = pydoc.render_doc(owner, renderer=pydoc.plaintext)
    assert "kll(" in text
    assert "The bytes are Apache DataSketches' HLL" in text


def test_a_pickle_is_enough_to_load_what_it_needs():
    pickled = pickle.dumps((sketch.theta("v").sketch.estimate(), sketch.SketchError("text")))
    program = f"""
import pickle, polars as pl
count, error = pickle.loads({pickled!r})
print(pl.DataFrame({{"v": [5, 6, 7]}}).select(count).item(), repr(error))
"""
    assert run_python("-c", program).split() == ["3.0", "SketchError('text')"]


def test_many_threads_can_make_their_first_use_at_once():
    program = """
import gc, threading
from concurrent.futures import ThreadPoolExecutor
uses = [
    lambda: frame.select(sketch.hll("v").sketch.estimate()).item(),
    lambda: frame.lazy().sketch.group_by().agg(sketch.theta("v").sketch.estimate()).collect().item(),
    lambda: frame.select(pl.col("v").sketch.kll().sketch.n_rows()).item(),
    lambda: frame.select(pl.col("v").map_batches(lambda values: values.sketch.approx_n_unique(), pl.UInt64)).item(),
    lambda: len(frame.sketch.describe()) + 1,
    lambda: len([sketch.Cube, sketch.join_similar, sketch.info("v")]),
]
start = threading.Barrier(len(uses))
sys.setswitchinterval(1e-5)
with ThreadPoolExecutor(len(uses)) as pool:
    print(*pool.map(lambda use: (start.wait(), int(use()))[1], uses), gc.isenabled())
"""
    assert printed_by(program) == {"3", "True"}


def test_an_exit_handler_can_make_the_first_use():
    """Python would not call our own exit handler if that were registered only now."""
    program = """
import atexit
assert "polars_sketch.core.cancellation" in sys.modules

@atexit.register
def first_use():
    import polars_sketch.api
    print(frame.lazy().sketch.group_by().agg(sketch.hll("v").sketch.estimate()).collect().item())
"""
    assert printed_by(program) == {"3.0"}
