"""Building and installing as users do, on a machine with no C compiler."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from pathlib import Path

import pytest
from copies import EDIT, EDITED_HASH, HASH, HASH_ONE, edit
from packaging.requirements import Requirement
from support import ROOT

import hatch_build
from polars_sketch.compiler import cache
from polars_sketch.core import native

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
UV = Path(sysconfig.get_path("scripts"), "uv")
installs = pytest.mark.install

USES_THE_LIBRARY = """
import importlib.util, sys, polars as pl, polars_sketch as sketch
from polars_sketch.core import native
assert sketch.__file__.startswith(sys.prefix)
assert not any(map(importlib.util.find_spec, ["numba", "llvmlite", "ziglang"]))
print(pl.DataFrame({"v": [1, 2, 2]}).select(sketch.approx_n_unique("v")).item(), native.level())
"""


def test_numba_has_one_range_and_is_needed_only_outside_linux():
    compiler = set(PROJECT["project"]["optional-dependencies"]["compiler"])
    assert compiler < set(PROJECT["build-system"]["requires"])
    assert all("<" in line for line in compiler)
    needed = [Requirement(line) for line in PROJECT["project"]["dependencies"]]
    for platform in ("linux", "darwin", "win32"):
        for_platform = {
            requirement
            for requirement in needed
            if requirement.marker and requirement.marker.evaluate({"sys_platform": platform})
        }
        assert {Requirement(str(requirement).partition(";")[0]) for requirement in for_platform} == (
            set() if platform == "linux" else set(map(Requirement, compiler))
        )


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do without a linker")
@pytest.mark.parametrize(("compiler", "is_fetched"), [("true", False), ("false", True), ("no-such-program", True)])
def test_a_linker_is_fetched_only_where_none_works(monkeypatch, compiler, is_fetched):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("CC", compiler)
    assert (hatch_build.ZIG in hatch_build.get_requires_for_build_wheel()) == is_fetched


class Machine:
    """Runs commands with nothing on the path but git, and what its scripts need."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "path").mkdir()
        for program in ("git", "basename", "sed", "uname"):
            (folder / "path" / program).symlink_to(shutil.which(program))
        dropped = "CC", "NUMBA_", "POLARS_SKETCH_", "PYTHONPATH", "VIRTUAL_ENV"
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
        # The test run's own cache spares each build a minute.
        self.environment.update(PATH=str(folder / "path"), NUMBA_CACHE_DIR=str(cache.writable_folder().parent))
        self.environment["PIP_COMPILE"] = "0"  # Compiling the dependencies to bytecode would only cost time.

    def run(self, *command, cwd=None, **more):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "timeout": 1500}
        done = subprocess.run(command, cwd=cwd or self.folder, env={**self.environment, **more}, **options)
        assert done.returncode == 0, done.stdout
        return done.stdout.strip()

    def clone(self):
        """The work tree as it is now, as a repository."""
        clone = self.folder / "clone"
        for name in self.run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
            if (ROOT / name).exists():
                (clone / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / name, clone / name)
        for command in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m test"):
            self.run("git", *command.split(), cwd=clone)
        return clone

    def install(self, tool, *what, cwd=None):
        """Into a new environment. Returns its interpreter."""
        python = self.folder / "venv" / "bin" / "python"
        self.run(sys.executable, "-m", "venv", "--without-pip", python.parent.parent)
        if tool == "pip":
            command = [sys.executable, "-m", "pip", "--python", python, "install"]
        else:
            command = [UV, "pip", "install", "--python", python]
        self.run(*command, *what, cwd=cwd)
        return python


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The sdist, and the wheel that is built from it."""
    machine = Machine(tmp_path_factory.mktemp("dist"))
    machine.run(UV, "build", "--python", sys.executable, "--out-dir", "dist", machine.clone())
    return {"sdist": next(machine.folder.glob("dist/*.tar.gz")), "wheel": next(machine.folder.glob("dist/*.whl"))}


@installs
def test_the_first_command_of_the_readme(machine):
    clone = machine.clone()
    python = machine.install("pip", ".[examples]", cwd=clone)
    assert "Distinct aircraft per month" in machine.run(python, "examples/flights.py", cwd=clone)
    assert machine.run(python, "-c", USES_THE_LIBRARY) == f"2 {native.machine_levels()[-1]}"
    # Here Python imports the clone, and not what was installed.
    assert machine.run(python, "-m", "polars_sketch", "compile", cwd=clone).startswith("Nothing to do")
    assert machine.run("git", "status", "--porcelain", cwd=clone) == ""


@installs
@pytest.mark.parametrize(
    ("tool", "source"),
    [("uv", "folder"), *((tool, route) for tool in ("pip", "uv") for route in ("git", "sdist", "wheel"))],
)
def test_every_source(machine, dist, tool, source):
    clone = machine.clone()
    python = machine.install(tool, {"folder": clone, "git": f"git+{clone.as_uri()}", **dist}[source])
    shutil.rmtree(clone)
    assert machine.run(python, "-c", USES_THE_LIBRARY) == f"2 {native.machine_levels()[-1]}"


@installs
def test_the_wheel_is_for_every_python_and_its_tag_is_true(machine, dist):
    claimed = re.fullmatch(r"polars_sketch-[^-]+-py3-none-manylinux_2_(\d+)_(\w+)\.whl", dist["wheel"].name)
    report = " ".join(machine.run(sys.executable, "-m", "auditwheel", "show", dist["wheel"]).split())
    found = re.search(r'consistent with the following platform tag: "manylinux_2_(\d+)_(\w+)"', report)
    assert int(found[1]) <= int(claimed[1])
    assert found[2] == claimed[2]


@installs
@pytest.mark.parametrize("tool", ["pip", "uv"])
def test_an_editable_install_follows_an_edit(machine, tool):
    clone = machine.clone()
    python = machine.install(tool, "-e", clone)
    assert machine.run(python, "-c", HASH_ONE) == HASH
    edit(clone / "polars_sketch", *EDIT)
    assert machine.run(python, "-c", HASH_ONE) == EDITED_HASH


@installs
@pytest.mark.parametrize("linker", [None, ["false"]], ids=["no linker", "the build fails"])
def test_outside_linux_a_wheel_can_do_without_the_library(machine, linker):
    clone = machine.clone()
    program = f"import hatch_build; print(hatch_build.build_wheel({str(machine.folder)!r}))"
    edit(clone, "hatch_build.py", "linker = system_linker() or", f"linker = {linker} or")
    if linker:
        with pytest.raises(AssertionError, match="could not build the library"):
            machine.run(sys.executable, "-c", program, cwd=clone)
    edit(clone, "hatch_build.py", 'IS_LINUX = sys.platform == "linux"', "IS_LINUX = False")
    output = machine.run(sys.executable, "-c", program, cwd=clone)
    assert "will compile on first use" in output
    wheel = machine.folder / output.splitlines()[-1]
    assert not [name for name in zipfile.ZipFile(wheel).namelist() if name.endswith(".so")]
    assert machine.run(machine.install("uv", f"{wheel}[compiler]"), "-c", HASH_ONE) == HASH
