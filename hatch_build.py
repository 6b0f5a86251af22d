"""The build backend: Hatchling, with a hook that puts the compiled kernels into the wheel.

It omits Hatchling's hooks that prepare metadata without building, because that metadata would not say that an editable
install needs Numba. The version is dynamic for the same reason: otherwise uv would not ask the backend for metadata at
all.
"""

import contextlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling import build as hatchling
from hatchling.build import build_editable, build_sdist, build_wheel, get_requires_for_build_editable
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging import tags

__all__ = ["build_editable", "build_sdist", "build_wheel", "get_requires_for_build_editable"]

LIBRARY = Path("polars_sketch", "kernels.so")
ZIG = "ziglang>=0.13,<0.18"
IS_LINUX = sys.platform == "linux"

# The library takes Python's functions and a few of C's from the process that loads it, and links to nothing.
_LINK_FLAGS = {"linux": ["-shared", "-nostdlib"], "darwin": ["-shared", "-undefined", "dynamic_lookup"]}


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    needed = list(hatchling.get_requires_for_build_wheel(config_settings))
    if IS_LINUX and not system_linker():
        needed.append(ZIG)
    if _lacks_avx2():  # Polars' usual runtime would crash the build there.
        needed.append("polars[rtcompat]")
    return needed


def system_linker() -> list[str] | None:
    """Return the command of the machine's C compiler if it can link a library.

    An installed compiler may be incomplete.
    """
    command = shlex.split(os.environ.get("CC") or "cc")
    if sys.platform not in _LINK_FLAGS:
        return None
    # Without the developer tools, macOS has a `cc` that opens a window and offers to install them.
    if sys.platform == "darwin" and not _succeeds(["xcode-select", "--print-path"]):
        return None
    command += _LINK_FLAGS[sys.platform]
    with tempfile.TemporaryDirectory() as scratch:
        return command if _succeeds([*command, "-o", f"{scratch}/probe", "-x", "c", os.devnull]) else None


def platform_tag() -> str:
    """Return the wheel's platform tag.

    The library links to nothing, so it runs on the oldest Linux that Polars supports.
    """
    supported = list(tags.platform_tags())
    if not IS_LINUX:
        return supported[0]
    machine = sysconfig.get_platform().partition("-")[2]
    return f"manylinux_2_17_{machine}" if f"manylinux_2_17_{machine}" in supported else f"linux_{machine}"


class KernelsHook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":  # Its source will change, so it compiles kernels as they are needed.
            build_data["dependencies"] += self.metadata.core.optional_dependencies["compiler"]
            return
        library = self._build_library(Path(self._scratch.name))
        build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}")
        if library:
            build_data["force_include"][str(library)] = LIBRARY.as_posix()
            self._leave_in_source(library)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()

    def _build_library(self, folder: Path) -> Path | None:
        """Build the library and return its path.

        Outside Linux this may return None, because Numba is a dependency there.
        """
        linker = system_linker() or ([sys.executable, "-m", "ziglang", "ld.lld", "-shared"] if IS_LINUX else None)
        if linker:
            self.app.display_info("Compiling the kernels, which takes a minute or two unless they are cached")
            command = [sys.executable, "-m", "polars_sketch.compiler.build", str(folder), *linker]
            if subprocess.run(command, cwd=self.root, env=_compiler_environment()).returncode == 0:
                return folder / LIBRARY
        if IS_LINUX:
            raise RuntimeError(
                "could not build the library of kernels; the cause is above. If it is the linker, set CC=false to use "
                "Zig's. If the library cannot be loaded, set TMPDIR to a folder from which code may run"
            )
        self.app.display_warning("This wheel has no library of kernels, so they will compile on first use")
        return None

    def _leave_in_source(self, library: Path) -> None:
        """Copy the library into the source folder.

        Python that starts in a clone imports the clone, and may lack Numba.
        """
        in_source = Path(self.root, LIBRARY)
        with contextlib.suppress(OSError):  # The source may be read-only.
            # A running process may have the old file mapped, so it is replaced and not overwritten.
            Path(shutil.copy(library, f"{in_source}.{os.getpid()}")).replace(in_source)


def _compiler_environment() -> dict[str, str]:
    """Return the environment without the settings that would change the machine code or which package is imported."""
    dropped = "NUMBA_", "POLARS_SKETCH_", "PYTHONSAFEPATH"
    return {
        name: value for name, value in os.environ.items() if name == "NUMBA_CACHE_DIR" or not name.startswith(dropped)
    }


def _lacks_avx2() -> bool:
    from llvmlite import binding

    return platform.machine().lower() in ("x86_64", "amd64") and not binding.get_host_cpu_features().get("avx2")


def _succeeds(command: list[str]) -> bool:
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False
